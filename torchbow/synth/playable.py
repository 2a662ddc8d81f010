"""What every kind of fit shares: a clock, stretching, and rendering in chunks."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

from torch import Tensor

from torchbow._tensors import Progress, reporting, spans
from torchbow.features.frames import evenly_timed

_LONGEST = 500_000_000  # samples: three hours at 44.1 kHz
_MOST_SEMITONES, _MOST_STRETCH = 48, 100
_CHUNK = 2000  # frames


def check_edit(*, semitones: float = 0.0, factor: float = 1.0) -> None:
    """Refuse a transposition or stretch that no instrument could follow."""
    if not abs(semitones) <= _MOST_SEMITONES:
        raise ValueError(f"cannot transpose by {semitones} semitones: stay within {_MOST_SEMITONES}")
    if not 1 / _MOST_STRETCH <= factor <= _MOST_STRETCH:
        raise ValueError(
            f"cannot stretch by {factor}: the factor must lie between {1 / _MOST_STRETCH} and {_MOST_STRETCH}"
        )


class Playable:
    """Base of the fits. Frame ``k`` of their controls belongs to the time ``k / frame_rate``."""

    frame_rate: float
    sample_rate: int
    length: int

    @property
    def _f0_hz(self) -> Tensor:
        raise NotImplementedError

    @property
    def duration(self) -> float:
        return self.length / self.sample_rate

    @property
    def times(self) -> Tensor:
        """The time of each frame in seconds."""
        return evenly_timed(0, len(self._f0_hz), 1, self.frame_rate, self._f0_hz.device)

    def stretched(self, factor: float) -> Self:
        """``factor`` times as long, at the same pitch. Vibrato in the pitch slows down with the rest."""
        check_edit(factor=factor)
        return replace(self, frame_rate=self.frame_rate / factor, length=max(round(self.length * factor), 1))  # type: ignore[type-var]

    def _check_clock(self) -> None:
        if min(self.frame_rate, self.sample_rate, self.length, len(self._f0_hz)) <= 0:
            raise ValueError("a fit needs a positive frame rate, sample rate, length and number of frames")

    def _in_chunks(
        self, play: Callable[[Tensor], Tensor], rate: int, hop: int, lead: int, progress: Progress | None
    ) -> Tensor:
        """The sound from time 0. ``play`` turns consecutive frame times, from ``lead`` frames before 0, into audio."""
        length = math.ceil(self.duration * rate - 1e-6)
        if length > _LONGEST:
            limit = f"the limit of {_LONGEST / rate / 60:.0f} at {rate} Hz"
            raise ValueError(f"would last {self.duration / 60:.0f} minutes, over {limit}; render a shorter part")
        frames = lead + math.ceil(length / hop) + 1
        audio = self._f0_hz.new_empty(frames * hop)
        for span in reporting(spans(frames, _CHUNK), progress):
            times = evenly_timed(span.start - lead, span.stop - lead, hop, rate, audio.device)
            audio[span.start * hop : span.stop * hop] = play(times)
        return audio[(lead + 1) * hop :][:length]  # a frame is reached at the end of its hop
