"""Telling vibrato from melody in a pitch curve."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from torchbow._tensors import median_along, runs, windows
from torchbow.music.units import hz_to_midi

_HALF_CYCLE = 0.09  # seconds of a slow vibrato, to either side of the median
_STEP, _STEP_TIME = 0.55, 0.02  # a new note moves by so many semitones within so many seconds to either side
_MEAN_REACH = 0.2  # seconds to either side: a cycle of the slowest vibrato
_SHORTEST, _STRETCH = 0.22, 0.6  # seconds in which a rate can be told, and in which it holds
_SLOWEST_HZ, _FASTEST_HZ = 4, 9
_LEAST_SHARE, _LEAST_DEPTH = 0.4, 0.03  # of the pitch's variance, and in semitones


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


def vibrato_of(pitch: Tensor, frame_rate: float) -> tuple[float, float]:
    """Rate in Hz, and depth in semitones to either side, of one note's pitch; ``(nan, 0)`` if it does not swing."""
    if len(pitch) < _SHORTEST * frame_rate:
        return math.nan, 0.0
    swing = _swing(pitch, frame_rate).cpu()
    hz = torch.arange(_SLOWEST_HZ - 1, _FASTEST_HZ + 1, 0.05)
    angles = 2 * math.pi * hz[:, None] * torch.arange(len(swing)) / frame_rate
    # A player's rate wanders, so short stretches are added in power.
    size = min(round(_STRETCH * frame_rate), len(swing))
    turned = (swing * torch.polar(torch.ones_like(angles), angles)).unfold(1, size, max(size // 3, 1))
    power, best = (2 * turned.mean(-1).abs().square()).mean(-1).max(0)
    least_power = max(_LEAST_SHARE * float(swing.square().mean()), _LEAST_DEPTH**2 / 2)
    if not _SLOWEST_HZ <= hz[best] <= _FASTEST_HZ or power < least_power:
        return math.nan, 0.0
    return float(hz[best]), math.sqrt(2 * power)
