"""Hidden Markov models."""

from torchbow.ops.hmm.functions import Band, hmm_log_likelihood, hmm_posteriors, hmm_sample, hmm_viterbi

__all__ = ["Band", "hmm_log_likelihood", "hmm_posteriors", "hmm_sample", "hmm_viterbi"]
