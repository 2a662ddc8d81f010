"""Structured mean-field inference in a :class:`System` (Ghahramani and Hinton 2000).

The posterior is taken to be ``q(z) q(x)``: a Markov chain over the regimes, and a Gaussian chain over the states.
Given either, the best other one is exact: the HMM's posteriors, or the Kalman smoother in information form.
All that the dynamics need of the states is the second moment of each step, ``v = (x[t], x[t - 1], w[t - 1])``.
Everything here is float64, with one batch axis.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow.ops import Smoothed
from torchbow.ops.kalman.information import chain_moments
from torchbow.ssm.data import Data
from torchbow.ssm.inference.regression import quadratic_forms
from torchbow.ssm.system import System

_LOG_TAU = math.log(2 * math.pi)


class States(NamedTuple):
    """``q(x)``, whose ``log_likelihood`` is the part of the bound that no regime has; and its steps' moments."""

    smoothed: Smoothed
    moments: Tensor


class Factors(NamedTuple):
    """The terms of the log density, which all rounds share.

    Attributes:
        forms: Of each regime's step, ``(K, V, V)``.
        constants: Likewise, ``(K,)``.
        stepped: Which frames are reached by a step, ``(B, T)``.
        emission: The part that acts on the state, ``(E * M, D)``.
        squares: Each of its rows' outer product, ``(E * M, D * D)``.
        targets: The observations less their offsets, ``(B, T, E, M)``.
        precisions: Of those, zero where missing.
        normalisers: Of each frame's observations, ``(B, T, E)``.
        diagonal: The precision that the first state has, and the padding, ``(B, T, D, D)``.
        linear: The first state's term, ``(T, D)``.
        first: The constant of the bound, ``(B,)``.
    """

    forms: Tensor
    constants: Tensor
    stepped: Tensor
    emission: Tensor
    squares: Tensor
    targets: Tensor
    precisions: Tensor
    normalisers: Tensor
    diagonal: Tensor
    linear: Tensor
    first: Tensor


def factors_of(system: System, data: Data) -> Factors:
    size, frames = len(system.initial_mean), data.y.shape[1]
    matrices, offsets = system.emission.flatten(0, 1).tensor_split([size], -1)
    seen = ~data.y.isnan()[:, :, None]
    targets = data.y[:, :, None].where(seen, 0) - (data.covariates @ offsets.T).unflatten(-1, system.noise.shape)
    start, constant = quadratic_forms(system.initial_mean[:, None], torch.linalg.cholesky_ex(system.initial_cov).L)
    eye = torch.eye(size, dtype=start.dtype, device=start.device)
    return Factors(
        *quadratic_forms(system.weights, torch.linalg.cholesky_ex(system.process_cov).L),
        stepped=data.stepped(),
        emission=matrices,
        squares=(matrices[:, :, None] * matrices[:, None]).flatten(1),
        targets=targets,
        precisions=seen / system.noise,
        normalisers=(seen * (system.noise.log() + _LOG_TAU)).sum(-1) / -2,
        diagonal=pad(start[None, :size, :size], (0, 0, 0, 0, 0, frames - 1)) + eye * ~data.inside[..., None, None],
        linear=pad(-start[None, size, :size], (0, 0, 0, frames - 1)),
        first=constant - start[size, size] / 2 + data.inside.sum(1, dtype=start.dtype) * (size * (1 + _LOG_TAU) / 2),
    )


def smooth(factors: Factors, data: Data, forms: Tensor, responsibilities: Tensor) -> Smoothed:
    """The states under the ``forms`` ``(B, T - 1, V, V)`` of their steps, with ``log det J`` as the likelihood."""
    size = factors.emission.shape[1]
    rows = (forms * factors.stepped[:, 1:, None, None])[..., : 2 * size, :]
    pushes = rows[..., 2 * size :] @ data.covariates[:, :-1, :, None]
    weights = factors.precisions * responsibilities[..., None] if factors.targets.shape[2] > 1 else factors.precisions
    weights, after, before = weights.flatten(2), (0, 0, 0, 0, 1, 0), (0, 0, 0, 0, 0, 1)
    diagonal = factors.diagonal + (weights @ factors.squares).unflatten(-1, (size, size))
    diagonal = diagonal + pad(rows[..., :size, :size], after) + pad(rows[..., size:, size : 2 * size], before)
    pushed = (pad(pushes[..., :size, :], after) + pad(pushes[..., size:, :], before))[..., 0]
    linear = factors.linear + (weights * factors.targets.flatten(2)) @ factors.emission - pushed
    return Smoothed(*chain_moments(diagonal, rows[..., size:, :size], linear))


