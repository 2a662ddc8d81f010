"""``pretty_midi.PrettyMIDI`` objects as scores."""

from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import torch

from torchbow.music.channels import WHEEL_CENTRE, WHEEL_SEMITONES, with_bends, without_keyswitches
from torchbow.music.metre import barred
from torchbow.music.notes import Notes, Score
from torchbow.music.parts import chosen_part

if TYPE_CHECKING:
    from pretty_midi import Instrument, PrettyMIDI

AnyScore: TypeAlias = Union[Score, "PrettyMIDI"]
AnyNotes: TypeAlias = Union[Notes, "PrettyMIDI"]
_MINOR = 12  # the first key number of a minor key
_FOREVER = 1e7  # seconds


def is_pretty_midi(value: object) -> bool:
    """Asked without importing the package, which those who hold no such object need not wait for."""
    return any(kind.__name__ == "PrettyMIDI" for kind in type(value).__mro__)


def as_score(score: AnyScore, part: str | int | None = None) -> Score:
    if isinstance(score, Score):
        return score
    if not is_pretty_midi(score):
        raise TypeError(f"need a Score or a PrettyMIDI, not {type(score).__name__}; read a file with io.load_score")
    try:
        return chosen_part(_parts(score), part, "io.load_score(midi, part=...)")
    except ValueError as error:
        raise ValueError(f"the PrettyMIDI {error}") from None


def as_notes(notes: AnyNotes) -> Notes:
    return notes if isinstance(notes, Notes) else as_score(notes, "all").notes


def _parts(midi: "PrettyMIDI") -> list[Score]:
    changes, tempi = midi.get_tempo_changes()
    seconds = np.r_[changes, _FOREVER]
    clock = seconds, np.r_[0, np.cumsum(np.diff(seconds) * tempi / 60)]
    playing = [instrument for instrument in midi.instruments if instrument.notes and not instrument.is_drum]
    metres = {_beat(sign.time, clock): (sign.numerator, sign.denominator) for sign in midi.time_signature_changes}
    keys = {_beat(sign.time, clock): _fifths(sign.key_number) for sign in midi.key_signature_changes}
    return barred([_part(instrument, k + 1, clock) for k, instrument in enumerate(playing)], metres, keys)


def _beat(seconds: float, clock: tuple[np.ndarray, np.ndarray]) -> float:
    return round(float(np.interp(seconds, *clock)), 9)


def _fifths(key_number: int) -> int:
    major = key_number + 3 * (key_number >= _MINOR)
    return (7 * major + 5) % 12 - 5


def _part(instrument: "Instrument", number: int, clock: tuple[np.ndarray, np.ndarray]) -> Score:
    notes = Notes.from_rows((note.start, note.end, note.pitch, note.velocity) for note in instrument.notes)
    beats, ends = (torch.from_numpy(np.interp(x.numpy(), *clock).round(9)) for x in (notes.onsets, notes.offsets))
    score = Score(notes, beats, ends, name=instrument.name.strip() or f"track {number}")
    moves = sorted(instrument.pitch_bends, key=lambda bend: bend.time)
    wheel = [(bend.time, WHEEL_SEMITONES * bend.pitch / WHEEL_CENTRE) for bend in moves]
    return with_bends(without_keyswitches(score, instrument.program), wheel)
