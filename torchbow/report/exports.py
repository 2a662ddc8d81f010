"""A performance for other programs: MIDI with its bends, and labels for an audio editor."""

import math
from pathlib import Path

import torch

from torchbow.expression.analysis import Performance
from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.io.files import writing
from torchbow.io.midi.mpe import save_mpe
from torchbow.music.controllers import PLAIN_VELOCITY
from torchbow.music.notes import Notes
from torchbow.report.lesson.facts import note_names, played_names

_VIOLIN = 40  # the General MIDI program where the score names none


def write_midi(path: Path, played: Performance) -> None:
    """The notes as they sounded: wrong notes, transposition and tuning included."""
    assert played.played_pitches is not None
    notes, levels, transposition = played.notes, played.details.level, round(played.tuning)
    pitches = played.played_pitches.where(played.played_pitches.isfinite(), notes.pitches).long() + transposition
    velocities = PLAIN_VELOCITY * 10 ** ((levels - levels.nanmedian()).nan_to_num() / 40)  # General MIDI's law
    rows = notes.onsets.isfinite().nonzero()[:, 0]
    sounded = Notes(notes.onsets, notes.offsets, pitches.clamp(0, 127), velocities.round().long().clamp(1, 127))
    bends = []
    for row in rows.tolist():
        curve = played.bends[row] if played.played_pitches[row].isfinite() else torch.zeros(1)
        frames = curve.isfinite().nonzero()[:, 0]
        known = torch.stack([frames * ANALYSIS_HOP, curve[frames]], 1) if len(frames) else torch.zeros(1, 2)
        bends.append(known + torch.tensor([0, played.tuning - transposition]))
    program = _VIOLIN if played.score is None or played.score.program is None else played.score.program
    save_mpe(path, sounded[rows], bends, program)


def write_labels(path: Path, played: Performance) -> None:
    """Lines of start, end and name between tabs: Audacity's label track, and a region layer in Sonic Visualiser."""
    lines = []
    for (onset, offset, *_), written, heard in zip(played.notes.rows(), note_names(played), played_names(played)):
        if not math.isnan(onset):
            lines.append((onset, offset, written if heard in ("", written) else f"{heard} for {written}"))
    with writing(path) as temporary:
        text = "".join(f"{onset:.6f}\t{offset:.6f}\t{name}\n" for onset, offset, name in sorted(lines))
        temporary.write_text(text, "utf-8")
