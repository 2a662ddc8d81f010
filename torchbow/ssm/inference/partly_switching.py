"""Structured mean field where only some states switch, and noises may be singular, as in the model of loudness.

The posterior is taken to be ``q(z) q(x)``: a Markov chain over the regimes, and a Gaussian chain over the states.
Given either, the best other one is exact: the HMM's posteriors, or the Kalman smoother.

Only the first ``S`` of the ``D`` states switch. On the step into frame ``t`` they are regressed on the first ``R``
states of the frame before and on known covariates ``w``, which hold a one and any control inputs::

    x[t][:S] = W[z[t]] @ (x[t - 1][:R], w[t - 1]) + N(0, Q[z[t]])

The other states follow shared dynamics, whose noise may be singular. All that a regime needs of the states is
the second moment of ``(x[t][:S], x[t - 1][:R], w[t - 1])``. Everything here is float64, with one batch axis.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow.ops import Smoothed, hmm_log_likelihood, hmm_posteriors
from torchbow.ops.kalman.functions import smoothed
from torchbow.ops.kalman.model import Model
from torchbow.ssm.inference.mean_field import step_moments
from torchbow.ssm.inference.regression import quadratic_forms

_LOG_TAU = math.log(2 * math.pi)
_JITTER = 1e-10  # of the regimes' pull on a state; it lets their disagreement be factored where they agree


class Regimes(NamedTuple):
    """What switches: ``W`` ``(K, S, R + covariates)``, ``Q`` ``(K, S, S)``, and the chain ``(K, K)`` and ``(K,)``."""

    weights: Tensor
    process_cov: Tensor
    log_transition: Tensor
    log_initial: Tensor

    def quadratic_forms(self) -> tuple[Tensor, Tensor]:
        """Each regime's log density of a step ``v`` is ``constant - vᵀ form v / 2``."""
        return quadratic_forms(self.weights, torch.linalg.cholesky_ex(self.process_cov).L)


class Sequences(NamedTuple):
    """What does not switch.

    Attributes:
        shared: The observations and the rest of the model. Its first ``S`` rows of dynamics, which are zero, are
            those that the regimes fill in.
        covariates: ``w``, ``(B, T, covariates)``.
        switching: Whether the step into each frame follows the regimes, ``(B, T)``; never so for the first. Where
            it does not, the switching states follow ``shared`` like the others.
        lengths: Frames in use, ``(B,)``, or None for all.
    """

    shared: Model
    covariates: Tensor
    switching: Tensor
    lengths: Tensor | None


class States(NamedTuple):
    """``q(x)``.

    Attributes:
        smoothed: Its means and covariances.
        moments: Second moments of each frame's step, zero where that does not switch, ``(B, T, V, V)``.
        bound: All of the evidence lower bound that is not the regimes' business, ``(B,)``.
    """

    smoothed: Smoothed
    moments: Tensor
    bound: Tensor


def infer_states(regimes: Regimes, data: Sequences, responsibilities: Tensor) -> States:
    """The best ``q(x)``, given each frame's regime probabilities ``(B, T, K)``.

    The regimes' mean log density splits into one averaged step, and their disagreement about it. The smoother
    takes the disagreement as ``R`` more observations.
    """
    size = regimes.weights.shape[1]
    reach = regimes.weights.shape[2] - data.covariates.shape[-1]
    forms, _ = regimes.quadratic_forms()
    active = data.switching.roll(-1, 1)  # as the Kalman ops count steps: from each frame to the next
    form = _mixed(responsibilities.roll(-1, 1) + (~active)[..., None], forms)
    step = _averaged_step(form, size, reach, data.covariates)

    posterior = smoothed(_joined(data.shared, step, active))
    moments = step_moments(posterior, data.covariates, data.switching, size, reach)
    jitter = step.jitter * _second_moments(posterior, reach)
    expected = (step.constant - jitter / 2).where(active, 0).sum(1)
    misfit = (forms.flatten(1) * (responsibilities.mT @ moments.flatten(2))).sum((1, 2))
    return States(posterior, moments, posterior.log_likelihood - expected + misfit / 2)


