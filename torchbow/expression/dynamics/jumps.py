"""Rare jumps in an otherwise smooth state: a subito in the dynamics, a fermata in time."""

import torch
from torch import Tensor

from torchbow.ops import Smoothed


def shock_moments(states: Smoothed, transition_row: Tensor, index: int) -> tuple[Tensor, Tensor]:
    """Posterior mean and variance of ``x[t + 1][index] - transition_row[t] · x[t]``, ``(..., T - 1)``."""
    row, before = transition_row[..., None, :], states.covariances[..., :-1, :, :]
    mean = states.means[..., 1:, index] - (transition_row * states.means[..., :-1, :]).sum(-1)
    shared = (transition_row * states.cross_covariances[..., index]).sum(-1)
    return mean, states.covariances[..., 1:, index, index] - 2 * shared + (row * before * row.mT).sum((-2, -1))


def jump_variance(prior: Tensor, mean: Tensor, variance: Tensor, threshold: float) -> Tensor:
    """The next prior variance of each shock, from its posterior under the last one.

    This is MacKay's (1992) fixed point for sparse priors, with a penalty: repeated, it drives the variance
    to zero unless the data put the shock ``threshold`` standard errors from zero, and of two neighbours
    that could explain one jump it keeps one.
    """
    determined = torch.clamp(1 - variance / prior, 1e-6, 1)
    return mean.square() / (determined * (1 + (threshold**2 - 1) * (1 - determined)))


def sparse_variance(prior: Tensor, mean: Tensor, variance: Tensor, log_odds: float, size: float) -> Tensor:
    """The next prior variance of each shock, if it is zero or else, at ``log_odds``, of variance ``size``.

    As in expectation propagation, the last prior is divided out of the posterior. The new one gives the shock the
    mean that it has under the true prior. Unlike :func:`jump_variance`, it shares a doubtful jump among neighbours.
    """
    precision, pull = (1 / variance - 1 / prior).clamp(min=0), mean / variance
    spread = 1 / (precision + 1 / size)
    chance = torch.sigmoid(log_odds + (pull.square() * spread + (spread / size).log()) / 2)
    return chance * spread / (1 - chance * spread * precision)
