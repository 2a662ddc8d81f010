"""Vibrato: telling it from the melody in a pitch curve, and measuring its rate and depth."""

import functools
import math
from itertools import pairwise

import torch
from torch import Tensor

from torchbow._internal.tensors import interpolate, median_along, runs, windows
from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.music.units import hz_to_midi

_HALF_CYCLE = 0.09  # seconds of a slow vibrato, to either side of the median
_STEP, _STEP_TIME = 0.55, 0.02  # a new note moves by so many semitones within so many seconds to either side
_MEAN_REACH = 0.2  # seconds to either side: a cycle of the slowest vibrato
_SHORTEST, _STRETCH = 18, 36  # frames: the least that shows a cycle, and the stretch that is judged at once
_RATES = torch.arange(3.0, 10.01, 0.1)
_SLOWEST, _FASTEST = 4.0, 9.0
_NARROWEST = 0.07  # semitones to either side
_REGULAR, _REGULAR_IF_SHORT = 0.65, 0.85  # the share of a stretch's unsteadiness that the swing must explain
_LEAST_SHARE, _ENOUGH_STRETCHES = 0.2, 12  # of the note's stretches that must swing
_CYCLES, _WIDEST_RIPPLE = 1.0, 12.0  # to either side, over which a vibrato's size is followed; dB
_STRETCH_HOP = 3  # frames


def note_spans(pitch: Tensor, voiced: Tensor, frame_rate: float) -> list[tuple[int, int]]:
    """First and end frame of each stretch of steady pitch. A running median hides vibrato and keeps steps."""
    found, radius = [], max(round(_HALF_CYCLE * frame_rate), 1)
    for start, stop in runs(voiced):
        steady = median_along(windows(pitch[start:stop], radius))
        near = windows(steady, max(round(_STEP_TIME * frame_rate), 1))
        stepping = runs((near[:, -1] - near[:, 0]).abs() > _STEP)
        moves = pitch[start:stop].diff(prepend=pitch[start : start + 1]).abs()
        cuts = sorted({0, stop - start, *(a + int(moves[a:b].argmax()) for a, b in stepping)})
        found += [(start + a, start + b) for a, b in pairwise(cuts)]
    return found


def _swing(pitch: Tensor, frame_rate: float) -> Tensor:
    """One note's pitch less its own running mean."""
    radius = max(round(_MEAN_REACH * frame_rate), 1)
    kernel = torch.hann_window(2 * radius + 1, periodic=False).to(pitch)[None, None]
    offset = (pitch - pitch.median()).clamp(-1, 1)  # further out is a slide
    total, weight = torch.conv1d(torch.stack([offset, torch.ones_like(offset)])[:, None], kernel, padding=radius)[:, 0]
    return offset - total / weight


def split_vibrato(f0_hz: Tensor, voiced: Tensor, frame_rate: float) -> tuple[Tensor, Tensor]:
    """The melody as MIDI numbers and the vibrato in semitones, which add up to the pitch ``(frames,)``."""
    pitch, vibrato = hz_to_midi(f0_hz), torch.zeros_like(f0_hz)
    for start, stop in note_spans(pitch, voiced, frame_rate):
        vibrato[start:stop] = _swing(pitch[start:stop], frame_rate)
    return pitch - vibrato, vibrato


@functools.cache
def _bases(size: int) -> tuple[Tensor, Tensor, Tensor]:
    """What removes a stretch's drift; a cosine and a sine without drift at each rate; and their pseudo-inverse."""
    time = torch.arange(size) * ANALYSIS_HOP
    drift = torch.stack([torch.ones(size), time], -1)
    steady = torch.eye(size) - drift @ torch.linalg.pinv(drift)
    angles = 2 * math.pi * _RATES[:, None] * time
    waves = steady @ torch.stack([angles.cos(), angles.sin()], -1)
    return steady, waves, torch.linalg.pinv(waves)


