"""Variational EM for a :class:`System`. With one regime it is exact EM."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow._tensors import Progress, reporting
from torchbow.ops import Smoothed
from torchbow.ops.kalman.model import symmetric
from torchbow.ssm.chain import Visits, closest_pairs, expected_visits, maximised_chain, merged
from torchbow.ssm.data import Data
from torchbow.ssm.mean_field import Regimes, States, infer_states, regime_table
from torchbow.ssm.sticky import StickyHDP
from torchbow.ssm.system import System

LEAST_NOISE = 1e-6  # of a channel's or a state's variance: without a floor, a likelihood can run away
SETTLED = 1e-5  # nats a frame that a round must gain for EM to go on

_BORROWED = 1.0  # frames of the average regime that each regime counts among its own, so that an empty one is defined
_RIDGE = 1e-9  # of a regressor's own square
_MERGES, _MERGE_ROUNDS = 2, 6  # pairs of regimes that are tried as one, and the rounds that they get to adapt


class Belief(NamedTuple):
    """Where EM stands: parameters, the posterior under them, the regimes in use, and the summed lower bound."""

    system: System
    states: States
    visits: Visits
    used: Tensor
    bound: float


def regression(moments: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Weights and residual scatter of the first ``size`` variables on the others, from summed second moments."""
    gram, products = moments[..., size:, size:], moments[..., size:, :size]
    ridge = (_RIDGE * gram.diagonal(0, -2, -1) + 1e-30).diag_embed()
    weights = torch.linalg.solve_ex(gram + ridge, products).result.mT
    return weights, symmetric(moments[..., :size, :size] - weights @ products)


def maximised_dynamics(totals: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Each regime's weights and process covariance, from the sum of its steps' moments ``(..., K, V, V)``."""
    one = 2 * size  # the place of the covariate that is one, whose moment counts the steps
    average = totals.sum(-3, keepdim=True)
    average = average / average[..., one, one, None, None]
    totals = totals + _BORROWED * average
    weights, scatter = regression(totals, size)
    floor = LEAST_NOISE * (average.diagonal(0, -2, -1) - average[..., one].square())[..., :size].abs() + 1e-12
    return weights, scatter / totals[..., one, one, None, None] + floor.diag_embed()


def maximised(data: Data, states: States, visits: Visits, prior: StickyHDP | None, used: Tensor) -> System:
    """The M step."""
    moments, size = states.moments, states.smoothed.means.shape[-1]
    totals = (visits.shares.flatten(0, 1).T @ moments.flatten(0, 1).flatten(1)).unflatten(1, moments.shape[2:])
    regimes = Regimes(*maximised_dynamics(totals, size), *maximised_chain(visits, prior, used))
    return System(regimes, *_maximised_sensors(data, states.smoothed), *_maximised_start(data, states.smoothed))


def _maximised_sensors(data: Data, states: Smoothed) -> tuple[Tensor, Tensor]:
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


def _maximised_start(data: Data, states: Smoothed) -> tuple[Tensor, Tensor]:
    """The first frames, and all frames together as one more: from a single start, no spread could be learned."""
    weights = data.inside.to(data.y.dtype) / data.inside.sum()
    weights[:, 0] += 1
    weights = weights.flatten() / weights.sum()
    mean = weights @ states.means.flatten(0, 1)
    centred = states.means.flatten(0, 1) - mean
    cov = torch.tensordot(weights, states.covariances.flatten(0, 1), 1) + (centred.T * weights) @ centred
    return mean, symmetric(cov) + (LEAST_NOISE * cov.diag() + 1e-12).diag()


def expected(system: System, data: Data, shares: Tensor, used: Tensor) -> Belief:
    """The E step: the states given the last regimes, and then the regimes given those states."""
    regimes, sequences = system.regimes, system.sequences(data)
    states = infer_states(regimes, sequences, shares)
    table = regime_table(regimes, sequences, states.moments)
    visits = expected_visits(table, regimes.log_transition, regimes.log_initial, data.lengths)
    return Belief(system, states, visits, used, float((states.bound + visits.log_likelihood).sum()))


def em_round(belief: Belief, data: Data, prior: StickyHDP | None) -> Belief:
    system = maximised(data, belief.states, belief.visits, prior, belief.used)
    return expected(system, data, belief.visits.shares, belief.used)


def climbed(
    belief: Belief, data: Data, prior: StickyHDP | None, rounds: int, progress: Progress | None = None
) -> tuple[Belief, list[float]]:
    """Rounds of EM until the bound settles: the last belief, and the bound after each."""
    frames, bounds = int(data.inside.sum()), []
    for _ in reporting(range(rounds), progress):
        before, belief = belief.bound, em_round(belief, data, prior)
        bounds.append(belief.bound)
        if abs(belief.bound - before) < SETTLED * frames:
            break
    return belief, bounds


def pruned(belief: Belief, data: Data, prior: StickyHDP) -> Belief:
    """Merge regimes for as long as one is not worth its parameters, by the Bayesian information criterion."""
    regimes, size = belief.system.regimes, len(belief.system.initial_mean)
    parameters = regimes.weights[0].numel() + size * (size + 1) // 2 + 1
    worth = parameters * math.log(int(data.inside.sum())) / 2
    table = regime_table(regimes, belief.system.sequences(data), belief.states.moments)
    for pair in closest_pairs(belief.visits, table, belief.used)[: 2 * _MERGES : 2]:
        visits, used = merged(belief.visits, belief.used, *pair)
        fewer, _ = climbed(belief._replace(visits=visits, used=used, bound=-math.inf), data, prior, _MERGE_ROUNDS)
        if fewer.bound > belief.bound - worth:
            return pruned(fewer, data, prior)
    return belief