def infer_states(factors: Factors, data: Data, responsibilities: Tensor) -> States:
    """The best ``q(x)``, given each frame's regime probabilities ``(B, T, K)``."""
    found = smooth(factors, data, torch.tensordot(responsibilities[:, 1:], factors.forms, 1), responsibilities)
    log_det, mean, cov, size = found[0][:, 0], found.means[:, 0], found.covariances[:, 0], factors.emission.shape[1]
    misfit = (factors.diagonal[:, 0] * (cov + mean[..., None] * mean[:, None])).sum((1, 2))
    bound = factors.first + mean @ factors.linear[0] - (misfit + log_det) / 2
    return States(
        found._replace(log_likelihood=bound), step_moments(found, data.covariates, factors.stepped, size, size)
    )


def steps_of(means: Tensor, covariates: Tensor, switching: Tensor, size: int, reach: int) -> Tensor:
    """``v = (x[t][:size], x[t - 1][:reach], w[t - 1])`` for a path of states, and zero where it does not switch."""
    before = torch.cat([means[..., :reach], covariates], -1).roll(1, 1)
    return torch.cat([means[..., :size], before], -1) * switching[..., None]


def step_moments(posterior: Smoothed, covariates: Tensor, switching: Tensor, size: int, reach: int) -> Tensor:
    """``E[v vᵀ]`` of :func:`steps_of`."""
    covs, cross = posterior.covariances, posterior.cross_covariances[..., :reach, :size]
    upper = torch.cat([covs[:, 1:, :size, :size], cross.mT], -1)
    lower = torch.cat([cross, covs[:, :-1, :reach, :reach]], -1)
    known = covariates.shape[-1]
    spread = pad(torch.cat([upper, lower], -2) * switching[:, 1:, None, None], (0, known, 0, known, 1, 0))
    centre = steps_of(posterior.means, covariates, switching, size, reach)
    return torch.addcmul(spread, centre[..., None], centre[..., None, :])


def emission_table(factors: Factors, states: Smoothed) -> Tensor:
    """Each frame's expected log density under each emission, ``(B, T, E)``."""
    errors = (factors.targets.flatten(2) - states.means @ factors.emission.T).square()
    errors = (errors + states.covariances.flatten(2) @ factors.squares.T).unflatten(-1, factors.targets.shape[2:])
    return factors.normalisers - (factors.precisions * errors).sum(-1) / 2


def regime_table(factors: Factors, states: States) -> Tensor:
    """Each frame's expected log density in each regime, ``(B, T, K)``."""
    steps = factors.constants * factors.stepped[..., None] - states.moments.flatten(2) @ factors.forms.flatten(1).T / 2
    return steps + emission_table(factors, states.smoothed)


def expected_switches(system: System, data: Data, states: Smoothed) -> Tensor:
    """The log transitions; or where they depend on the state, Jensen's bound on their means, ``(B, T, K, K)``.

    The states do not heed that dependence in turn, which loosens the bound and does not break it.
    """
    if system.switching is None:
        return system.log_transition
    logs, slopes = system.switches(states.means, data.covariates), system.switching[:, : len(system.initial_mean)]
    spread = slopes @ states.covariances @ slopes.T
    variances = spread.diagonal(0, -2, -1)
    doubts = (variances[..., None] + variances[..., None, :]) / 2 - spread  # of each difference of two logits
    return logs - (logs[..., None] + doubts[..., None, :, :]).logsumexp(-2)
