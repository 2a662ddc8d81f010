"""Starts for EM: the series is cut into windows, and those are clustered by the model that explains them."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

_WINDOWS = (5, 12, 30, 75)  # frames
_RESTARTS, _REASSIGNMENTS = 16, 15
_MOST_WINDOWS = 2000  # that are clustered; the others are only assigned

Naturals = Callable[[Tensor], Tensor]
"""From regimes' summed features ``(..., K, F)`` to the weights whose product with features is their log density."""


def window_starts(features: Tensor, counted: Tensor, naturals: Naturals, regimes: int) -> Iterator[Tensor]:
    """Each frame's regime, one-hot, for several lengths of window. Features that do not count are zero."""
    generator, (batch, frames) = torch.Generator().manual_seed(0), counted.shape
    for window in _WINDOWS:
        if window == _WINDOWS[0] or 2 * regimes * window <= counted.sum():
            totals, counts = (
                pad(x, (0, 0, 0, -frames % window)).unflatten(1, (-1, window)).sum(2).flatten(0, 1).cpu()
                for x in (features, counted[..., None].to(features.dtype))
            )
            labels = _clustered(totals, counts[:, 0] + 1e-9, naturals, regimes, generator).view(batch, -1)
            yield one_hot(labels, regimes).repeat_interleave(window, 1)[:, :frames].to(features)


def _clustered(totals: Tensor, counts: Tensor, naturals: Naturals, regimes: int, generator: torch.Generator) -> Tensor:
    """k-means++ in which a cluster is a regime. All restarts run at once."""
    every = math.ceil(len(counts) / _MOST_WINDOWS)
    some, counts, average = totals[::every], counts[::every], totals.sum(0) / counts.sum()

    def weights(members: Tensor) -> Tensor:
        return naturals(members.to(some) @ some + average)

    seeds = torch.multinomial(counts.expand(_RESTARTS, -1), 1, generator=generator)
    for _ in range(regimes - 1):
        each_frame = (-weights(one_hot(seeds, len(some))) @ some.T).amin(1) / counts
        each_frame = each_frame.where(counts > 0.5, math.inf)
        excess = (each_frame - each_frame.amin(1, keepdim=True)).nan_to_num(posinf=0) * counts + 1e-9
        seeds = torch.cat([seeds, torch.multinomial(excess, 1, generator=generator)], 1)
    members = one_hot(seeds, len(some))
    for _ in range(_REASSIGNMENTS):
        best, labels = ((found := weights(members)) @ some.T).max(1)
        members, before = one_hot(labels, regimes).mT, members
        if members.equal(before):
            break
    return (found[best.nan_to_num(-math.inf).sum(1).argmax()] @ totals.T).argmax(0)
