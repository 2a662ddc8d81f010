"""Notes as played and as written."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchbow.music.notation import Bar, Dynamic, Notation, letters_in_key, likely_key, note_name

if TYPE_CHECKING:
    from pretty_midi import PrettyMIDI

SUSTAIN, SOSTENUTO = 64, 66  # the pedals' MIDI controllers
NO_BEND = torch.zeros(0, 2, dtype=torch.float64)
TERM_RANGES = {
    "level": (-120.0, 6.0),
    "attack": (0.0, 60.0),
    "release": (0.0, 60.0),
    "intonation": (-200.0, 200.0),
    "vibrato_rate": (0.0, 20.0),
    "vibrato_depth": (0.0, 300.0),
    "brightness": (-20.0, 20.0),
}
_VELOCITY = 80
_TICKS_A_BEAT = 960

PedalMoves = tuple[tuple[float, float], ...]
"""Of a pedal: seconds, and a position from 0 to 127."""


@dataclass(frozen=True)
class Notes:
    """Notes in seconds.

    Attributes:
        onsets: In seconds, float64, ``(notes,)`` like the others.
        offsets: Likewise.
        pitches: Integer MIDI numbers.
        velocities: Integers from 1 to 127.

    Example:
        >>> from torchbow import music
        >>> music.Notes.from_rows([(0, 0.5, 60), (0.5, 1, 64, 100)]).rows()
        [(0.0, 0.5, 60, 80), (0.5, 1.0, 64, 100)]
    """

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
        """As plain numbers.

        Returns:
            ``(onset, offset, pitch, velocity)`` for each note.
        """
        return list(zip(*(x.tolist() for x in (self.onsets, self.offsets, self.pitches, self.velocities))))

    def order(self) -> Tensor:
        """The indices that sort the notes by onset and then by pitch."""
        by_pitch = self.pitches.argsort(stable=True)
        return by_pitch[self.onsets[by_pitch].argsort(stable=True)]

    def to_pretty_midi(self, *, program: int = 0, pedal: Tensor | None = None) -> "PrettyMIDI":
        """One instrument of a General MIDI ``program``, with rows of seconds and sustain pedal position."""
        import pretty_midi

        instrument = pretty_midi.Instrument(program)
        instrument.notes = [
            pretty_midi.Note(velocity, pitch, onset, offset)
            for onset, offset, pitch, velocity in self.rows()
            if offset >= onset  # an alignment has NaN for a note that was left out
        ]
        moves = [] if pedal is None else pedal.tolist()
        instrument.control_changes = [pretty_midi.ControlChange(SUSTAIN, round(value), time) for time, value in moves]
        midi = pretty_midi.PrettyMIDI(resolution=_TICKS_A_BEAT)
        midi.instruments.append(instrument)
        return midi


@dataclass(frozen=True)
class Score:
    """Written notes, sorted by time and then by pitch.

    Attributes:
        notes: The notes in seconds, at the written tempo.
        beats: Where each begins, in quarter notes from the score's zero.
        end_beats: Where each ends.
        fermatas: The beats at which notes under a fermata end.
        name: The part's name.
        notation: Each note's bar, spelling, marks and slur. Every score that is read from a file has it.
        bars: The bars in the order of playing, which all parts share.
        dynamics: The written dynamics and hairpins, which the notes' velocities follow.
        others: The parts that were not chosen, on the same clock.
        bends: For each note, rows of a fraction of its length and the semitones that hold from there; or none at all.
        pedal: The part's sustain pedal, as pairs of seconds and a position from 0 to 127.
        program: Its General MIDI program, from 0, if the file names one.
        terms: How each note is to be played: see :meth:`with_terms`.
        controllers: Rows as in ``bends``, of a ``"gain_db"``, a ``"modulation"`` from 0 to 1, or a ``"brightness"``.
        unplayed: The marks that were read, but that no instrument here can play.
        engraved: True for MusicXML, whose times are the player's to bend. Those of MIDI and CSV are meant exactly.
        sostenuto: The middle pedal, as ``pedal``.

    Example:
        >>> from torchbow import music
        >>> score = music.Score.from_notes(music.Notes.from_rows([(0, 1, 62), (1, 2, 66)]), bpm=60)
        >>> score.beats.tolist(), score.note_names()
        ([0.0, 1.0], ['D4', 'F♯4'])
    """

    notes: Notes
    beats: Tensor
    end_beats: Tensor
    fermatas: tuple[float, ...] = ()
    name: str = ""
    notation: Notation | None = field(default=None, repr=False)
    bars: tuple[Bar, ...] = field(default=(), repr=False)
    dynamics: tuple[Dynamic, ...] = field(default=(), repr=False)
    others: tuple["Score", ...] = field(default=(), repr=False)
    bends: tuple[Tensor, ...] = field(default=(), repr=False)
    pedal: PedalMoves = field(default=(), repr=False)
    program: int | None = None
    terms: Mapping[str, Tensor] = field(default_factory=dict, repr=False)
    controllers: Mapping[str, tuple[Tensor, ...]] = field(default_factory=dict, repr=False)
    unplayed: tuple[str, ...] = field(default=(), repr=False)
    engraved: bool = field(default=False, repr=False)
    sostenuto: PedalMoves = field(default=(), repr=False)

    @classmethod
    def from_notes(cls, notes: Notes, *, bpm: float = 120.0) -> "Score":
        """Notes in seconds, read as written at one tempo."""
        notes = notes[notes.order()]
        return cls(notes, notes.onsets * bpm / 60, notes.offsets * bpm / 60)

    def __len__(self) -> int:
        return len(self.notes)

    def __getitem__(self, index: Tensor | slice) -> "Score":
        def chosen(curves: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            rows = torch.arange(len(self))[index].reshape(-1).tolist() if len(curves) == len(self) else []
            return tuple(curves[k] for k in rows)

        return replace(
            self,
            notes=self.notes[index],
            beats=self.beats[index],
            end_beats=self.end_beats[index],
            notation=self.notation[index] if self.is_notated and self.notation else None,
            bends=chosen(self.bends),
            terms={name: values[index] for name, values in self.terms.items() if len(values) == len(self)},
            controllers={name: chosen(curves) for name, curves in self.controllers.items() if len(curves) == len(self)},
        )

    def with_terms(self, **terms: Tensor | Sequence[float] | float) -> "Score":
        """Say how notes are to be played, in the terms that ``analyze`` reports.

        Args:
            **terms: One value, or one for each note, where NaN leaves the choice to the player. They are ``level`` (RMS
                in dB), ``attack`` and ``release`` (seconds), ``intonation`` (cents), ``vibrato_rate`` (Hz),
                ``vibrato_depth`` (cents to either side) and ``brightness`` (dB an octave).

        Returns:
            A new score. Gradients flow back to the tensors that were given.

        Example:
            >>> from torchbow import music
            >>> score = music.Score.from_notes(music.Notes.from_rows([(0, 1, 69), (1, 2, 71)]))
            >>> score.with_terms(vibrato_depth=[0, 30]).terms["vibrato_depth"].tolist()
            [0.0, 30.0]
        """
        checked = {}
        for name, given in terms.items():
            if name not in TERM_RANGES:
                raise ValueError(f"no term {name!r}: choose from {', '.join(TERM_RANGES)}")
            values, (lowest, highest) = torch.as_tensor(given).cpu() * 1.0, TERM_RANGES[name]
            if values.shape not in ((), (len(self),)):
                raise ValueError(
                    f"{name} is {tuple(values.shape)}: give one value, or one for each of {len(self)} notes"
                )
            if ((values < lowest) | (values > highest)).any():
                raise ValueError(f"{name} must lie between {lowest:g} and {highest:g}")
            checked[name] = values.expand(len(self))
        return replace(self, terms={**self.terms, **checked})

    @property
    def is_notated(self) -> bool:
        """False if it was built from bare notes, or if its notes were replaced by more or fewer."""
        return self.notation is not None and len(self.notation.bars) == len(self)

    def note_names(self) -> list[str]:
        """Such as ``"G♯4"``: as written, at sounding pitch, or else as in the likeliest key."""
        pitches = self.notes.pitches
        written = self.notation if self.is_notated else None
        letters = written.letters if written else letters_in_key(pitches, likely_key(pitches))
        return list(map(note_name, pitches.tolist(), letters.tolist()))

    def stretched(self, factor: float) -> "Score":
        """The same beats at a tempo that makes them ``factor`` times as long."""
        notes = replace(self.notes, onsets=self.notes.onsets * factor, offsets=self.notes.offsets * factor)
        pedal, sostenuto = (tuple((time * factor, x) for time, x in moves) for moves in (self.pedal, self.sostenuto))
        others = tuple(other.stretched(factor) for other in self.others)
        return replace(self, notes=notes, pedal=pedal, sostenuto=sostenuto, others=others)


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