def measure_vibrato(deviation: Tensor) -> tuple[float, float]:
    """Rate in Hz and depth in semitones to either side, from a note's pitch every 10 ms; ``(nan, 0)`` without vibrato.

    Short stretches are judged one by one, so the vibrato may start late, and its rate may wander.
    """
    if len(deviation) < _SHORTEST:
        return math.nan, 0.0
    size = min(len(deviation), _STRETCH)
    steady, waves, inverse = _bases(size)
    stretches = deviation.unfold(0, size, _STRETCH_HOP) @ steady
    amplitudes = inverse @ stretches.T
    explained, best = (waves @ amplitudes).square().sum(1).max(0)
    rates, depths = _RATES[best], amplitudes.norm(dim=1).gather(0, best[None])[0]
    needed = _REGULAR + (_REGULAR_IF_SHORT - _REGULAR) * (_STRETCH - size) / (_STRETCH - _SHORTEST)
    regular = explained > needed * stretches.square().sum(-1)
    swinging = regular & (depths > _NARROWEST) & (rates >= _SLOWEST) & (rates <= _FASTEST)
    if swinging.sum() < min(max(_LEAST_SHARE * len(swinging), 1), _ENOUGH_STRETCHES):
        return math.nan, 0.0
    return float(rates[swinging].median()), float(depths[swinging].median())


def demodulate_vibrato(pitch: Tensor, hz: float, frame_rate: float) -> tuple[Tensor, Tensor]:
    """The depth and the unwrapped phase at each frame of one note, whose vibrato is ``depth * cos(phase)``."""
    nominal = 2 * math.pi * hz / frame_rate * torch.arange(len(pitch), dtype=pitch.dtype)
    shifted = _swing(pitch, frame_rate) * torch.exp(-1j * nominal)
    envelope = _smoothed(shifted[:, None], round(_CYCLES * frame_rate / hz))[:, 0]
    drift = envelope.angle()
    steps = (drift.diff(prepend=drift[:1]) + math.pi) % (2 * math.pi) - math.pi
    return 2 * envelope.abs(), nominal + drift[0] + steps.cumsum(0)


def hastened_vibrato(f0_hz: Tensor, voiced: Tensor, frame_rate: float, factor: float, curves: Tensor) -> Tensor:
    """What to add to ``curves`` ``(frames, n)``, the pitch first, for each vibrato to make ``factor`` times the cycles.

    The vibrato's phase is that of the pitch's analytic signal. Whatever swings with it in a curve, the pitch's own
    swing too, is demodulated by that phase, and modulated again by a multiple of it.
    """
    pitch, change = hz_to_midi(f0_hz), torch.zeros_like(curves)
    for start, stop in note_spans(pitch, voiced, frame_rate):
        note, frames = pitch[start:stop], torch.arange(stop - start, dtype=pitch.dtype)
        places = torch.arange(0, len(note), frame_rate * ANALYSIS_HOP, dtype=pitch.dtype)
        hz, depth = measure_vibrato(interpolate(places, frames, note - note.median()).float())
        if not depth:
            continue
        radius, swing = round(_CYCLES * frame_rate / hz), _swing(note, frame_rate)[:, None]
        phase = demodulate_vibrato(note, hz, frame_rate)[1][:, None]
        phase = phase - phase[0]
        own = curves[start:stop]
        own = (own - own.median(0).values).clamp(-_WIDEST_RIPPLE, _WIDEST_RIPPLE)
        own = torch.cat([swing, (own - _smoothed(own, radius))[:, 1:]], 1)
        sizes = 2 * _smoothed(own * torch.exp(-1j * phase), radius)
        change[start:stop] = (sizes * (torch.exp(1j * factor * phase) - torch.exp(1j * phase))).real
    return change


def _smoothed(values: Tensor, radius: int) -> Tensor:
    """Under a Hann window along the first axis, of which only the part within the values counts."""
    window = torch.hann_window(2 * radius + 1, periodic=False, dtype=values.dtype.to_real())
    padded = torch.nn.functional.pad(torch.cat([values, torch.ones_like(values[:, :1])], 1).T, (radius, radius))
    totals = (padded.unfold(1, len(window), 1) * window).sum(-1).T
    return totals[:, :-1] / totals[:, -1:]
