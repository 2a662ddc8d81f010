"""MusicXML, plain or compressed, through music21."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import torch

from torchbow.io.files import FileError
from torchbow.io.midi import Part
from torchbow.io.text import decoded
from torchbow.music.notes import Notes, Score

_GRACE = 0.125  # quarter notes that a grace note takes, before the beat
_LARGEST = 200 << 20


def _document(path: Path) -> ElementTree.Element:
    def parsed(data: bytes) -> ElementTree.Element:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", decoded(data), flags=re.DOTALL))

    if not zipfile.is_zipfile(path):
        return parsed(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        roots = parsed(archive.read("META-INF/container.xml")).iterfind(".//{*}rootfile")
        with archive.open(next(roots).attrib["full-path"]) as member:
            return parsed(member.read(_LARGEST))


def musicxml_parts(path: Path) -> list[Part]:
    """Each part at sounding pitch, with repeats played out and ties joined. A piano's staves are one part."""
    from music21 import repeat
    from music21.musicxml.xmlToM21 import MusicXMLImporter

    try:
        document = _document(path)
        if document.tag != "score-partwise":
            raise ValueError(document.tag)
        with warnings.catch_warnings(action="ignore"):
            importer = MusicXMLImporter()
            importer.xmlRootToScore(document, written := importer.stream)
            written.toSoundingPitch(inPlace=True)
    except Exception:  # the parsers raise whatever a damaged file leads them to
        raise FileError(path, "is cut short, or is not partwise MusicXML; export it again") from None
    names, rows, tempi = {}, {}, {0.0: 120.0}  # type: ignore[var-annotated]
    fermatas: set[float] = set()
    for staff in written.parts:
        key = staff.getInstrument().partId or re.sub(r"-Staff\d+$", "", str(staff.id))
        names.setdefault(key, staff.partName or f"part {len(names) + 1}")
        try:
            flat = (staff.expandRepeats() if staff[repeat.RepeatMark] else staff).flatten()
        except repeat.ExpanderException:
            raise FileError(path, "has repeat signs that do not pair up; mend them, or export it as MIDI") from None
        rows.setdefault(key, []).extend(_rows(flat))
        held = (e for e in flat.notesAndRests if any("Fermata" in mark.classes for mark in e.expressions))
        fermatas |= {float(event.offset + event.quarterLength) for event in held}
        tempi |= {float(mark.offset): bpm for mark in flat["MetronomeMark"] if (bpm := mark.getQuarterBPM())}
    knots = np.array([*sorted(tempi), 1e7])
    seconds = np.r_[0, np.cumsum(np.diff(knots) * [60 / tempi[beat] for beat in knots[:-1]])]

    def score(table: list[list[float]]) -> Score:
        beats = Notes.from_rows(table)
        onsets, offsets = (
            torch.from_numpy(np.interp(x, knots, seconds)) for x in (beats.onsets.numpy(), beats.offsets.numpy())
        )
        return Score(
            Notes(onsets, offsets, beats.pitches, beats.velocities),
            beats.onsets,
            beats.offsets,
            tuple(sorted(fermatas)),
        )

    return [Part(names[key], score(table)) for key, table in rows.items() if table]


def _rows(flat: Any) -> list[list[float]]:
    """Start beat, end beat and pitch of each sounding note."""
    rows: list[list[float]] = []
    tied: dict[int, list[float]] = {}
    events = [event for event in flat.notes if "Harmony" not in event.classes and event.pitches]
    for k, event in enumerate(events):
        start, length = float(event.offset), float(event.quarterLength)
        if event.duration.isGrace:
            left = sum(later.duration.isGrace and later.offset == event.offset for later in events[k : k + 32])
            start, length = max(start - left * _GRACE, 0), _GRACE
        for note in getattr(event, "notes", [event]):
            if hasattr(note, "pitch"):
                row = tied.pop(note.pitch.midi, None) if note.tie and note.tie.type != "start" else None
                if row is None or abs(row[1] - start) > 1e-3:
                    rows.append(row := [start, start, note.pitch.midi])
                row[1] = start + length
                if note.tie and note.tie.type != "stop":
                    tied[note.pitch.midi] = row
    return rows
