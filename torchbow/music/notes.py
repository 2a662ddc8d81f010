"""Notes as played and as written."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

_VELOCITY = 80


@dataclass(frozen=True)
class Notes:
    """Each ``(notes,)``: float64 seconds, integer MIDI pitches, and integer velocities from 1 to 127."""

    onsets: Tensor
    offsets: Tensor
    pitches: Tensor
    velocities: Tensor

    @classmethod
    def from_rows(cls, rows: Iterable[Sequence[float]]) -> "Notes":
        """From ``(onset, offset, pitch)`` or ``(onset, offset, pitch, velocity)``, in the order given."""
        table = torch.tensor([(*row, _VELOCITY)[:4] for row in rows], dtype=torch.float64).reshape(-1, 4)
        onsets, offsets, pitches, velocities = table.T.contiguous()
        return cls(onsets, offsets, pitches.round().long(), velocities.round().long())

    def __len__(self) -> int:
        return len(self.onsets)

    def __getitem__(self, index: Tensor | slice) -> "Notes":
        return Notes(self.onsets[index], self.offsets[index], self.pitches[index], self.velocities[index])

    def rows(self) -> list[tuple[float, float, int, int]]:
        return list(zip(*(x.tolist() for x in (self.onsets, self.offsets, self.pitches, self.velocities))))

    def order(self) -> Tensor:
        """The indices that sort the notes by onset and then by pitch."""
        by_pitch = self.pitches.argsort(stable=True)
        return by_pitch[self.onsets[by_pitch].argsort(stable=True)]


@dataclass(frozen=True)
class Score:
    """Written notes, sorted by time and then by pitch.

    Attributes:
        notes: The notes in seconds, at the written tempo.
        beats: Where each begins, in quarter notes from the score's zero.
        end_beats: Where each ends.
        fermatas: The beats at which notes under a fermata end.
    """

    notes: Notes
    beats: Tensor
    end_beats: Tensor
    fermatas: tuple[float, ...] = ()

    @classmethod
    def from_notes(cls, notes: Notes, *, bpm: float = 120.0) -> "Score":
        """Notes in seconds, read as written at one tempo."""
        notes = notes[notes.order()]
        return cls(notes, notes.onsets * bpm / 60, notes.offsets * bpm / 60)

    def __len__(self) -> int:
        return len(self.notes)

    def __getitem__(self, index: Tensor | slice) -> "Score":
        return Score(self.notes[index], self.beats[index], self.end_beats[index], self.fermatas)

    def stretched(self, factor: float) -> "Score":
        """The same beats at a tempo that makes them ``factor`` times as long."""
        return replace(
            self, notes=replace(self.notes, onsets=self.notes.onsets * factor, offsets=self.notes.offsets * factor)
        )


def chord_numbers(onsets: Tensor, within: float = 0.02) -> Tensor:
    """For sorted onsets, the number of the chord that each belongs to."""
    numbers, first = [], -torch.inf
    for onset in onsets.tolist():
        numbers.append(onset - first > within)
        first = onset if numbers[-1] else first
    return torch.tensor(numbers, dtype=torch.long).cumsum(0) - 1


def top_line(notes: Notes) -> Tensor:
    """The index of the highest note of each chord, for notes sorted by onset."""
    chords = chord_numbers(notes.onsets)
    return (chords * 128 + notes.pitches).argsort(stable=True)[chords.bincount().cumsum(0) - 1]
