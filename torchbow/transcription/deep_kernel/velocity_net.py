"""How hard a key was struck, from a close look at the attack of each likely note."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.precision import Layer, full_precision
from torchbow.features.constant_q import BINS_PER_OCTAVE
from torchbow.features.keywise import BINS_PER_SEMITONE
from torchbow.music.rolls import KEYS

VELOCITY_REACH = 2
"""Frames to either side at which it reads the rolls. Its view of the spectrum lies within the network's."""

_FRAMES = -5, -3, -2, -1, 0, 1, 2, 3  # around the onset; later ones say more about the piano than about the stroke
_HARMONICS = 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12
_BETWEEN = 1 / 2, 2 ** (-1 / 12), 2 ** (1 / 12), 3 / 2, 5 / 2, 7 / 2  # where only the hammer and other notes sound
_OFFSETS = [round(BINS_PER_OCTAVE * math.log2(ratio)) for ratio in (*_HARMONICS, *_BETWEEN)]
_BANDS = 16  # half an octave each
_INTERVAL = 36  # semitones to either side within which other notes are seen
_REGISTERS = 8
_USUAL_LEVEL, _USUAL_STEP = 1.1, 1 / 3  # of compressed amplitudes, and of their change between two frames
_STRUCK_KEYS = 11  # in one frame: ten fingers, and the first key that is not struck
_LIKELY = 0.2  # the probability of an onset nearby, from which the answer counts in full
_SHARE = 0.65  # of the answer against the GP's, whose errors are other ones; the best on ENSTDkAm


class Attacks(NamedTuple):
    """What is seen of some keys in each frame. Each field begins with ``(batch, frames, keys)``.

    Attributes:
        partials: The levels on and between the key's harmonics, ``(..., moments, partials, resolutions)``.
        bands: The floor and the mean of each band, which show the hammer's thump, ``(..., moments, bands, 2)``.
        others: Which keys are struck with it, just before or after it, or sound already, ``(..., 3, intervals)``.
        height: The key, from 0 to 1.
    """

    partials: Tensor
    bands: Tensor
    others: Tensor
    height: Tensor


class VelocityNet(Layer):
    """A second opinion on velocity, for the few keys of each frame that are likeliest to be struck.

    Args:
        width: Hidden features.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        levels = len(_FRAMES) * 2 * (len(_OFFSETS) + _BANDS)
        self.embed = nn.Linear(levels + 3 * (2 * _INTERVAL + 1) + _REGISTERS, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.GELU(), nn.Linear(width, width), nn.GELU(), nn.Linear(width, width)) for _ in range(2)
        )
        self.out = nn.Linear(width, 1)

    @full_precision
    def forward(self, levels: Tensor, latents: Tensor) -> Tensor:
        """The logits of frame and onset and the latent velocity, ``(batch, frames, 88, 3)``, with the last revised.

        ``levels`` are compressed spectra, ``(batch, frames, bins, 2)``.
        """
        frame, onset, velocity = latents.unbind(-1)
        struck = onset.sigmoid()
        nearby, keys = struck_keys(struck)
        opinion = self.velocity(attacks(levels, frame.sigmoid(), struck, keys)).to(velocity.dtype)
        # The share fades out before a key drops from the likeliest, so that no velocity jumps.
        share = _SHARE * ((nearby - nearby[..., -1:]) / _LIKELY).clamp(max=1)
        change = share * (opinion - velocity.gather(-1, keys))
        return torch.stack([frame, onset, velocity.scatter_add(-1, keys, change)], -1)

    def velocity(self, seen: Attacks) -> Tensor:
        centres = torch.arange(_REGISTERS, device=seen.height.device)
        distances = (_REGISTERS - 1) * seen.height[..., None] - centres
        registers = 2 * torch.exp(-distances.square() / 2)
        inputs = [_changes(seen.partials), _changes(seen.bands), seen.others.flatten(-2), registers]
        hidden = self.embed(torch.cat(inputs, -1).to(self.embed.weight.dtype))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.out(hidden)[..., 0]


def struck_keys(onset: Tensor) -> tuple[Tensor, Tensor]:
    """For each frame, the highest probabilities of an onset in it or beside it, and their keys."""
    nearby, keys = _moments(onset, (-1, 0, 1)).amax(2).topk(_STRUCK_KEYS)
    return nearby, keys


def attacks(levels: Tensor, frame: Tensor, onset: Tensor, keys: Tensor) -> Attacks:
    """What is seen of ``keys``, which are ``(batch, frames, some)``."""
    # The highest of three bins forgives the tuning, and a stiff string's stretched partials.
    padded = nn.functional.pad(levels, (0, 0, 1 - min(_OFFSETS), max(_OFFSETS) + 1))
    peaks = padded[:, :, :-2].maximum(padded[:, :, 1:-1]).maximum(padded[:, :, 2:])
    bins = BINS_PER_SEMITONE * keys[..., None] + torch.tensor(_OFFSETS, device=keys.device) - min(_OFFSETS)
    partials = torch.cat([_picked(_moments(peaks, (step,)), bins) for step in _FRAMES], 3)

    in_bands = levels[..., -1].unflatten(-1, (_BANDS, -1))
    bands = _moments(torch.stack([in_bands.amin(-1), in_bands.mean(-1)], -1), _FRAMES)
    bands = bands[:, :, None].expand(-1, -1, keys.shape[-1], -1, -1, -1)

    around = _moments(onset, (-VELOCITY_REACH, VELOCITY_REACH)).amax(2)
    rolls = torch.stack([onset, around, _moments(frame, (-VELOCITY_REACH,))[:, :, 0]], 2)
    rolls = nn.functional.pad(rolls, (_INTERVAL, _INTERVAL))
    neighbours = keys[..., None] + torch.arange(2 * _INTERVAL + 1, device=keys.device)
    others = _picked(rolls[..., None], neighbours)[..., 0]
    return Attacks(partials, bands, others, keys.to(levels.dtype) / KEYS)


def _moments(table: Tensor, steps: tuple[int, ...]) -> Tensor:
    """``(batch, frames, ...)`` to ``(batch, frames, steps, ...)``. The ends repeat."""
    frames = torch.arange(table.shape[1], device=table.device)
    wanted = frames[:, None] + torch.tensor(steps, device=table.device)
    return table[:, wanted.clamp(min=0).minimum(frames[-1])]


def _picked(table: Tensor, places: Tensor) -> Tensor:
    """From ``(batch, frames, rows, places, channels)``, those at each key's ``places``, with the keys before rows."""
    index = places.flatten(2)[:, :, None, :, None].expand(-1, -1, table.shape[2], -1, table.shape[4])
    return table.gather(3, index).unflatten(3, places.shape[2:]).transpose(2, 3)


def _changes(levels: Tensor) -> Tensor:
    """Each moment's rise and one level, which are far less alike than the levels of the moments."""
    rises = (levels[..., 1:, :, :] - levels[..., :-1, :, :]) / _USUAL_STEP
    return torch.cat([rises, levels[..., -2:-1, :, :] - _USUAL_LEVEL], -3).flatten(-3)
