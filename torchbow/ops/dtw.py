"""Dynamic time warping and its soft minimum (Cuturi and Blondel 2017), whole or in a band.

A path runs from the first cell of ``cost`` to the last, by steps right, down and diagonally.
Both functions take the same arguments:

- ``cost``: finite costs, ``(..., N, M)``, or ``(..., N, W)`` with a band.
- ``band``: the column that each cell stands for, ``(..., N, W)``: consecutive along a row, and starting no
  earlier than the row above. Time and memory are then ``N W``. :func:`diagonal_band` makes one.
- ``lengths``: rows and columns of ``cost`` in use in a padded batch, ``(..., 2)``.
- ``backend``: ``"torch"`` forces the back end that other devices use, which takes a row a step.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchbow._tensors import full_precision, length_mask
from torchbow.ops import _dtw_kernels as kernels
from torchbow.ops._backend import Backend, cpu_op, flatten_batch, uses_numba
from torchbow.ops._dtw_kernels import UNREACHED


class Warping(NamedTuple):
    """The path's cost ``(...,)``, infinite if a band leaves no path, and each cell's share in it."""

    distance: Tensor
    alignment: Tensor


def diagonal_band(rows: int, columns: int, radius: int, *, device: torch.device | str | None = None) -> Tensor:
    """The columns within ``radius`` of the diagonal, ``(rows, W)``; wider if a path would not fit."""
    centres = torch.linspace(0, columns - 1, rows, dtype=torch.float64, device=device)
    width = min(2 * max(radius, -(-columns // max(rows - 1, 1)) - 1) + 1, columns)
    return (centres.round().long() - width // 2).clamp(0, columns - width)[:, None] + torch.arange(width, device=device)


@full_precision
def dtw(cost: Tensor, *, band: Tensor | None = None, lengths: Tensor | None = None, backend: Backend = None) -> Warping:
    """The cheapest path. Its alignment is zeros and ones, and is the gradient of its distance."""
    batch, (flat, shifts, lengths) = _prepared(cost, band, lengths)
    with torch.no_grad():
        total = _accumulate(flat, shifts, 0.0, backend)
        alignment = (_dtw_trace_back if uses_numba(backend, cost) else _torch_trace_back)(total, shifts, lengths)
    distance = torch.where(alignment > 0, flat, 0).sum((1, 2))
    return _warping(torch.where(_last(total, lengths) < UNREACHED / 2, distance, torch.inf), alignment, batch, cost)


@full_precision
def soft_dtw(
    cost: Tensor,
    *,
    gamma: float = 1.0,
    band: Tensor | None = None,
    lengths: Tensor | None = None,
    backend: Backend = None,
) -> Warping:
    """``-γ log Σ exp(-cost of a path / γ)``, and each cell's probability. Both are differentiable."""
    if gamma <= 0:
        raise ValueError(f"gamma must be positive, not {gamma}: dtw is the limit at zero")
    batch, (flat, shifts, lengths) = _prepared(cost, band, lengths)
    before = _accumulate(flat, shifts, gamma, backend)
    rows = lengths[:, :1] - torch.arange(flat.shape[1], device=flat.device)
    after = _accumulate(_flip(flat, lengths), shifts.gather(1, rows.clamp(0, flat.shape[1] - 1)), gamma, backend)
    distance = _last(before, lengths)
    possible = distance < UNREACHED / 2
    detour = before + _flip(after, lengths) - flat.masked_fill(flat >= UNREACHED, 0) - distance[:, None, None]
    alignment = torch.where(possible[:, None, None], -detour / gamma, -torch.inf).exp()
    return _warping(torch.where(possible, distance, torch.inf), alignment, batch, cost)


def _prepared(cost: Tensor, band: Tensor | None, lengths: Tensor | None) -> tuple[torch.Size, list[Tensor]]:
    if cost.ndim < 2 or 0 in cost.shape[-2:]:
        raise ValueError(f"cost must be (..., rows, columns), not {tuple(cost.shape)}")
    if band is not None and band.shape[-2:] != cost.shape[-2:]:
        raise ValueError(f"band must be (..., {cost.shape[-2]}, {cost.shape[-1]}) like cost, not {tuple(band.shape)}")
    starts = cost.new_zeros(cost.shape[-2], dtype=torch.long) if band is None else band[..., 0].long()
    whole = torch.stack([starts.new_full((), size) for size in cost.shape[-2:]])
    lengths = whole if lengths is None else lengths.long().clamp(min=1).minimum(whole)
    batch, (flat, shifts, lengths) = flatten_batch(
        (cost.double(), 2), (starts.diff(prepend=starts[..., :1]), 1), (lengths, 1)
    )
    return batch, [_inside(flat, lengths), shifts, lengths]


