"""Recursions with exact derivatives. Each has a Numba kernel and a torch form, joined by :mod:`.bridge`."""

from torchbow.ops.dtw import Warping, diagonal_band, dtw, soft_dtw
from torchbow.ops.hmm import Band, hmm_log_likelihood, hmm_posteriors, hmm_sample, hmm_viterbi
from torchbow.ops.kalman.functions import (
    Drive,
    Filtered,
    Smoothed,
    kalman_filter,
    kalman_log_likelihood,
    kalman_sample,
    kalman_smoother,
)
from torchbow.ops.oscillator import Oscillation, oscillator_bank

__all__ = [
    "Band",
    "Drive",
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
