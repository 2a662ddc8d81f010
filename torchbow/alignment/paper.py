"""Score alignment as published (Koizumi 2013, section 3.1.2)."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.tensors import interpolate
from torchbow.alignment.chords import OVERLAP
from torchbow.alignment.evidence import evidence_of
from torchbow.alignment.onsets import PAPER_HOP, Method, paper_candidates, paper_strength
from torchbow.alignment.played_notes import check_fit
from torchbow.alignment.transposition import likely_shifts
from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.hearing.offline import PitchActivations
from torchbow.music.notes import Notes, Score, chord_numbers, top_line
from torchbow.music.units import hz_to_midi
from torchbow.ops import diagonal_band, dtw, hmm_viterbi
from torchbow.pitch.one_voice import keys_between, track_activations

_NEAREST = 24  # candidates that a note chooses from
_RADIUS = 150  # notes that the performance may run ahead or behind
_WRONG, _RIGHT = 3.0, 0.7  # semitones from which a pitch is simply wrong, and within which it is right
_HEARD_FRAMES = 4
_LEAST_FIT, _GOOD_FIT = 0.62, 0.8  # shares of the notes that are found, times that of the frames that are explained
_OUT_OF_ORDER = -1e6  # a log weight; finite, so that there is a path even among too few candidates


class _Warp(NamedTuple):
    """When each change of pitch comes and when the last note ends, and how well that fits from 0 to 1."""

    times: Tensor
    fit: float
    tuning: float


def _warp(times: Tensor, played: Tensor, pitches: Tensor, tuning: float) -> _Warp:
    band = diagonal_band(len(played), len(pitches), _RADIUS)
    errors = (played[:, None] - (pitches + tuning)[band]).abs()
    path = dtw(errors.clamp(max=_WRONG), band=band).alignment > 0
    first = torch.searchsorted(band[path], torch.arange(len(pitches)))
    right = errors[path] < _RIGHT
    heard = band[path][right].bincount(minlength=len(pitches)) >= _HEARD_FRAMES
    fit = float(heard.float().mean() * right.float().mean())
    return _Warp(torch.cat([times[path.nonzero()[first, 0]], times[-1:]]), fit, tuning)


def paper_alignment(audio: Tensor, activations: PitchActivations, score: Score, method: Method) -> tuple[Notes, float]:
    """The score's notes at the times of its top line in conditioned audio, and the tuning. Silence gives NaN."""
    if not len(score):
        raise ValueError("the score has no notes")
    line, chord = score.notes[top_line(score.notes)], chord_numbers(score.notes.onsets)
    track = track_activations(audio, activations, keys_between())
    voiced, strength = track.voiced.cpu(), paper_strength(audio, method).cpu()
    times = track.times.cpu().double()[voiced]
    played = hz_to_midi(track.f0_hz.cpu()[voiced])
    candidates = paper_candidates(strength, len(line))
    if not len(times) or not len(candidates):
        return replace(score.notes, onsets=torch.nan * score.beats, offsets=torch.nan * score.beats), 0.0

    # The pitch track places the changes of pitch. Repeated notes share out the time by their values.
    changes = (line.pitches.diff(prepend=line.pitches[:1] - 1) != 0).nonzero()[:, 0]
    warps = []
    for shift in likely_shifts(evidence_of(activations), score):
        warps.append(_warp(times, played, line.pitches[changes], activations.tuning + shift))
        if warps[-1].fit > _GOOD_FIT:
            break
    warp = max(warps, key=lambda warp: warp.fit)
    check_fit(warp.fit, _LEAST_FIT, warp.tuning)
    guesses = interpolate(line.onsets, torch.cat([line.onsets[changes], line.offsets[-1:]]), warp.times)

    onsets = _chosen(candidates, strength, guesses)
    ends = torch.cat([onsets[1:], times[-1:]]).cummax(0).values
    last_chord = (torch.searchsorted(line.onsets, score.notes.offsets - OVERLAP) - 1).maximum(chord)
    offsets = ends[last_chord].maximum(onsets[chord] + ANALYSIS_HOP)
    return replace(score.notes, onsets=onsets[chord], offsets=offsets), warp.tuning


def _chosen(candidates: Tensor, strength: Tensor, guesses: Tensor) -> Tensor:
    """Eq. 3.11 for all notes at once, so that no candidate is chosen twice or out of order."""
    count = min(_NEAREST, len(candidates))
    start = (torch.searchsorted(candidates * PAPER_HOP, guesses) - count // 2).clamp(0, len(candidates) - count)
    choices = candidates[start[:, None] + torch.arange(count)]
    cost = (choices * PAPER_HOP - guesses[:, None]).abs() / strength[choices]
    disorder = (choices[:, :, None] >= choices.roll(-1, 0)[:, None]) * _OUT_OF_ORDER
    chosen = hmm_viterbi(-cost, disorder, torch.zeros_like(cost[0]))
    return (choices.gather(1, chosen[:, None])[:, 0].double() * PAPER_HOP).cummax(0).values
