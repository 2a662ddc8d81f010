"""Recursions with exact gradients: a Numba kernel on the CPU, plain torch on every other device."""

from torchbow.ops._hmm_chain import Band
from torchbow.ops.dtw import Warping, diagonal_band, dtw, soft_dtw
from torchbow.ops.hmm import hmm_log_likelihood, hmm_posteriors, hmm_sample, hmm_viterbi
from torchbow.ops.kalman import Filtered, Smoothed, kalman_filter, kalman_log_likelihood, kalman_sample, kalman_smoother
from torchbow.ops.oscillator import Oscillation, oscillator_bank

__all__ = [
    "Band",
    "Filtered",
    "Oscillation",
    "Smoothed",
    "Warping",
    "diagonal_band",
    "dtw",
    "hmm_log_likelihood",
    "hmm_posteriors",
    "hmm_sample",
    "hmm_viterbi",
    "kalman_filter",
    "kalman_log_likelihood",
    "kalman_sample",
    "kalman_smoother",
    "oscillator_bank",
    "soft_dtw",
]