def _inside(table: Tensor, lengths: Tensor) -> Tensor:
    rows, columns = length_mask(lengths[:, 0], table.shape[1]), length_mask(lengths[:, 1], table.shape[2])
    return torch.where(rows[:, :, None] & columns[:, None], table, UNREACHED)


def _flip(table: Tensor, lengths: Tensor) -> Tensor:
    """Turn each item's own cells half a circle."""
    items, rows, columns = (torch.arange(size, device=table.device) for size in table.shape)
    rows, columns = (lengths[:, :1] - 1 - rows).clamp(min=0), (lengths[:, 1:] - 1 - columns).clamp(min=0)
    return _inside(table[items[:, None, None], rows[:, :, None], columns[:, None]], lengths)


def _last(table: Tensor, lengths: Tensor) -> Tensor:
    return table[torch.arange(len(table), device=table.device), lengths[:, 0] - 1, lengths[:, 1] - 1]


def _warping(distance: Tensor, alignment: Tensor, batch: torch.Size, like: Tensor) -> Warping:
    return Warping(distance.reshape(batch).to(like.dtype), alignment.reshape(*batch, *like.shape[-2:]).to(like.dtype))


def _accumulate(cost: Tensor, shifts: Tensor, gamma: float, backend: Backend) -> Tensor:
    """The (soft) least cost of reaching each cell, its own included."""
    if uses_numba(backend, cost):
        return _NumbaAccumulate.apply(cost, shifts, gamma)
    # Within a row, total[j] = sums[j] + min over k <= j of (entering[k] - sums[k - 1]).
    sums = cost.cumsum(-1)
    earlier = torch.nn.functional.pad(sums[..., :-1], (1, 0))
    rows = [sums[:, 0]]
    for shift, own, skipped in zip(shifts[:, 1:].unbind(1), sums[:, 1:].unbind(1), earlier[:, 1:].unbind(1)):
        diagonal, above = _from_above(rows[-1], shift)
        if gamma > 0:
            least = -gamma * (torch.logaddexp(-diagonal / gamma, -above / gamma) + skipped / gamma).logcumsumexp(-1)
        else:
            least = (diagonal.minimum(above) - skipped).cummin(-1).values
        rows.append((own + least).clamp(max=UNREACHED))
    return torch.stack(rows, 1).clamp(max=UNREACHED)


def _from_above(row: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """The cells of ``row`` that lead into the next one diagonally and straight down."""
    width = row.shape[-1]
    index = (torch.arange(width + 1, device=row.device) + shift[:, None]).clamp(0, width + 1)
    shifted = torch.nn.functional.pad(row, (1, 1), value=UNREACHED).gather(-1, index)
    return shifted[:, :-1], shifted[:, 1:]


def _torch_trace_back(total: Tensor, shifts: Tensor, lengths: Tensor) -> Tensor:
    columns = torch.arange(total.shape[-1], device=total.device)
    leave, rows = lengths[:, 1:] - 1, []
    for i in range(total.shape[1] - 1, 0, -1):
        diagonal, above = _from_above(total[:, i - 1], shifts[:, i])
        left = torch.nn.functional.pad(total[:, i, :-1], (1, 0), value=UNREACHED)
        enter = torch.where((left >= diagonal.minimum(above)) & (columns <= leave), columns, 0).amax(-1, keepdim=True)
        active = i < lengths[:, :1]
        rows.append(active & (columns >= enter) & (columns <= leave))
        leave = torch.where(active, enter + shifts[:, i, None] - (diagonal <= above).gather(-1, enter).long(), leave)
    possible = _last(total, lengths)[:, None, None] < UNREACHED / 2
    return (torch.stack([columns <= leave, *rows[::-1]], 1) & possible).to(total.dtype)


@cpu_op(kernels.accumulate)
def _dtw_accumulate(cost: Tensor, shifts: Tensor, gamma: float) -> Tensor:
    return cost.new_empty(cost.shape)


@cpu_op(kernels.accumulate_adjoint)
def _dtw_accumulate_adjoint(cost: Tensor, shifts: Tensor, gamma: float, total: Tensor, d_total: Tensor) -> Tensor:
    return cost.new_empty(cost.shape)


@cpu_op(kernels.trace_back)
def _dtw_trace_back(total: Tensor, shifts: Tensor, lengths: Tensor) -> Tensor:
    return total.new_zeros(total.shape)


class _NumbaAccumulate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, cost: Tensor, shifts: Tensor, gamma: float) -> Tensor:
        total = _dtw_accumulate(cost, shifts, gamma)
        ctx.save_for_backward(cost, shifts, total)
        ctx.gamma = gamma
        return total

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_total: Tensor) -> tuple[Tensor | None, ...]:
        cost, shifts, total = ctx.saved_tensors
        return _dtw_accumulate_adjoint(cost, shifts, ctx.gamma, total, d_total), None, None
