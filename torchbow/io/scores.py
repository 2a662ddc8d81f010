"""Scores from MIDI, MusicXML and CSV."""

import re
from pathlib import Path

import torch

from torchbow._suffixes import MIDI_SUFFIXES
from torchbow.io.files import FileError, PathLike, existing_file
from torchbow.io.midi import Part, midi_parts
from torchbow.io.musicxml import musicxml_parts
from torchbow.io.text import Row, decoded, read_table
from torchbow.music.notes import Notes, Score


def load_score(path: PathLike, *, part: str | int | None = None) -> Score:
    """Read MIDI, MusicXML, or a CSV of ``onset,offset,pitch`` in seconds, which counts as 120 beats a minute.

    Args:
        path: The file. Its contents tell the format.
        part: A part's name, its number from 1, or ``"all"``. It is needed if the file has several.
    """
    path = existing_file(path)
    parts = _parts(path)
    if not any(len(found.score) for found in parts):
        raise FileError(path, "has no pitched notes; name another score")
    wanted = str(part).casefold()
    chosen = [p for number, p in enumerate(parts, 1) if wanted in ("all", str(number))]
    chosen = parts if part is None and len(parts) == 1 else chosen or [p for p in parts if p.name.casefold() == wanted]
    if not chosen:
        listed = ", ".join(f"{number} ({p.name!r}, {len(p.score)} notes)" for number, p in enumerate(parts, 1))
        problem = "has several parts" if part is None else f"has no part {part!r}"
        raise FileError(path, f"{problem}; choose with --part from {listed}, or all")
    columns = [
        torch.cat(x) for x in zip(*((*vars(p.score.notes).values(), p.score.beats, p.score.end_beats) for p in chosen))
    ]
    score = Score(
        Notes(*columns[:4]), columns[4], columns[5], tuple(sorted({beat for p in chosen for beat in p.score.fermatas}))
    )
    return score[score.notes.order()]


def _parts(path: Path) -> list[Part]:
    with path.open("rb") as file:
        head = file.read(512)
    if b"MThd" in head[:200] or path.suffix.lower() in MIDI_SUFFIXES:
        return midi_parts(path)
    if head.startswith(b"PK") or decoded(head).lstrip().startswith("<"):
        return musicxml_parts(path)
    if path.stat().st_size > 50 << 20 or "\0" in decoded(head):
        raise FileError(path, "is not a score; use MIDI, MusicXML, or a CSV of onset,offset,pitch")
    rows = [
        row
        for row in read_table(path, ("onset", "offset", "pitch"))
        if row.cells.get("onset") or row.cells.get("offset")
    ]
    return [Part(path.stem, Score.from_notes(Notes.from_rows(map(_note, rows))))]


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
