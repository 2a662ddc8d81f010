"""A performance as the loudness models take it."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.devices import to_float64
from torchbow._internal.tensors import in_use
from torchbow.expression.dynamics.model import check_performance
from torchbow.ops.bridge import flatten_batch


class Frames(NamedTuple):
    """Float64 values with one batch axis. Loudness and timbre are zero in the rests.

    Attributes:
        entering: Whether the step from each frame to the next enters a note.
        pitches: The MIDI number that sounds in each frame, if that is known.
    """

    loudness: Tensor
    timbre: Tensor
    sounding: Tensor
    entering: Tensor
    pitches: Tensor | None
    lengths: Tensor | None

    def mean(self, values: Tensor) -> Tensor:
        """Over the frames that sound, ``(B, 1)``."""
        return (values * self.sounding).sum(1, keepdim=True) / self.sounding.sum(1, keepdim=True).clamp(min=1)

    def pooled(self, values: Tensor, groups: Tensor, count: int) -> Tensor:
        """For each frame, the sum over the sounding frames of its group, of which there are ``count``."""
        sums = values.new_zeros(len(values), count).scatter_add(1, groups, values * self.sounding)
        return sums.gather(1, groups)

    def vector(self, size: int, entries: Mapping[int, Tensor | float]) -> Tensor:
        """``(B, T, size)`` from those of its entries that are not zero."""
        zero = torch.zeros_like(self.loudness)
        return torch.stack([zero + entries[k] if k in entries else zero for k in range(size)], -1)

    def matrix(self, size: int, entries: dict[tuple[int, int], Tensor | float]) -> Tensor:
        flat = {size * row + column: value for (row, column), value in entries.items()}
        return self.vector(size * size, flat).unflatten(-1, (size, size))

    def first(self) -> "Frames":
        """One frame, from which to build what does not change."""
        return self._replace(loudness=self.loudness[:, :1])


def make_frames(
    loudness: Tensor,
    timbre: Tensor,
    sounding: Tensor | None,
    onsets: Tensor | None,
    pitches: Tensor | None = None,
    lengths: Tensor | None = None,
) -> Frames:
    check_performance(loudness, timbre)
    loudness, timbre = to_float64(loudness), to_float64(timbre)
    inside, device = in_use(loudness, lengths), loudness.device
    sounding = inside if sounding is None else inside & sounding.to(device)
    onsets = torch.zeros_like(inside) if onsets is None else inside & onsets.to(device)
    keys = torch.zeros_like(inside) if pitches is None else pitches.to(device).nan_to_num().round().clamp(0, 127)
    _, (loudness, timbre, sounding, onsets, keys, inside) = flatten_batch(
        (loudness, 1), (timbre, 2), (sounding, 1), (onsets, 1), (keys.long(), 1), (inside, 1)
    )
    return Frames(
        loudness=loudness.where(sounding, 0),
        timbre=timbre.where(sounding[..., None], 0),
        sounding=sounding,
        entering=torch.nn.functional.pad(onsets[:, 1:], (0, 1)),
        pitches=None if pitches is None else keys,
        lengths=None if lengths is None else inside.sum(1),
    )
