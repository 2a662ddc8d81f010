"""Notes as a player meets them, one after another on each string, and the context that each is played in."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.tensors import windows
from torchbow.expression.notes.partials import Cells
from torchbow.music.notes import Score
from torchbow.synth.controls import FRAME_RATE

CONTEXT_FEATURES = 18
SHORTEST_FRAMES = 3

_TOUCHING = 0.03  # seconds between two written notes that a slur still joins
_USUAL_FRAMES, _LONGEST_FRAMES = 25, 150  # beyond the longest, notes are played alike
_LEAP, _WIDE = 4.0, 12.0  # semitones
_WIDEST_SLIDE = 7  # semitones
_NEIGHBOURS = 4  # notes to either side that make a note's surroundings


class Strokes(NamedTuple):
    """Each ``(strokes,)``, sorted by string and then by time. Those of one string do not overlap.

    Attributes:
        starts: The first frame.
        stops: The frame after the last.
        pitches: MIDI numbers.
        strings: 0 or 1.
        sources: The index of its note.
        slurs: 1 if it is slurred from the stroke before, -1 if it has a bow of its own, and 0 if that is not known.
        stresses: 1 on a bar's first beat, 0.5 on another beat, -0.5 between beats, and 0 if that is not known.
    """

    starts: Tensor
    stops: Tensor
    pitches: Tensor
    strings: Tensor
    sources: Tensor
    slurs: Tensor
    stresses: Tensor

    @property
    def lengths(self) -> Tensor:
        return self.stops - self.starts

    @property
    def cells(self) -> Cells:
        return Cells.of(self.starts, self.stops)

    @property
    def ages(self) -> Tensor:
        """Each cell's frames since its stroke began."""
        owners, frames = self.cells
        return frames - self.starts[owners]

    @property
    def joined(self) -> Tensor:
        """Whether each follows the stroke before without a rest."""
        return (self.strings == self.strings.roll(1)) & (self.starts == self.stops.roll(1))

    @property
    def doubled(self) -> Tensor:
        """Whether the other string sounds in the middle of each."""
        return self.cells.frames.bincount()[(self.starts + self.stops) // 2] > 1

    @property
    def may_slide(self) -> Tensor:
        """Whether the step to each is one that a finger slides, with time to do so."""
        steps, time = self.intervals.abs(), self.lengths.minimum(self.lengths.roll(1))
        return (steps > 1) & (steps <= _WIDEST_SLIDE) & (time >= _USUAL_FRAMES) & ~self.doubled

    @property
    def intervals(self) -> Tensor:
        """Semitones from the stroke before, or 0 after a rest."""
        return (self.pitches - self.pitches.roll(1)) * self.joined

    def closed_up(self, most: int) -> "Strokes":
        """A gap of up to so many frames becomes the release of the stroke before it."""
        gaps = self.starts.roll(-1) - self.stops
        closed = (gaps > 0) & (gaps <= most) & (self.strings.roll(-1) == self.strings)
        return self._replace(stops=self.stops + gaps * closed)


def strokes_of(rows: Sequence[tuple[float, float, int, int]], pitches: Tensor) -> Strokes:
    """From rows of onset, offset, string and the index of the note, which has one of ``pitches``."""
    table = torch.tensor(sorted(rows, key=lambda row: (row[2], row[0])), dtype=torch.float64).reshape(-1, 4)
    starts, stops = (table[:, :2] * FRAME_RATE).round().long().T
    strings, sources = table[:, 2:].long().T
    stops = stops.maximum(starts + SHORTEST_FRAMES)
    followed = (strings.roll(-1) == strings) & (torch.arange(len(rows)) < len(rows) - 1)
    stops = stops.minimum(starts.roll(-1)).where(followed, stops)
    unknown = torch.zeros(len(rows))
    strokes = Strokes(starts, stops, pitches[sources], strings, sources, unknown, unknown)
    return Strokes(*(column[stops > starts] for column in strokes))


def as_written(strokes: Strokes, score: Score) -> Strokes:
    """With its slurs and stresses. In print a slur says what is legato. In MIDI, notes that overlap are."""
    own, before = strokes.sources, strokes.sources.roll(1)
    gaps, moves = score.notes.onsets[own] - score.notes.offsets[before], strokes.intervals != 0
    if not (score.engraved and score.is_notated and score.notation):
        return strokes._replace(slurs=(moves & (gaps < -1 / FRAME_RATE)).float())
    slurs, beats = score.notation.slurs, score.notation.beats_in_bar[own]
    slurred = (slurs[own] == slurs[before]) & (slurs[own] >= 0) & (gaps < _TOUCHING) & moves
    stresses = (beats == 1) / 2 + ((beats - beats.round()).abs() < 1e-3) - 0.5
    return strokes._replace(slurs=2 * slurred.float() - 1, stresses=stresses.float())


def context_of(strokes: Strokes) -> Tensor:
    """``(strokes, CONTEXT_FEATURES)``, each near zero and within a few units. Pitches count from their neighbours'."""
    joined, intervals, pitches = strokes.joined.float(), strokes.intervals.float(), strokes.pitches.float()
    length = (strokes.lengths.clamp(max=_LONGEST_FRAMES) / _USUAL_FRAMES).log()
    pace = windows(length, _NEIGHBOURS).mean(-1)
    height = ((pitches - windows(pitches, 2 * _NEIGHBOURS).mean(-1)) / _WIDE).tanh()
    register = ((pitches - pitches.median()) / _WIDE).tanh()
    arriving = torch.stack(
        [joined, (intervals / _LEAP).tanh(), (intervals.abs() / _WIDE).tanh(), strokes.slurs * joined]
    )
    repeated = joined * (intervals == 0)
    around = (length.roll(1) - length) * joined, (length.roll(-1) - length) * joined.roll(-1)
    own = length, pace, height, register, strokes.stresses, strokes.strings.float(), strokes.doubled.float(), repeated
    return torch.stack([*own, *around, *arriving, *arriving.roll(-1, 1)], -1)
