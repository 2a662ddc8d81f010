"""``pretty_midi.PrettyMIDI`` objects as scores."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import torch

from torchbow.music.controllers import BEND_RANGE, MEMBER_SEMITONES, MPE_ZONE, WHEEL, Move, setting, steered
from torchbow.music.keyswitches import without_keyswitches
from torchbow.music.metre import barred
from torchbow.music.notes import Notes, Score
from torchbow.music.parts import chosen_part, merged

if TYPE_CHECKING:
    from pretty_midi import Instrument, PrettyMIDI

AnyScore: TypeAlias = Union[Score, "PrettyMIDI"]
AnyNotes: TypeAlias = Union[Notes, "PrettyMIDI"]
_MINOR = 12  # the first key number of a minor key
_FOREVER = 1e7  # seconds
_FEWEST_MEMBERS = 4  # instruments that are alike and bent, from which they look like MPE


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


def as_parts(score: AnyScore) -> list[Score]:
    """A part and its others, each with the rest as its own."""
    first = as_score(score, 1)
    parts = [replace(first, others=()), *first.others]
    return [replace(part, others=tuple(other for other in parts if other is not part)) for part in parts]


def as_notes(notes: AnyNotes) -> Notes:
    return notes if isinstance(notes, Notes) else as_score(notes, "all").notes


def _parts(midi: "PrettyMIDI") -> list[Score]:
    changes, tempi = midi.get_tempo_changes()
    seconds = np.r_[changes, _FOREVER]
    clock = seconds, np.r_[0, np.cumsum(np.diff(seconds) * tempi / 60)]
    metres = {_beat(sign.time, clock): (sign.numerator, sign.denominator) for sign in midi.time_signature_changes}
    keys = {_beat(sign.time, clock): _fifths(sign.key_number) for sign in midi.key_signature_changes}
    return barred(_steered_parts(midi.instruments, clock), metres, keys)


def _steered_parts(instruments: list["Instrument"], clock: tuple[np.ndarray, np.ndarray]) -> list[Score]:
    """An MPE zone's members become one part. pretty_midi forgets channels, so they are known by their track's name."""
    channels = [(instrument, _moves(instrument)) for instrument in instruments]
    masters = {instrument.name: moves for instrument, moves in channels if setting(moves, MPE_ZONE)}
    reaches = {instrument.name: setting(moves, BEND_RANGE) for instrument, moves in channels if instrument.notes}
    wide = {instrument.name for instrument, moves in channels if setting(moves, BEND_RANGE) == MEMBER_SEMITONES}
    zones = {name for name in wide if sum(instrument.name == name for instrument in instruments) > 1} | set(masters)
    if set(masters) - set(reaches):  # a master in a track of its own steers all
        master, zones = next(iter(masters.values())), set(reaches)
        masters = dict.fromkeys(zones, master)
    parts: dict[object, list[Score]] = {}
    for k, (instrument, moves) in enumerate(channels):
        name = instrument.name
        if instrument.notes and name in zones:
            shared = [] if moves is masters.get(name) else masters.get(name, [])
            reach = 0 if setting(moves, MPE_ZONE) else reaches[name] or MEMBER_SEMITONES
            parts.setdefault(name, []).append(steered(_part(instrument, len(parts), clock), moves, shared, reach))
        elif instrument.notes and not instrument.is_drum:
            parts[k] = [steered(_part(instrument, len(parts) + 1, clock), moves)]
    _check_not_mpe([x for x, moves in channels if x.name not in zones and setting(moves, BEND_RANGE) is None])
    return [replace(merged(each), name=each[0].name) if each[1:] else each[0] for each in parts.values()]


def _check_not_mpe(instruments: list["Instrument"]) -> None:
    bent = [(instrument.name, instrument.program) for instrument in instruments if instrument.pitch_bends]
    if any(bent.count(kind) >= _FEWEST_MEMBERS for kind in bent):
        problem = "the PrettyMIDI looks like MPE, whose setup pretty_midi drops, so it bends by 2 semitones and not 48"
        warnings.warn(f"{problem}; read the file with io.load_score", stacklevel=2)


def _moves(instrument: "Instrument") -> list[Move]:
    controllers = [Move(change.time, change.number, change.value) for change in instrument.control_changes]
    wheel = [Move(bend.time, WHEEL, bend.pitch) for bend in instrument.pitch_bends]
    return sorted(controllers + wheel, key=lambda move: move.time)


def _beat(seconds: float, clock: tuple[np.ndarray, np.ndarray]) -> float:
    return round(float(np.interp(seconds, *clock)), 9)


def _fifths(key_number: int) -> int:
    major = key_number + 3 * (key_number >= _MINOR)
    return (7 * major + 5) % 12 - 5


def _part(instrument: "Instrument", number: int, clock: tuple[np.ndarray, np.ndarray]) -> Score:
    notes = Notes.from_rows((note.start, note.end, note.pitch, note.velocity) for note in instrument.notes)
    beats, ends = (torch.from_numpy(np.interp(x.numpy(), *clock).round(9)) for x in (notes.onsets, notes.offsets))
    name = instrument.name.strip() or f"track {number}"
    return without_keyswitches(Score(notes, beats, ends, name=name, program=int(instrument.program)))
