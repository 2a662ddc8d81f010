"""A table of costs, checked and laid out as both back ends want it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import as_floating
from torchbow._internal.tensors import length_mask
from torchbow.ops.bridge import flatten_batch


class Table(NamedTuple):
    """With one batch axis: the costs, how far each row starts after the one above, and the rows and columns in use."""

    cost: Tensor
    shifts: Tensor
    lengths: Tensor


def in_use(cost: Tensor, lengths: Tensor) -> Tensor:
    rows, columns = (length_mask(lengths[:, axis], cost.shape[axis + 1], cost.device) for axis in range(2))
    return rows[:, :, None] & columns[:, None]


def make_table(cost: Tensor, band: Tensor | None, lengths: Tensor | None) -> tuple[torch.Size, Table, Tensor]:
    """Check the public arguments. Returns their batch shape, the table, and which items have no NaN or ``-inf``."""
    if cost.ndim < 2 or 0 in cost.shape[-2:]:
        raise ValueError(f"cost must be (..., rows, columns), not {tuple(cost.shape)}")
    if band is not None and band.shape[-2:] != cost.shape[-2:]:
        raise ValueError(f"band must be (..., {cost.shape[-2]}, {cost.shape[-1]}) like cost, not {tuple(band.shape)}")
    starts = cost.new_zeros(cost.shape[-2], dtype=torch.long) if band is None else band[..., 0].to(cost.device).long()
    sizes = torch.stack([starts.new_full((), size) for size in cost.shape[-2:]])
    if lengths is not None:
        sizes = lengths.to(cost.device).long().clamp(min=1).minimum(sizes)
    batch, parts = flatten_batch((as_floating(cost), 2), (starts.diff(prepend=starts[..., :1]), 1), (sizes, 1))
    table = Table(*parts)
    counted = table.cost.detach() if lengths is None else table.cost.detach().where(in_use(*table[::2]), 0)
    return batch, table, counted.amin((1, 2)) > -torch.inf
