"""Finding each note of a score in a recording."""

from bisect import bisect_left
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, warn
from torchbow._internal.tensors import Progress
from torchbow.alignment.onsets import Method, check_method
from torchbow.alignment.paper import paper_alignment
from torchbow.alignment.played_notes import PERFORMING, PRACTISING, Played, confidence_of, follow_playing, frames_of
from torchbow.features.conditioning import conditioned
from torchbow.hearing.offline import PitchActivations, run_ear
from torchbow.music.midi_objects import AnyScore, as_score
from torchbow.music.notes import Notes, Score
from torchbow.pitch.one_voice import solo_activations

_FEW_NOTES = 4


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

    The published procedure is that of Koizumi (2013, chapter 3).

    Args:
        audio: The recording.
        sample_rate: Sample rate in Hz.
        score: What was meant to be played. Its tempo does not matter, and each repeat may be taken or not.
        method: ``"paper"`` is the published procedure, and ``"complex"`` is its baseline.
        progress: Told the fraction that is done.

    Returns:
        Each written note at its played time, with a confidence, and the recording's tuning.

    Raises:
        ScoreMismatch: If the recording has notes, but not the score's.

    Example:
        >>> from torchbow import alignment, io
        >>> audio, rate, score = io.load_example()
        >>> int(alignment.align(audio, rate, score).notes.onsets.isfinite().sum()), len(score)
        (13, 13)
    """
    check_method(method)
    score = as_score(score)
    audio = conditioned(audio, sample_rate)
    if method == "default":
        return align_activations(audio, run_ear(audio, progress), score)
    activations = solo_activations(audio, progress)
    notes, tuning = paper_alignment(audio, activations, score, method)
    pitches = notes.pitches + round(tuning - activations.tuning)
    return Alignment(notes, confidence_of(activations, pitches, *frames_of(notes, len(activations.onset))), tuning)


@torch.no_grad()
def align_played(audio: Samples, sample_rate: int, score: AnyScore, *, progress: Progress | None = None) -> Played:
    """Follow a practice take ``(samples,)``, which may begin anywhere, stop, try again, and jump.

    Args:
        audio: The recording, ``(samples,)``.
        sample_rate: Sample rate in Hz.
        score: What was meant to be played.
        progress: Told the fraction that is done.

    Returns:
        Each note as it was played, in time order, with its place in the score.

    Raises:
        ScoreMismatch: If the recording has notes, but not the score's.

    Example:
        >>> import torch
        >>> from torchbow import alignment, io
        >>> audio, rate, score = io.load_example()
        >>> alignment.align_played(torch.cat([audio, audio]), rate, score).attempts.bincount().tolist()
        [13, 13]
    """
    audio = conditioned(audio, sample_rate)
    return follow_playing(audio, run_ear(audio, progress), as_score(score), PRACTISING)


def align_activations(audio: Tensor, activations: PitchActivations, score: Score) -> Alignment:
    """The default alignment, from conditioned audio and what was heard in it."""
    played = follow_playing(audio, activations, score, PERFORMING)
    kept = played[_longest_rise(played.written)]
    if len(played.notes) - len(kept.notes) > _FEW_NOTES:
        warn(f"{len(played.notes) - len(kept.notes)} notes were played again or out of order; --played lists them all")
    onsets, offsets = (
        torch.full_like(score.beats, torch.nan).index_put((kept.written,), times)
        for times in (kept.notes.onsets, kept.notes.offsets)
    )
    confidence = torch.zeros(len(score)).index_put((kept.written,), kept.confidence)
    return Alignment(replace(score.notes, onsets=onsets, offsets=offsets), confidence, played.tuning)


def _longest_rise(values: Tensor) -> Tensor:
    """The places of the longest strictly rising subsequence. Of two attempts at a passage, it has the later."""
    tails: list[int] = []
    ranks = []
    for value in values.tolist():
        ranks.append(bisect_left(tails, value))
        tails[ranks[-1] : ranks[-1] + 1] = [value]
    places: list[int] = []
    for place in reversed(range(len(ranks))):
        if ranks[place] == len(tails) - 1 - len(places):
            places.append(place)
    return torch.tensor(places[::-1], dtype=torch.long)
