"""What can be said of each played note: its phases, level, intonation and vibrato."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchbow._internal.tensors import interpolate
from torchbow.alignment.played_notes import frames_of
from torchbow.expression.notes.partials import Partials
from torchbow.expression.notes.phases import NotePhases
from torchbow.features.loudness import principal_components
from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.features.vibrato import measure_vibrato
from torchbow.music.notes import Notes

CLEAR = 0.3  # the confidence under which a note is doubtful, and its pitch is not measured
_LEAST_CONFIDENCE = 0.1  # under which its level is not measured either
_LEAST_PITCHED = 0.4  # the share of its frames that must have the pitch
_FURTHEST = 0.6  # semitones from the written pitch; further off, the harmonics are more likely a neighbour's
_STRAY = 0.7  # semitones from a note's median, beyond which a frame is of something else
_LONGEST_DECAY, _DECAY_DB = 40, 25.0
_BATCH = 256
_RIDGE = 100.0  # squared semitones or dB that a take must span before a trend is believed
_NEAR_FLOOR_DB = 3  # a decay has ended this close to its lowest level


class NoteDetails(NamedTuple):
    """Each ``(notes,)``, and NaN where it could not be measured.

    Attributes:
        confidence: How clearly the note begins and sounds, 0 to 1.
        attack_end: In seconds of the recording.
        release_start: In seconds of the recording.
        level: Median loudness in dB.
        intonation: Cents from equal temperament at the recording's own tuning.
        vibrato_rate: In Hz.
        vibrato_depth: Cents to either side; 0 without vibrato.
    """

    confidence: Tensor
    attack_end: Tensor
    release_start: Tensor
    level: Tensor
    intonation: Tensor
    vibrato_rate: Tensor
    vibrato_depth: Tensor


def with_decays(notes: Notes, loudness: Tensor, sounding: Tensor) -> Notes:
    """Let a note that a rest follows last until it has died away, or fallen by 25 dB."""
    extra = []
    for stop in frames_of(notes, len(loudness))[1].tolist():
        after = slice(stop, stop + _LONGEST_DECAY)
        tail = loudness[after][~sounding[after].cummax(0).values]
        gone = (
            tail <= max(float(tail.min()) + _NEAR_FLOOR_DB, float(tail[0]) - _DECAY_DB) if len(tail) else torch.ones(1)
        )
        extra.append(int(gone.int().argmax()))
    return replace(notes, offsets=notes.offsets + ANALYSIS_HOP * torch.tensor(extra).double())


def note_phases(notes: Notes, partials: Partials, lengths: Tensor, loudness: Tensor, timbre: Tensor) -> Tensor:
    """When each attack ends and each release starts, ``(2, notes)``. ``lengths`` are each note's cells.

    A note that sounds alone has the recording's loudness and timbre, which show its bow noise too.
    """
    own_timbre = principal_components(partials.colour, partials.level.isfinite())
    owns = zip(*(x.split(lengths.tolist()) for x in (partials.level, own_timbre, partials.crowded)))
    spans = map(slice, *(x.tolist() for x in frames_of(notes, len(loudness))))
    curves = [
        (level, colour) if crowded.sum() > len(crowded) / 2 else (loudness[span], timbre[span])
        for (level, colour, crowded), span in zip(owns, spans)
    ]
    layer, found = NotePhases(), torch.full((2, len(notes)), torch.nan)
    for batch in lengths.argsort()[int((lengths == 0).sum()) :].split(_BATCH):  # of like lengths, to save padding
        if len(batch):
            inputs = (pad_sequence(list(x), batch_first=True) for x in zip(*(curves[k] for k in batch)))
            found[:, batch] = torch.stack(layer(*inputs, lengths[batch])[:2])
    return (notes.onsets + found).minimum(notes.offsets)


def note_measures(levels: Tensor, deviation: Tensor, confidence: float) -> tuple[float, float, float, float]:
    """Level, intonation, vibrato rate and vibrato depth of one note, from its cells."""
    if confidence < _LEAST_CONFIDENCE:
        return math.nan, math.nan, math.nan, math.nan
    level, centre = float(levels.median()), deviation.nanmedian()
    near = ((deviation - centre).abs() < _STRAY).nonzero()[:, 0]
    is_pitched = len(near) >= max(_LEAST_PITCHED * len(deviation), 2)
    if confidence < CLEAR or not is_pitched or deviation[near].median().abs() > _FURTHEST:
        return level, math.nan, math.nan, math.nan
    filled = interpolate(torch.arange(int(near[0]), int(near[-1]) + 1).float(), near.float(), deviation[near])
    rate, depth = measure_vibrato(filled)
    return level, 100 * float(deviation[near].median()), rate, 100 * depth


def note_brightness(slopes: Sequence[Tensor], pitches: Tensor, levels: Tensor) -> Tensor:
    """Each note's spectral slope in dB an octave, against what is usual in this take at its pitch and level."""
    slope = torch.tensor([float(cells.median()) for cells in slopes])
    return _without_resonances(without_trend(slope, pitches, levels), pitches)


def without_trend(values: Tensor, pitches: Tensor, levels: Tensor) -> Tensor:
    """Less their mean, and what a straight line over pitch and level explains. NaN where a level is."""
    known = values.isfinite() & levels.isfinite()
    causes = torch.stack([pitches[known].float(), levels[known]], 1)
    causes, own = causes - causes.mean(0), values[known] - values[known].mean()
    own = own - causes @ torch.linalg.solve(causes.T @ causes + _RIDGE * torch.eye(2), causes.T @ own)
    return torch.full_like(values, math.nan).index_put((known,), own)


def _without_resonances(values: Tensor, pitches: Tensor) -> Tensor:
    """Less what the body and the room do to all notes of one pitch. A rare pitch keeps more of its own."""
    resonances = pitches.bincount(values.nan_to_num()) / (pitches.bincount(values.isfinite().float()) + 1)
    return values - resonances[pitches].to(values)
