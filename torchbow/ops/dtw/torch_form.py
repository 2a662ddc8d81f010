"""Dynamic time warping in plain torch, a row a step. Arguments are those of the kernels, with a batch axis."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow._internal.devices import cast_like, to_float64
from torchbow.ops.dtw.table import in_use

_UNREACHED = 1e30  # stands in for infinity, which autograd would turn into NaN


def cheapest_path(cost: Tensor, shifts: Tensor, lengths: Tensor) -> Tensor:
    table, shifts, lengths = _prepared(cost, shifts, lengths)
    total = _accumulate(table, shifts, 0.0)
    columns = torch.arange(total.shape[-1], device=total.device)
    leave, rows = lengths[:, 1:] - 1, []
    for i in range(total.shape[1] - 1, 0, -1):
        diagonal, above = _from_above(total[:, i - 1], shifts[:, i])
        left = pad(total[:, i, :-1], (1, 0), value=_UNREACHED)
        enter = torch.where((left >= diagonal.minimum(above)) & (columns <= leave), columns, 0).amax(-1, keepdim=True)
        active = i < lengths[:, :1]
        rows.append(active & (columns >= enter) & (columns <= leave))
        leave = torch.where(active, enter + shifts[:, i, None] - (diagonal <= above).gather(-1, enter).long(), leave)
    possible = _last(total, lengths)[:, None, None] < _UNREACHED / 2
    return cast_like(torch.stack([columns <= leave, *rows[::-1]], 1) & possible, cost)


def soft_paths(cost: Tensor, shifts: Tensor, lengths: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
    table, shifts, lengths = _prepared(cost, shifts, lengths)
    before = _accumulate(table, shifts, gamma)
    rows = lengths[:, :1] - torch.arange(table.shape[1], device=table.device)
    after = _accumulate(_flip(table, lengths), shifts.gather(1, rows.clamp(0, table.shape[1] - 1)), gamma)
    distance = _last(before, lengths)[:, None]
    possible = distance < _UNREACHED / 2
    detour = before + _flip(after, lengths) - table.masked_fill(table >= _UNREACHED, 0) - distance[..., None]
    alignment = torch.where(possible[..., None], -detour / gamma, -_UNREACHED).exp()
    return cast_like(distance.where(possible, torch.inf), cost), cast_like(alignment, cost)


def _prepared(cost: Tensor, shifts: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    table = to_float64(cost).clamp(max=_UNREACHED)
    shifts, lengths = shifts.to(table.device), lengths.to(table.device)
    return table.where(in_use(table, lengths), _UNREACHED), shifts, lengths


def _flip(table: Tensor, lengths: Tensor) -> Tensor:
    """Turn each item's own cells half a circle."""
    items, rows, columns = (torch.arange(size, device=table.device) for size in table.shape)
    rows = (lengths[:, :1] - 1 - rows).clamp(min=0)
    columns = (lengths[:, 1:] - 1 - columns).clamp(min=0)
    return table[items[:, None, None], rows[:, :, None], columns[:, None]].where(in_use(table, lengths), _UNREACHED)


def _last(table: Tensor, lengths: Tensor) -> Tensor:
    return table[torch.arange(len(table), device=table.device), lengths[:, 0] - 1, lengths[:, 1] - 1]


def _least(a: Tensor, b: Tensor, gamma: float) -> Tensor:
    if not gamma:
        return a.minimum(b)
    low = a.minimum(b).detach()
    return low - gamma * (((low - a) / gamma).exp() + ((low - b) / gamma).exp()).log()


def _accumulate(cost: Tensor, shifts: Tensor, gamma: float) -> Tensor:
    """The (soft) least cost of reaching each cell, its own included. Along a row, the reach doubles at each step."""
    reaches = [1 << k for k in range((cost.shape[-1] - 1).bit_length())]
    crossings = [cost]  # of the `reach` cells that end at each
    for reach in reaches[:-1]:
        crossings.append(crossings[-1] + pad(crossings[-1][..., :-reach], (reach, 0)))
    entering = pad(torch.zeros_like(cost[:, 0, :1]), (0, cost.shape[-1] - 1), value=_UNREACHED)
    rows: list[Tensor] = []
    for shift, *crossing in zip(shifts.unbind(1), *(table.unbind(1) for table in crossings)):
        if rows:
            entering = _least(*_from_above(rows[-1], shift), gamma)
        total = entering + crossing[0]
        for reach, crossed in zip(reaches, crossing):
            total = _least(total, pad(total[:, :-reach], (reach, 0), value=_UNREACHED) + crossed, gamma)
        rows.append(total.clamp(max=_UNREACHED))
    return torch.stack(rows, 1)


def _from_above(row: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """The cells of ``row`` that lead into the next one diagonally and straight down."""
    width = row.shape[-1]
    index = (torch.arange(width + 1, device=row.device) + shift[:, None]).clamp(0, width + 1)
    shifted = pad(row, (1, 1), value=_UNREACHED).gather(-1, index)
    return shifted[:, :-1], shifted[:, 1:]
