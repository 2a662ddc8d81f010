"""Scores from MIDI, MusicXML and CSV."""

import gc
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Union

import torch

from torchbow._internal.suffixes import MIDI_SUFFIXES
from torchbow.io.files import FileError, PathLike, blaming, existing_file
from torchbow.io.midi.events import HEADER_REACH
from torchbow.io.midi.files import midi_parts
from torchbow.io.musicxml import musicxml_parts
from torchbow.io.text import Row, decode_text, read_table
from torchbow.music.metre import barred
from torchbow.music.midi_objects import as_parts, as_score, is_pretty_midi
from torchbow.music.notes import TERM_RANGES, Notes, Score
from torchbow.music.parts import chosen_part

if TYPE_CHECKING:
    from pretty_midi import PrettyMIDI

_HEAD_BYTES, _MOST_CSV_BYTES = 512, 50 << 20
_COLUMNS = {"attack": "attack_end", "release": "release_start"}  # the terms that a table gives as times
_ROUNDING = 1e-3  # seconds


def load_score(
    path: Union[PathLike, "PrettyMIDI"], *, part: str | int | None = None, movement: int | None = None
) -> Score:
    """Read MIDI, MusicXML, or a CSV of ``onset,offset,pitch`` in seconds, which counts as 120 beats a minute.

    A CSV may also have the columns of ``analyze``'s ``notes.csv``, which become the score's ``terms``.

    Args:
        path: The file, whose contents tell the format, or a ``PrettyMIDI``.
        part: A part's name, its number from 1, or ``"all"``. It is needed if the file has several.
        movement: One movement of a whole work in MusicXML, from 1. Without it, they follow one another.

    Returns:
        The part, with its repeats written out. The other parts are its ``others``.

    Example:
        >>> from torchbow import io, music
        >>> io.save_midi("tune.mid", music.Notes.from_rows([(0, 0.5, 62), (0.5, 1, 66)]))
        >>> score = io.load_score("tune.mid")
        >>> score.note_names(), score.beats.tolist()
        (['D4', 'F♯4'], [0.0, 1.0])
    """
    if is_pretty_midi(path):
        _check_single(movement)
        return as_score(path, part)
    path = existing_file(path)
    with blaming(path), _without_collections():
        return chosen_part(_parts(path, movement), part)


def load_parts(path: PathLike, movement: int | None = None) -> list[Score]:
    """Every part that has notes, each with the rest as its ``others``."""
    path = existing_file(path)
    with blaming(path), _without_collections():
        return as_parts(chosen_part([part for part in _parts(path, movement) if len(part)], 1))


@contextmanager
def _without_collections() -> Iterator[None]:
    """A score is a million small objects without cycles. Searching them for garbage would double the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _check_single(movement: int | None) -> None:
    if movement not in (None, 1):
        raise ValueError("is not MusicXML, and so has one movement only; leave out --movement")


def score_format(path: Path) -> Literal["midi", "musicxml", "table"]:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if b"MThd" in head[:HEADER_REACH] or path.suffix.lower() in MIDI_SUFFIXES:
        return "midi"
    if head.startswith(b"PK") or decode_text(head).lstrip().startswith("<"):
        return "musicxml"
    if path.stat().st_size > _MOST_CSV_BYTES or "\0" in decode_text(head):
        raise FileError(path, "is not a score; use MIDI, MusicXML, or a CSV of onset,offset,pitch")
    return "table"


def _parts(path: Path, movement: int | None) -> list[Score]:
    kind = score_format(path)
    if kind == "musicxml":
        return musicxml_parts(path, movement)
    _check_single(movement)
    if kind == "midi":
        return midi_parts(path)
    table = read_table(path, ("onset", "offset", "pitch"))
    rows = [row for row in table if row.cells.get("onset") or row.cells.get("offset")]
    notes, unplayed = Notes.from_rows(map(_note, rows)), {}  # type: ignore[var-annotated]
    named = [name for name in TERM_RANGES if rows and _COLUMNS.get(name, name) in rows[0].cells]
    terms = {name: torch.tensor([_term(row, name, unplayed) for row in rows])[notes.order()] for name in named}
    return barred([replace(Score.from_notes(notes), name=path.stem, terms=terms, unplayed=tuple(unplayed.values()))])


def _term(row: Row, name: str, unplayed: dict[str, str]) -> float:
    """NaN for an empty cell. A column of that name may mean something else, so a bad cell is noted and not refused."""
    column, (lowest, highest) = _COLUMNS.get(name, name), TERM_RANGES[name]
    if row.cells.get(column, "").lower() in ("", "nan", "na"):
        return math.nan
    with suppress(FileError):
        value, onset, offset = row.number(column), row.number("onset"), row.number("offset")
        if name not in _COLUMNS and lowest <= value <= highest:
            return value
        if name in _COLUMNS and onset - _ROUNDING <= value <= offset + _ROUNDING:
            return min(max(value - onset if name == "attack" else offset - value, lowest), highest)
    unplayed.setdefault(name, f"the {column} {row.cells[column]!r} in line {row.line}")
    return math.nan


def _note(row: Row) -> tuple[float, float, float, float]:
    onset, offset = row.number("onset"), row.number("offset")
    if name := re.fullmatch(r"([a-g])([#♯b♭]?)(\d)", row.cells.get("pitch", "").lower()):
        pitch = (
            12.0 * (int(name[3]) + 1)
            + "c d ef g a b".index(name[1])
            + (name[2] in ("#", "♯"))
            - (name[2] in ("b", "♭"))
        )
    else:
        pitch = row.number("pitch")
    if not 0 <= pitch <= 127:
        raise row.refuse(f"the pitch is {pitch:g}; write a MIDI number from 0 to 127, not Hz")
    if not 0 <= onset <= offset:
        raise row.refuse(f"the note runs from {onset:g} to {offset:g}; write its start and its end in seconds")
    return onset, offset, pitch, min(max(row.number("velocity", 80), 1), 127)
