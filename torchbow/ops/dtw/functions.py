"""Dynamic time warping and its soft minimum (Cuturi and Blondel 2017), whole or in a band.

A path runs from the first cell of ``cost`` to the last, by steps right, down and diagonally.
Both functions take the same arguments:

- ``cost``: ``(..., N, M)``, or ``(..., N, W)`` with a band. Infinity forbids a cell. A NaN or ``-inf`` makes the
  results of its item NaN.
- ``band``: the column that each cell stands for, ``(..., N, W)``: consecutive along a row, and starting no
  earlier than the row above. Time and memory are then ``N W``. :func:`diagonal_band` makes one.
- ``lengths``: rows and columns of ``cost`` in use in a padded batch, ``(..., 2)``.
- ``backend``: ``"torch"`` forces the torch form, which takes a row a step.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbow._internal.precision import full_precision
from torchbow.ops.bridge import Backend, Gradients, Recursion, nan_where_invalid, operator, uses_kernel
from torchbow.ops.dtw import kernels, torch_form
from torchbow.ops.dtw.table import make_table


class Warping(NamedTuple):
    """The path's cost ``(...,)``, infinite if a band leaves no path, and each cell's share in it."""

    distance: Tensor
    alignment: Tensor


def diagonal_band(rows: int, columns: int, radius: int, *, device: torch.device | str | None = None) -> Tensor:
    """The columns within ``radius`` of the diagonal, ``(rows, W)``; wider if a path would not fit."""
    centres = torch.linspace(0, columns - 1, rows, dtype=torch.float64)
    width = min(2 * max(radius, -(-columns // max(rows - 1, 1)) - 1) + 1, columns)
    starts = (centres.round().long() - width // 2).clamp(0, columns - width)
    return starts.to(device)[:, None] + torch.arange(width, device=device)


@full_precision
def dtw(cost: Tensor, *, band: Tensor | None = None, lengths: Tensor | None = None, backend: Backend = None) -> Warping:
    """The cheapest path. Its alignment is zeros and ones, and is the gradient of its distance."""
    batch, table, valid = make_table(cost, band, lengths)
    find = _cheapest_path if uses_kernel(backend, cost, torch_form_loops=True) else torch_form.cheapest_path
    alignment = find(table.cost.detach(), table.shifts, table.lengths)
    distance = table.cost.where(alignment > 0, 0).sum((1, 2))
    return _warping(distance.where(alignment[:, 0, 0] > 0, torch.inf), alignment, valid, batch)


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
    if not 0 < gamma < torch.inf:
        raise ValueError(f"gamma must be positive and finite, not {gamma}: dtw is the limit at zero")
    batch, table, valid = make_table(cost, band, lengths)
    distance, alignment = _SOFT_PATHS(*table, float(gamma), on_kernel=uses_kernel(backend, cost, torch_form_loops=True))
    return _warping(distance[:, 0], alignment, valid, batch)


def _warping(distance: Tensor, alignment: Tensor, valid: Tensor, batch: torch.Size) -> Warping:
    shape = *batch, *alignment.shape[1:]
    return Warping(
        nan_where_invalid(distance, valid).reshape(batch), nan_where_invalid(alignment, valid).reshape(shape)
    )


@operator("dtw_path", kernels.cheapest_path)
def _cheapest_path(cost: Tensor, shifts: Tensor, lengths: Tensor) -> Tensor:
    return cost.new_zeros(cost.shape)


@operator("soft_dtw", kernels.soft_paths)
def _soft_paths(cost: Tensor, shifts: Tensor, lengths: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
    return cost.new_empty(cost.shape[0], 1), cost.new_zeros(cost.shape)


@operator("soft_dtw_adjoint", kernels.alignment_adjoint)
def _alignment_adjoint(
    cost: Tensor, shifts: Tensor, lengths: Tensor, gamma: float, alignment: Tensor, d_alignment: Tensor
) -> Tensor:
    return cost.new_zeros(cost.shape)


def _adjoint(arguments: Sequence[Any], outputs: Sequence[Tensor], gradients: Gradients) -> Gradients:
    (_, alignment), (d_distance, d_alignment) = outputs, gradients
    parts = [] if d_distance is None else [alignment * d_distance[..., None]]
    if d_alignment is not None:
        parts.append(_alignment_adjoint(*arguments, alignment, d_alignment))
    return sum(parts[1:], parts[0]), None, None


_SOFT_PATHS = Recursion(_soft_paths, _adjoint, torch_form.soft_paths, results=2)
