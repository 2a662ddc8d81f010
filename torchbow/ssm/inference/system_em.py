"""Variational EM for a :class:`System`. With one regime it is exact EM."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow._internal.tensors import Progress
from torchbow.ops import Smoothed
from torchbow.ops.kalman.model import symmetric
from torchbow.ssm.data import Data
from torchbow.ssm.inference.chain import ChainPosterior, chain_e_step, chain_m_step
from torchbow.ssm.inference.em import LEAST_NOISE, merge_by_bic, run_em
from torchbow.ssm.inference.mean_field import Regimes, States, infer_states, regime_table
from torchbow.ssm.sticky import StickyHDP
from torchbow.ssm.system import System

_BORROWED = 1.0  # frames of the average regime that each regime counts among its own, so that an empty one is defined
_RIDGE = 1e-9  # of a regressor's own square
_MERGES, _MERGE_ROUNDS = 2, 6  # pairs of regimes that are tried as one, and the rounds that they get to adapt


class EMState(NamedTuple):
    """Where EM stands: parameters, the posterior under them, the regimes in use, and the summed lower bound."""

    system: System
    states: States
    chain: ChainPosterior
    used: Tensor
    bound: float


def regression(moments: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Weights and residual scatter of the first ``size`` variables on the others, from summed second moments."""
    gram, products = moments[..., size:, size:], moments[..., size:, :size]
    ridge = (_RIDGE * gram.diagonal(0, -2, -1) + 1e-30).diag_embed()
    weights = torch.linalg.solve_ex(gram + ridge, products).result.mT
    return weights, symmetric(moments[..., :size, :size] - weights @ products)


def dynamics_m_step(totals: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Each regime's weights and process covariance, from the sum of its steps' moments ``(..., K, V, V)``."""
    one = 2 * size  # the place of the covariate that is one, whose moment counts the steps
    average = totals.sum(-3, keepdim=True)
    average = average / average[..., one, one, None, None]
    totals = totals + _BORROWED * average
    weights, scatter = regression(totals, size)
    floor = LEAST_NOISE * (average.diagonal(0, -2, -1) - average[..., one].square())[..., :size].abs() + 1e-12
    return weights, scatter / totals[..., one, one, None, None] + floor.diag_embed()


def m_step(data: Data, states: States, chain: ChainPosterior, prior: StickyHDP | None, used: Tensor) -> System:
    """The M step."""
    moments, size = states.moments, states.smoothed.means.shape[-1]
    totals = (chain.responsibilities.flatten(0, 1).T @ moments.flatten(0, 1).flatten(1)).unflatten(1, moments.shape[2:])
    regimes = Regimes(*dynamics_m_step(totals, size), *chain_m_step(chain, prior, used))
    return System(regimes, *_emission_m_step(data, states.smoothed), *_initial_m_step(data, states.smoothed))


def _emission_m_step(data: Data, states: Smoothed) -> tuple[Tensor, Tensor]:
    """Each channel is regressed on the states, over the frames in which it was seen."""
    mean, variance = data.channel_moments()
    y = (data.y - mean).flatten(0, 1)
    seen, y = (~y.isnan()).to(y.dtype), y.nan_to_num()
    regressors = torch.cat([states.means, data.covariates], -1).flatten(0, 1)
    size, width = states.means.shape[-1], regressors.shape[-1]
    gram = (seen.T @ (regressors[:, :, None] * regressors[:, None]).flatten(1)).view(-1, width, width)
    spread = (seen.T @ states.covariances.flatten(0, 1).flatten(1)).view(-1, size, size)
    gram = gram + pad(spread, (0, width - size, 0, width - size))
    first_row = torch.cat([y.square().sum(0)[:, None], y.T @ regressors], 1)
    moments = torch.cat([first_row[:, None], torch.cat([first_row[:, 1:, None], gram], 2)], 1)
    weights, scatter = regression(moments, 1)
    counts = seen.sum(0)
    noise = torch.where(counts > width, scatter[:, 0, 0] / counts.clamp(min=1), variance)
    return weights[:, 0] + pad(mean[:, None], (size, width - size - 1)), noise.maximum(LEAST_NOISE * variance)


def _initial_m_step(data: Data, states: Smoothed) -> tuple[Tensor, Tensor]:
    """The first frames, and all frames together as one more: from a single start, no spread could be learned."""
    weights = data.inside.to(data.y.dtype) / data.inside.sum()
    weights[:, 0] += 1
    weights = weights.flatten() / weights.sum()
    mean = weights @ states.means.flatten(0, 1)
    centred = states.means.flatten(0, 1) - mean
    cov = torch.tensordot(weights, states.covariances.flatten(0, 1), 1) + (centred.T * weights) @ centred
    return mean, symmetric(cov) + (LEAST_NOISE * cov.diag() + 1e-12).diag()


def e_step(system: System, data: Data, responsibilities: Tensor, used: Tensor) -> EMState:
    """The E step: the states given the last regimes, and then the regimes given those states."""
    regimes, sequences = system.regimes, system.sequences(data)
    states = infer_states(regimes, sequences, responsibilities)
    table = regime_table(regimes, sequences, states.moments)
    chain = chain_e_step(table, regimes.log_transition, regimes.log_initial, data.lengths)
    return EMState(system, states, chain, used, float((states.bound + chain.log_likelihood).sum()))


def em_round(state: EMState, data: Data, prior: StickyHDP | None) -> EMState:
    system = m_step(data, state.states, state.chain, prior, state.used)
    return e_step(system, data, state.chain.responsibilities, state.used)


def fit_system(
    state: EMState, data: Data, prior: StickyHDP | None, rounds: int, progress: Progress | None = None
) -> tuple[EMState, list[float]]:
    return run_em(lambda state: em_round(state, data, prior), state, rounds, int(data.inside.sum()), progress)


def prune_regimes(state: EMState, data: Data, prior: StickyHDP) -> EMState:
    size = len(state.system.initial_mean)
    parameters = state.system.regimes.weights[0].numel() + size * (size + 1) // 2 + 1
    return merge_by_bic(
        state,
        refit=lambda fewer: fit_system(fewer, data, prior, _MERGE_ROUNDS)[0],
        table=lambda now: regime_table(now.system.regimes, now.system.sequences(data), now.states.moments),
        penalty=lambda _: parameters * math.log(int(data.inside.sum())) / 2,
        tries=_MERGES,
    )
