"""The EM loop, and the merging of regimes by the Bayesian information criterion (BIC), for any switching model."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from torchbow._internal.tensors import Progress, with_progress
from torchbow.ssm.inference.chain import ChainPosterior, closest_pairs, merge_regimes

State = TypeVar("State", bound=Any)
"""A named tuple with the lower ``bound``; for merging, also the posterior ``chain`` and the regimes ``used``."""

LEAST_NOISE = 1e-6  # of a channel's or a state's variance: without a floor, a likelihood can run away
SETTLED = 1e-5  # nats a frame that a round must gain for EM to go on

Values = dict[str, Tensor]
"""A model's parameters by their names, in float64."""


class EMState(NamedTuple):
    """Where EM stands.

    Attributes:
        values: The parameters. A start has none yet.
        chain: The posterior of the regimes.
        used: Which regimes are not switched off.
        bound: The log-likelihood or its lower bound, summed over the batch.
        states: The posterior of the continuous states, if the model has any.
    """

    values: Values
    chain: ChainPosterior
    used: Tensor
    bound: float = -math.inf
    states: Any = None


def run_em(
    step: Callable[[State], State], state: State, rounds: int, frames: int = 0, progress: Progress | None = None
) -> tuple[State, list[float]]:
    """The last state, and the bound after each round. Given the ``frames``, it stops once the bound settles."""
    bounds = []
    for _ in with_progress(range(rounds), progress):
        before, state = state.bound, step(state)
        bounds.append(state.bound)
        if abs(state.bound - before) < SETTLED * frames:
            break
    return state, bounds


def merge_by_bic(
    state: State,
    refit: Callable[[State], State],
    table: Callable[[State], Tensor],
    penalty: Callable[[State], float],
    tries: int,
) -> State:
    """Merge regimes for as long as one is not worth its parameters.

    Args:
        state: Where EM stands.
        refit: Adapts a state to its merged chain.
        table: Each frame's log-likelihood under each regime.
        penalty: What one regime costs, in nats.
        tries: How many of the closest pairs are tried as one.
    """
    for pair in closest_pairs(state.chain, table(state), state.used)[: 2 * tries : 2]:
        chain, used = merge_regimes(state.chain, state.used, *pair)
        fewer = refit(state._replace(chain=chain, used=used, bound=-math.inf))
        if fewer.bound > state.bound - penalty(state):
            return merge_by_bic(fewer, refit, table, penalty, tries)
    return state
