"""From what the ear heard, and where the notes lie, to everything that is measured of each."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.alignment.played_notes import frames_of
from torchbow.expression.notes.details import (
    NoteDetails,
    note_brightness,
    note_measures,
    note_phases,
    with_decays,
)
from torchbow.expression.notes.partials import Cells, Partials, measure_partials
from torchbow.features.frames import in_chunks
from torchbow.features.loudness import Timbre, loudness_of, principal_components
from torchbow.features.resampling import ANALYSIS_RATE, HOP_SAMPLES
from torchbow.hearing.offline import PitchActivations
from torchbow.music.notes import Notes


class EarAnalysis(NamedTuple):
    """Conditioned audio, how much louder the recording is, and what the ear made of it."""

    audio: Tensor
    gain_db: Tensor
    activations: PitchActivations


class MeasuredNotes(NamedTuple):
    notes: Notes  # with their decays
    details: NoteDetails
    brightness: Tensor
    loudness: Tensor
    timbre: Tensor
    marks: dict[str, Tensor]
    cells: Cells
    partials: Partials


def measure_notes(
    front_end: EarAnalysis, notes: Notes, confidence: Tensor, tuning: float, method: str
) -> MeasuredNotes:
    """Each note is measured on the harmonics of its ``notes.pitches``."""
    audio, gain_db, activations = front_end
    loudness = loudness_of(audio, ANALYSIS_RATE, summed_magnitudes=method == "paper").cpu()
    marks = _marks(notes, len(loudness))
    descriptors = in_chunks(Timbre(ANALYSIS_RATE).to(audio.device), audio, HOP_SAMPLES, margin=2).cpu()
    timbre = principal_components(descriptors, marks["sounding"])

    whole = with_decays(notes, loudness, marks["sounding"])
    starts, stops = frames_of(whole, len(loudness))
    cells = Cells.of(starts, stops)
    partials = measure_partials(audio, activations, cells, notes.pitches + round(tuning - activations.tuning))
    phases = note_phases(whole, partials, stops - starts, loudness, timbre)
    levels = loudness[cells.frames] if method == "paper" else partials.level
    held = frames_of(notes, len(loudness))[1] - starts
    measures = _measures(levels + gain_db, partials.deviation, stops - starts, held, confidence)
    details = NoteDetails(confidence, *phases, *measures)
    brightness = note_brightness(partials.slope.split((stops - starts).tolist()), notes.pitches, details.level)
    return MeasuredNotes(whole, details, brightness, loudness, timbre, marks, cells, partials)


def _marks(notes: Notes, frames: int) -> dict[str, Tensor]:
    """For each frame: whether a note sounds, whether one begins, and the pitch of the last one begun."""
    sounding, onsets = torch.zeros(2, frames, dtype=torch.bool)
    pitches = torch.zeros(frames, dtype=torch.long)
    for start, stop, pitch in zip(*(x.tolist() for x in (*frames_of(notes, frames), notes.pitches))):
        sounding[start:stop] = onsets[start:stop][:1] = True
        pitches[start:stop] = pitch
    return {"sounding": sounding, "onsets": onsets, "pitches": pitches}


def _measures(levels: Tensor, deviation: Tensor, lengths: Tensor, held: Tensor, confidence: Tensor) -> Tensor:
    """:func:`note_measures` as ``(4, notes)``. Of each note's ``lengths`` cells, the first ``held`` are not decay."""
    each = zip(levels.split(lengths.tolist()), deviation.split(lengths.tolist()), held.tolist(), confidence.tolist())
    rows = [note_measures(level[:count], pitch[:count], sure) for level, pitch, count, sure in each]
    return torch.tensor(rows).reshape(-1, 4).T