def regime_table(regimes: Regimes, data: Sequences, moments: Tensor) -> Tensor:
    """Each step's expected log density in each regime, ``(B, T, K)``."""
    forms, constants = regimes.quadratic_forms()
    return constants * data.switching[..., None] - moments.flatten(2) @ forms.flatten(1).T / 2


def infer_regimes(regimes: Regimes, data: Sequences, table: Tensor) -> Tensor:
    """The marginals of the best ``q(z)``, from the :func:`regime_table` plus whatever else the regimes emit."""
    return hmm_posteriors(table, regimes.log_transition, regimes.log_initial, lengths=data.lengths)


def lower_bound(regimes: Regimes, data: Sequences, states: States, table: Tensor) -> Tensor:
    """The evidence lower bound ``(B,)`` of ``states`` together with the ``q(z)`` that ``table`` gives."""
    return states.bound + hmm_log_likelihood(table, regimes.log_transition, regimes.log_initial, lengths=data.lengths)


class _Step(NamedTuple):
    """The regimes' mean log density of the steps from each frame, as a Kalman filter takes it.

    Its log density is ``constant - (vᵀ form v + jitter |x[:R]|²) / 2``.
    """

    transition: Tensor
    bias: Tensor
    process_cov: Tensor
    observations: Tensor
    emission: Tensor
    jitter: Tensor
    constant: Tensor


def _mixed(responsibilities: Tensor, forms: Tensor) -> Tensor:
    return (responsibilities @ forms.flatten(1)).unflatten(-1, forms.shape[1:])


def _averaged_step(form: Tensor, size: int, reach: int, covariates: Tensor) -> _Step:
    """Complete the square in the new state, and then in the old one."""
    jitter = _JITTER * form.diagonal(0, -2, -1)[..., : size + reach].sum(-1)
    known = covariates[..., None]
    states = size + reach
    linear = form[..., :states, states:] @ known
    diagonal = pad(jitter[..., None].expand(-1, -1, reach), (size, 0))
    root = torch.linalg.cholesky_ex(form[..., :states, :states] + diagonal.diag_embed()).L
    centre = -torch.linalg.solve_triangular(root, linear, upper=False)

    eye = torch.eye(size, dtype=form.dtype, device=form.device)
    scale = torch.linalg.solve_triangular(root[..., :size, :size], eye, upper=False).mT
    unexplained = centre.square().sum((-2, -1)) - (known * (form[..., states:, states:] @ known)).sum((-2, -1))
    log_root = root.diagonal(0, -2, -1)[..., :size].log().sum(-1)
    return _Step(
        transition=-scale @ root[..., size:, :size].mT,
        bias=(scale @ centre[..., :size, :])[..., 0],
        process_cov=scale @ scale.mT,
        observations=centre[..., size:, 0],
        emission=root[..., size:, size:].mT,
        jitter=jitter,
        constant=log_root - (states * _LOG_TAU + unexplained) / 2,
    )


def _joined(shared: Model, step: _Step, active: Tensor) -> Model:
    """The linear Gaussian model whose posterior is ``q(x)``."""
    states = shared.initial_mean.shape[-1]
    frames, size, reach = step.transition.shape[1:]
    rows = (torch.arange(states, device=active.device) < size) & active[..., None]

    def filled(common: Tensor, own: Tensor) -> Tensor:
        return pad(own, (0, states - own.shape[-1], 0, states - size)).where(rows[..., None], common)

    emissions = shared.emission.expand(-1, frames, -1, -1), pad(step.emission, (0, states - reach))
    return shared._replace(
        y=torch.cat([shared.y, step.observations.where(active[..., None], torch.nan)], -1),
        transition=filled(shared.transition, step.transition),
        bias=pad(step.bias, (0, states - size)).where(rows, shared.bias),
        process_cov=filled(shared.process_cov, step.process_cov),
        emission=torch.cat(emissions, -2),
        noise=pad(shared.noise, (0, reach), value=1.0),
    )


def _second_moments(posterior: Smoothed, reach: int) -> Tensor:
    variances = posterior.covariances.diagonal(0, -2, -1)
    return (posterior.means.square() + variances)[..., :reach].sum(-1)
