"""A start for many regimes that last: each stretch of the series is a regime, and the most alike are merged.

No simple regime describes real data with many channels well, so its likelihood overstates every difference, and EM
would cut one activity into its phases. The likelihood is therefore tempered here.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchbow.ssm.inference.chain import chain_e_step
from torchbow.ssm.inference.windows import Naturals

_WINDOWS = 18, 21, 25, 29, 34, 40  # frames; each gives one clustering
_PIECE, _MOST_PIECES = 400, 8  # a long series is clustered on so many pieces of so many frames
_KEPT = 0.8  # of the regimes, at each level
_LEAVING = 0.02  # a frame
_ROUNDS, _LAST_ROUNDS = 2, 6
_LINKAGE = 0.65  # 0 merges by the loss of likelihood, as Ward does, and so the smallest first; 1 by the divergence


def agglomerated(
    features: Tensor, counted: Tensor, naturals: Naturals, sizes: list[int], temper: float
) -> list[Tensor]:
    """Each frame's log-likelihood ``(B, T, size)`` for each of the falling ``sizes``; for none, if the series is short.

    Of several clusterings, the one that agrees best with the others is taken.
    """
    rows = features[counted].cpu()
    if len(rows) < 2 * sizes[0] * _WINDOWS[0]:
        return []
    if len(rows) > _PIECE * _MOST_PIECES:
        starts = torch.linspace(0, len(rows) - _PIECE, _MOST_PIECES).long()
        rows = rows[(starts[:, None] + torch.arange(_PIECE)).flatten()]
    windows = [window for window in _WINDOWS if len(rows) > sizes[0] * window]
    runs = [_merged(rows, window, naturals, sizes, temper) for window in windows]
    medoids = (max(found, key=lambda one: sum(_agreement(one, other) for other in found)) for found in zip(*runs))
    return [features @ naturals(medoid.T @ rows).T.to(features) for medoid in medoids]


def _agreement(one: Tensor, other: Tensor) -> float:
    overlaps = one.T @ other
    return float(overlaps.amax(0).sum() + overlaps.amax(1).sum())


def _merged(rows: Tensor, window: int, naturals: Naturals, sizes: list[int], temper: float) -> Iterator[Tensor]:
    def refined(shares: Tensor, rounds: int) -> Tensor:
        count = shares.shape[1]
        log_transition = ((1 - _LEAVING) * torch.eye(count, dtype=rows.dtype) + _LEAVING / count).log()
        for _ in range(rounds):
            table = temper * rows @ naturals(shares.T @ rows).T
            shares = chain_e_step(table[None], log_transition, 0 * log_transition[0], None).responsibilities[0]
        return shares

    shares = one_hot(torch.arange(len(rows)) // window).to(rows)
    for size in sizes:
        while (count := shares.shape[1]) > size:
            shares = refined(shares, _ROUNDS)
            costs, pairs = _merging_costs(shares.T @ rows, shares.sum(0) + 1e-3, naturals)
            merges = count - max(math.floor(_KEPT * count), size)
            shares = _with_pairs_merged(shares, pairs[costs.argsort()].tolist(), merges)
        yield (shares := refined(shares, _LAST_ROUNDS))


def _merging_costs(totals: Tensor, counts: Tensor, naturals: Naturals) -> tuple[Tensor, Tensor]:
    first, second = pairs = torch.triu_indices(len(totals), len(totals), 1)
    both = torch.cat([totals, totals[first] + totals[second]])
    likelihoods = (naturals(both) * both).sum(-1)
    losses = likelihoods[first] + likelihoods[second] - likelihoods[len(totals) :]
    return losses * (1 / counts[first] + 1 / counts[second]) ** _LINKAGE, pairs.T


def _with_pairs_merged(shares: Tensor, pairs: list[list[int]], count: int) -> Tensor:
    """The first ``count`` pairs that share no regime."""
    partners: dict[int, int] = {}
    for first, second in pairs:
        if len(partners) < count and not {first, second} & {*partners, *partners.values()}:
            partners[second] = first
    owners = torch.tensor([partners.get(k, k) for k in range(shares.shape[1])])
    return shares @ one_hot(owners.unique(return_inverse=True)[1]).to(shares)
