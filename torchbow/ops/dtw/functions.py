"""Dynamic time warping and its soft minimum (Cuturi and Blondel 2017), whole or in a band.

A path runs from the first cell of ``cost`` to the last, by steps right, down and diagonally.
In a band, time and memory are ``N W``. A NaN or ``-inf`` among its costs makes the results of an item NaN.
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
    """The cells near the diagonal of a cost matrix, for :func:`dtw` and :func:`soft_dtw`.

    Args:
        rows: ``N``.
        columns: ``M``.
        radius: Columns to either side; more are taken if a path would not fit.
        device: Where the result is put.

    Returns:
        The columns of each row, ``(rows, W)``.

    Example:
        >>> from torchbow import ops
        >>> ops.diagonal_band(4, 4, radius=1).tolist()
        [[0, 1, 2], [0, 1, 2], [1, 2, 3], [1, 2, 3]]
    """
    centres = torch.linspace(0, columns - 1, rows, dtype=torch.float64)
    width = min(2 * max(radius, -(-columns // max(rows - 1, 1)) - 1) + 1, columns)
    starts = (centres.round().long() - width // 2).clamp(0, columns - width)
    return starts.to(device)[:, None] + torch.arange(width, device=device)


@full_precision
def dtw(cost: Tensor, *, band: Tensor | None = None, lengths: Tensor | None = None, backend: Backend = None) -> Warping:
    """Dynamic time warping: the cheapest path from the first cell to the last, by steps right, down and diagonally.

    Args:
        cost: ``(..., N, M)``, or ``(..., N, W)`` with a band. Infinity forbids a cell.
        band: The column that each cell stands for, ``(..., N, W)``: consecutive along a row, and starting no earlier
            than the row above. :func:`diagonal_band` makes one.
        lengths: Rows and columns of ``cost`` in use in a padded batch, ``(..., 2)``.
        backend: ``"torch"`` forces the torch form.

    Returns:
        Its cost ``(...,)``, and its cells as ones among zeros, which are also the gradient of that cost.

    Example:
        >>> import torch
        >>> from torchbow import ops
        >>> cost = (torch.tensor([0.0, 1])[:, None] - torch.tensor([0.0, 0, 1])).abs()
        >>> ops.dtw(cost).alignment.tolist()
        [[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]]
    """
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
    """Soft dynamic time warping (Cuturi and Blondel 2017): ``-γ log Σ exp(-cost of a path / γ)``.

    Args:
        cost: ``(..., N, M)``, or ``(..., N, W)`` with a band. Infinity forbids a cell.
        gamma: ``γ``. Near zero, the result is that of :func:`dtw`.
        band: The column that each cell stands for, ``(..., N, W)``: consecutive along a row, and starting no earlier
            than the row above. :func:`diagonal_band` makes one.
        lengths: Rows and columns of ``cost`` in use in a padded batch, ``(..., 2)``.
        backend: ``"torch"`` forces the torch form.

    Returns:
        That distance ``(...,)``, and the probability that the path passes each cell. Both are differentiable.

    Example:
        >>> import torch
        >>> from torchbow import ops
        >>> round(ops.soft_dtw(torch.zeros(2, 2)).alignment[0, 1].item(), 2)
        0.33
    """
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
