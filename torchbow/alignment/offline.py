"""Finding each note of a score in a recording."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._checks import (
    Samples,
)
from torchbow._tensors import Progress
from torchbow.alignment.decoding import ATTACK, SILENCE, SUSTAIN, Chords, decode, salience_keys, score_chords
from torchbow.alignment.onsets import Method, check_method
from torchbow.alignment.paper import paper_onsets
from torchbow.alignment.speaking import speaking_frames
from torchbow.features.conditioning import conditioned
from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.music.midi_objects import AnyScore, as_score
from torchbow.music.notes import Notes, Score, top_line
from torchbow.pitch.hearing import Heard, hear

_LEAST_MATCH = 0.62


class ScoreMismatch(ValueError):
    """The score is of another piece than the recording."""


class Alignment(NamedTuple):
    """Where each note of the score was played.

    Attributes:
        notes: The score's notes in its order, at the played times; NaN where a note was left out.
        confidence: How clearly each note's pitch sounds in its place, 0 to 1.
        tuning: The recording's distance from the score at A = 440 Hz, in semitones.
    """

    notes: Notes
    confidence: Tensor
    tuning: float


@torch.no_grad()
def align(
    audio: Samples, sample_rate: int, score: AnyScore, *, method: Method = "default", progress: Progress | None = None
) -> Alignment:
    """Align a recording ``(samples,)`` with its score. In silence, every note is left out.

    Args:
        audio: The recording.
        sample_rate: Samples a second.
        score: What was meant to be played. Its tempo does not matter.
        method: ``"paper"`` is the published procedure, and ``"complex"`` is its baseline.
        progress: Told the fraction that is done.

    Raises:
        ScoreMismatch: If the recording has notes, but not the score's.
    """
    check_method(method)
    score = as_score(score)
    audio = conditioned(audio, sample_rate)
    heard = hear(audio, progress)
    if method == "default":
        return align_heard(audio, heard, score)
    tuning = align_heard(audio, heard, score).tuning
    shift = round(tuning - heard.tuning)
    line, chords = score.notes[top_line(score.notes)], score_chords(score.notes, shift)
    written = torch.cat([line.onsets, line.offsets[-1:]])
    onsets = paper_onsets(audio, written, line.pitches + tuning, method)
    starts = torch.cat([torch.zeros(1), (onsets / ANALYSIS_HOP).round().nan_to_num(-1)]).long()
    ends = torch.cat([starts[1:], (heard.sounding.amax(-1) > 0).cumsum(0).argmax()[None].cpu() + 1])
    notes, confidence = _played(heard, score.notes, chords, shift, starts, ends.maximum(starts + 1))
    return Alignment(replace(notes, onsets=onsets[chords.of_note - 1]), confidence, tuning)


def align_heard(audio: Tensor, heard: Heard, score: Score) -> Alignment:
    """The default alignment, from conditioned audio that has been through the salience."""
    if not len(score):
        raise ValueError("the score has no notes")
    if (heard.sounding.amax(-1) > 0).sum() < 3:
        nowhere = torch.full_like(score.beats, torch.nan)
        return Alignment(replace(score.notes, onsets=nowhere, offsets=nowhere), torch.zeros(len(score)), 0.0)
    # The tuning is known only up to whole semitones: baroque pitch looks like A = 440 Hz, one lower.
    attempts = []
    for shift in (0, -1, 1):
        attempts.append(_attempt(heard, score.notes, shift))
        if attempts[-1][0] > 0.8:
            break
    match, alignment = max(attempts, key=lambda attempt: attempt[0])
    if match < _LEAST_MATCH:
        raise ScoreMismatch(f"the score seems to be of another piece ({match:.0%} of it fits); check it and its part")
    return alignment._replace(notes=_as_they_speak(audio, heard, alignment.notes, alignment.tuning))


def _as_they_speak(audio: Tensor, heard: Heard, notes: Notes, tuning: float) -> Notes:
    """Move each chord to where its top note speaks. A note that ran up to it still does."""
    played = notes[notes.onsets.isfinite()]
    line = played[top_line(played)]
    frames = (line.onsets / ANALYSIS_HOP).round().long()
    keys = salience_keys(line.pitches + round(tuning - heard.tuning))
    spoken = speaking_frames(audio, heard, frames.to(audio.device), keys.to(audio.device))[0].cpu()

    def moved(times: Tensor) -> Tensor:
        chord = torch.searchsorted(line.onsets, times.nan_to_num() - 0.005).clamp(max=len(line) - 1)
        return torch.where((times - line.onsets[chord]).abs() < 0.025, spoken[chord].double() * ANALYSIS_HOP, times)

    onsets = moved(notes.onsets)
    return replace(notes, onsets=onsets, offsets=moved(notes.offsets).maximum(onsets + ANALYSIS_HOP))


def _attempt(heard: Heard, notes: Notes, shift: int) -> tuple[float, Alignment]:
    """An alignment at one transposition, and how well it fits from 0 to 1."""
    chords = score_chords(notes, shift)
    path = decode(heard, chords).cpu()
    chord, kind, frames = path // 4, path % 4, torch.arange(len(path))
    count = len(chords.starting)
    starts = torch.full((count,), -1).scatter_reduce(0, chord, frames, "amin", include_self=False)
    last = kind == SUSTAIN
    last |= (kind != SILENCE) & (chord.bincount(last.float(), count)[chord] == 0)
    ends = torch.zeros(count, dtype=torch.long).scatter_reduce(0, chord[last], frames[last] + 1, "amax")
    played, confidence = _played(heard, notes, chords, shift, starts, ends)

    # A path can always squeeze a note into two frames. Such a note, if unheard, was left out.
    absent = (confidence < 0.1) & ~(played.offsets - played.onsets > 0.045)
    onsets, offsets = (times.masked_fill(absent, torch.nan) for times in (played.onsets, played.offsets))
    passed = (chords.of_note >= chord[0]) & (chords.of_note <= chord[-1])
    sound = heard.sounding.amax(-1).cpu() > 0
    within = sound & (chord > 0) & (frames < ends.max())
    explained = ((kind == SUSTAIN) | (kind == ATTACK))[within].sum() / within.sum().maximum(sound.sum().clamp(1, 300))
    found = ((confidence > 0.25) & (offsets - onsets > 0.035))[passed].sum() / passed.sum().clamp(min=1)
    alignment = Alignment(replace(notes, onsets=onsets, offsets=offsets), confidence * ~absent, heard.tuning + shift)
    return float(explained * found), alignment


def _played(
    heard: Heard, notes: Notes, chords: Chords, shift: int, starts: Tensor, ends: Tensor
) -> tuple[Notes, Tensor]:
    """Notes and their confidence, from the first frame (-1 if none) and the end frame of each chord."""
    first = starts[chords.of_note]
    end = ends.cummax(0).values[chords.last_of_note].maximum(first + 1)
    sounding = heard.sounding.cpu()
    spans = zip(first.tolist(), end.tolist(), salience_keys(notes.pitches + shift).tolist())
    confidence = torch.tensor(
        [float(sounding[a:b, key].sigmoid().mean().nan_to_num()) if a >= 0 else 0.0 for a, b, key in spans]
    )
    onsets, offsets = ((frames.double() * ANALYSIS_HOP).masked_fill(first < 0, torch.nan) for frames in (first, end))
    return replace(notes, onsets=onsets, offsets=offsets), confidence
