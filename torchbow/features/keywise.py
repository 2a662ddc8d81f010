"""A small network that looks at every pitch through the same weights, from a log-frequency spectrum."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

BINS_PER_SEMITONE = 3

_PARTIALS = (1 / 4, 1 / 3, 1 / 2, 2 / 3, 2 ** (-1 / 12), 1, 2 ** (1 / 12), 3 / 2, 2, 5 / 2, 3, 4, 5, 6, 7, 8)
_KEYS_AT_ONCE = 11  # whose partials are picked, so that they stay in the cache
SPEAKERS = 8  # features that the keys pass to one another


def compressed(amplitudes: Tensor) -> Tensor:
    """``log1p``, in a seventh of the time that torch's own takes on a CPU. The smallest values lose their digits."""
    return (amplitudes + 1).log()


def largest(x: Tensor, axis: int) -> Tensor:
    """``amax``, whose own gradient is NaN under inductor in half precision, where no value may equal the maximum."""
    return x.max(axis).values if x.requires_grad else x.amax(axis)


class KeywiseBlock(nn.Module):
    """A residual step over time; with ``listens``, also over the other keys, by interval and as a whole."""

    def __init__(self, keys: int, width: int, dilation: int, listens: bool, padded: bool, causal: bool) -> None:
        super().__init__()
        self.dilation, self.listens, self.padded = dilation, listens, padded
        self.causal = causal
        self.over_time = nn.Linear(3 * width, width)
        self.out = nn.Linear(width, width, bias=False)
        if listens:
            self.by_interval = nn.Parameter(torch.randn(SPEAKERS, 2 * keys - 1) * 0.03)
            self.over_keys = nn.Linear(2 * SPEAKERS, width, bias=False)

    def between_keys(self) -> Tensor:
        """The weight from each key to each, ``(speakers, keys, keys)``, which depends on their interval alone."""
        keys = (self.by_interval.shape[-1] + 1) // 2
        # Rows that are read one shorter than they were written each begin one place further on.
        rows = self.by_interval.flip(-1).repeat(1, keys + 1)[:, keys - 1 :]
        return rows[:, : keys * (2 * keys - 2)].unflatten(-1, (keys, 2 * keys - 2))[..., :keys].contiguous()

    def forward(self, x: Tensor) -> Tensor:
        taps = self.over_time.weight.unflatten(1, (3, 1, -1)).permute(0, 3, 1, 2)
        reach = (self.dilation * self.padded, 0)
        hidden = nn.functional.conv2d(x.permute(0, 3, 1, 2), taps, self.over_time.bias, 1, reach, (self.dilation, 1))
        hidden = hidden.permute(0, 2, 3, 1)
        if not self.padded:
            x = x[:, 2 * self.dilation :] if self.causal else x[:, self.dilation : -self.dilation]
        if self.listens:
            spoken = x[..., : 2 * SPEAKERS].flatten(0, 1).permute(2, 0, 1).contiguous()
            related = spoken[:SPEAKERS].relu() @ self.between_keys()
            loudest = largest(spoken[SPEAKERS:], -1)[..., None].expand_as(related)
            hidden = self.over_keys(torch.cat([related, loudest]).flatten(1).T).view(hidden.shape).add_(hidden)
        return self.out(hidden.relu_()).to(x.dtype).add_(x)  # in place: fresh memory costs more than the sum


class KeywiseNet(nn.Module):
    """Spectra ``(batch, frames, bins, channels)`` to features ``(batch, frames, keys, width)``.

    Each key sees the bins at its harmonics and subharmonics, so what is learned on one serves all.

    Args:
        keys: Number of semitones to describe.
        first_bin: The bin of the lowest key's fundamental.
        channels: Spectra a frame.
        width: Features a key.
        dilations: Frames between the taps of each block. Their sum is the network's reach in time.
        padded: If not, each block drops the frames for which it lacks a tap.
        causal: How many of the first blocks, if not padded, look only back.
    """

    partials: Tensor

    def __init__(
        self,
        *,
        keys: int,
        first_bin: int,
        channels: int,
        width: int,
        dilations: Sequence[int],
        padded: bool = True,
        causal: int = 0,
    ) -> None:
        super().__init__()
        offsets = [
            round(12 * BINS_PER_SEMITONE * math.log2(ratio)) + side for ratio in _PARTIALS for side in (-1, 0, 1)
        ]
        fundamentals = first_bin + BINS_PER_SEMITONE * torch.arange(keys)
        self.register_buffer("partials", fundamentals[:, None] + torch.tensor(offsets), persistent=False)
        self.reach = sum(dilations)
        self.embed = nn.Linear(channels * len(offsets), width, bias=False)
        self.register_slope = nn.Parameter(torch.zeros(2, width))
        self.blocks = nn.Sequential(
            *(KeywiseBlock(keys, width, d, k % 2 == 1, padded, k < causal) for k, d in enumerate(dilations))
        )

    def forward(self, spectra: Tensor, context: Tensor | None = None) -> Tensor:
        """``context``, ``(batch, frames, width)``, is added to every key's first features."""
        return self.blocks(self.embedded(spectra, context))

    def embedded(self, spectra: Tensor, context: Tensor | None = None) -> Tensor:
        """Each frame's features before the blocks."""
        # With the bins first, picking the partials copies whole rows. A row of zeros stands in beyond the ends.
        rows = nn.functional.pad(spectra.flatten(0, 1).permute(1, 2, 0), (0, 0, 0, 0, 1, 1)).contiguous()
        places = (self.partials + 1).clamp(0, len(rows) - 1)
        by_key = [self._embedded_keys(rows, some) for some in places.split(_KEYS_AT_ONCE)]
        x = torch.cat(by_key, 1).unflatten(0, spectra.shape[:2])
        x = x.add_(self.register_offsets().to(x.dtype))
        return (x if context is None else x + context[..., None, :]).relu_()

    def _embedded_keys(self, rows: Tensor, places: Tensor) -> Tensor:
        """From ``(bins, channels, frames)`` and some keys' bins to ``(frames, keys, width)``."""
        picked = rows.index_select(0, places.flatten()).view(len(places), self.embed.in_features, rows.shape[-1])
        return (picked.mT @ self.embed.weight.T.expand(len(places), -1, -1)).transpose(0, 1)

    def register_offsets(self) -> Tensor:
        """What tells each key how high it lies, ``(keys, width)``."""
        offset, slope = self.register_slope
        height = torch.linspace(-1, 1, len(self.partials), dtype=slope.dtype, device=slope.device)
        return offset + height[:, None] * slope
