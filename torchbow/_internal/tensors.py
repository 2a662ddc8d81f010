"""Small tensor helpers that every layer shares."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

R = TypeVar("R")

Progress = Callable[[float], None]
"""Called during long work with the fraction that is done."""


def length_mask(lengths: Tensor, size: int, device: torch.device) -> Tensor:
    """True for the first ``lengths`` of ``size`` positions, ``(..., size)``. ``lengths`` may live on the CPU."""
    return torch.arange(size, device=device) < lengths.to(device)[..., None]


def in_use(values: Tensor, lengths: Tensor | None) -> Tensor:
    """True for the positions of ``(..., size)`` that are not padding."""
    everywhere = torch.ones_like(values, dtype=torch.bool)
    return everywhere if lengths is None else everywhere & length_mask(lengths, values.shape[-1], values.device)


def interpolate(x: Tensor, known_x: Tensor, known_y: Tensor) -> Tensor:
    """Piecewise-linear interpolation along the first axis of ``known_y``, constant beyond the ends."""
    right = torch.searchsorted(known_x.contiguous(), x.contiguous()).clamp(max=len(known_x) - 1)
    left = (right - 1).clamp(min=0)
    weight = ((x - known_x[left]) / (known_x[right] - known_x[left]).clamp(min=1e-12)).clamp(0, 1)
    weight = weight.reshape(*x.shape, *[1] * (known_y.ndim - 1)).to(known_y.dtype)
    return torch.lerp(known_y[left], known_y[right], weight)


def rows_between(table: Tensor, place: Tensor) -> Tensor:
    """Rows of a table at fractional places, and its ends beyond it."""
    place = place.clamp(0, len(table) - 1)
    below = place.detach().nan_to_num().long().clamp(max=len(table) - 2)
    rows, rises = (
        x.index_select(0, below.flatten()).view(*place.shape, table.shape[1]) for x in (table, table.diff(dim=0))
    )
    return rows + (place - below)[..., None] * rises


def windows(x: Tensor, radius: int) -> Tensor:
    """Each value of the last axis with ``radius`` neighbours a side (ends repeated), ``(..., n, 2 radius + 1)``."""
    index = torch.arange(-radius, x.shape[-1] + radius, device=x.device).clamp(0, x.shape[-1] - 1)
    return x[..., index].unfold(-1, 2 * radius + 1, 1)


def median_along(x: Tensor, dim: int = -1) -> Tensor:
    """The lower median. Torch's own is refused on a GPU under ``use_deterministic_algorithms``, for its indices."""
    return x.median(dim).values if x.device.type == "cpu" else x.sort(dim).values.select(dim, (x.shape[dim] - 1) // 2)


def local_maxima(x: Tensor, radius: int) -> Tensor:
    """True where a value of the last axis is the first greatest within ``radius``."""
    padded = torch.nn.functional.pad(x.detach().reshape(-1, 1, x.shape[-1]), (radius, radius), value=-torch.inf)
    greatest = torch.max_pool1d(padded, [radius], [1]).reshape(*x.shape[:-1], x.shape[-1] + radius + 1)
    return (x > greatest[..., : x.shape[-1]]) & (x >= greatest[..., radius + 1 :])


def runs(mask: Tensor) -> list[tuple[int, int]]:
    """Start and stop of each run of True in a one-dimensional mask."""
    edges = torch.nn.functional.pad(mask.to(torch.int8), (1, 1)).diff().nonzero().flatten().tolist()
    return list(zip(edges[::2], edges[1::2]))


def spans(size: int, most: int) -> list[slice]:
    """Cut ``size`` positions into equal slices of at most ``most``."""
    count = max(-(-size // most), 1)
    return [slice(size * k // count, size * (k + 1) // count) for k in range(count)]


def with_progress(items: Iterable[R], progress: Progress | None) -> Iterator[R]:
    """Yield the items, telling ``progress`` after each."""
    items = list(items)
    for done, item in enumerate(items, 1):
        yield item
        if progress is not None:
            progress(done / len(items))


def sub_progress(progress: Progress | None, start: float, stop: float) -> Progress | None:
    """The progress of one stage, which fills the whole from ``start`` to ``stop``."""
    return progress and (lambda fraction: progress(start + (stop - start) * fraction))
