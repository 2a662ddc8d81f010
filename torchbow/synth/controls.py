"""What a player does, in terms that suit any instrument."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import as_floating, squeeze_hint

FRAME_RATE = 100
"""Of the controls that are made from a score or a recording."""
OFF_DB = -120.0
"""The level at which a sound, or a part of one, cannot be heard."""
PITCHLESS_DB = 60.0
"""A ``noisiness`` at which no tone is left."""


class InstrumentControls(NamedTuple):
    """What the player of an :class:`Instrument` does, each ``(..., frames)``. Zero is the instrument's usual sound.

    Attributes:
        f0_hz: Pitch. NaN is a rest.
        level_db: RMS level of the sound before the room. No other control changes it.
        brightness: dB that each octave of harmonics gains over the one below.
        noisiness: dB that the noise gains over the tone. At 60, only noise is left.
        attack: From 0 to 1, how much of the scrape of a note's start is heard.
        warmth: dB that the fundamental gains over the other harmonics.
        hollowness: dB that the odd harmonics gain over the even ones.
        hiss: dB that each octave of noise gains over the one below.

    Example:
        >>> import torch
        >>> from torchbow import synth
        >>> synth.InstrumentControls.of(torch.full((3,), 440.0), -20.0, hiss=1.0).hiss.tolist()
        [1.0, 1.0, 1.0]
    """

    f0_hz: Tensor
    level_db: Tensor
    brightness: Tensor
    noisiness: Tensor
    attack: Tensor
    warmth: Tensor
    hollowness: Tensor
    hiss: Tensor

    @classmethod
    def of(cls, f0_hz: Tensor, level_db: Tensor | float, **timbre: Tensor | float | None) -> "InstrumentControls":
        """Controls of one shape, with zero for each that is left out."""
        f0_hz = as_floating(f0_hz)
        given = dict.fromkeys(cls._fields[2:]) | timbre | {"level_db": level_db}
        return cls(f0_hz, **{name: _shaped_like(f0_hz, name, value) for name, value in given.items()})

    @property
    def voicing(self) -> Tensor:
        return (self.noisiness < PITCHLESS_DB / 2).to(self.f0_hz.dtype)

    def over_frames(self, change: Callable[[Tensor], Tensor]) -> "InstrumentControls":
        """Apply ``change`` to each control, with the frames as its first axis."""
        return InstrumentControls(*(change(control.movedim(-1, 0)).movedim(0, -1) for control in self))


def _shaped_like(f0_hz: Tensor, name: str, value: Tensor | float | None) -> Tensor:
    if not isinstance(value, Tensor):
        return torch.full_like(f0_hz, value or 0.0)
    if value.ndim > f0_hz.ndim or any(n not in (1, m) for n, m in zip(value.shape[::-1], f0_hz.shape[::-1])):
        problem = f"{name} is {tuple(value.shape)}, which does not fit (..., frames) = {tuple(f0_hz.shape)}"
        raise ValueError(problem + (squeeze_hint(name, value) or squeeze_hint("f0_hz", f0_hz)))
    return value.to(f0_hz.dtype).expand_as(f0_hz)
