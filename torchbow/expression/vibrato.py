"""Vibrato as a listener would call it: a regular swing that is wide enough to hear, over some part of the note."""

import functools
import math

import torch
from torch import Tensor

from torchbow.features.resampling import ANALYSIS_HOP

_SHORTEST, _STRETCH = 18, 36  # frames: the least that shows a cycle, and the stretch that is judged at once
_RATES = torch.arange(3.0, 10.01, 0.1)
_SLOWEST, _FASTEST = 4.0, 9.0
_NARROWEST = 0.07  # semitones to either side
_REGULAR, _REGULAR_IF_SHORT = 0.65, 0.85  # the share of a stretch's unsteadiness that the swing must explain
_LEAST_SHARE, _ENOUGH_STRETCHES = 0.2, 12  # of the note's stretches that must swing
_STEP = 3


@functools.cache
def _bases(size: int) -> tuple[Tensor, Tensor, Tensor]:
    """What removes a stretch's drift; a cosine and a sine without drift at each rate; and their pseudo-inverse."""
    time = torch.arange(size) * ANALYSIS_HOP
    drift = torch.stack([torch.ones(size), time], -1)
    steady = torch.eye(size) - drift @ torch.linalg.pinv(drift)
    angles = 2 * math.pi * _RATES[:, None] * time
    waves = steady @ torch.stack([angles.cos(), angles.sin()], -1)
    return steady, waves, torch.linalg.pinv(waves)


def heard_vibrato(deviation: Tensor) -> tuple[float, float]:
    """Rate in Hz and depth in semitones to either side, from a note's pitch every 10 ms; ``(nan, 0)`` without vibrato.

    Short stretches are judged one by one, so the vibrato may start late, and its rate may wander.
    """
    if len(deviation) < _SHORTEST:
        return math.nan, 0.0
    size = min(len(deviation), _STRETCH)
    steady, waves, inverse = _bases(size)
    stretches = deviation.unfold(0, size, _STEP) @ steady
    amplitudes = inverse @ stretches.T
    explained, best = (waves @ amplitudes).square().sum(1).max(0)
    rates, depths = _RATES[best], amplitudes.norm(dim=1).gather(0, best[None])[0]
    needed = _REGULAR + (_REGULAR_IF_SHORT - _REGULAR) * (_STRETCH - size) / (_STRETCH - _SHORTEST)
    regular = explained > needed * stretches.square().sum(-1)
    swinging = regular & (depths > _NARROWEST) & (rates >= _SLOWEST) & (rates <= _FASTEST)
    if swinging.sum() < min(max(_LEAST_SHARE * len(swinging), 1), _ENOUGH_STRETCHES):
        return math.nan, 0.0
    return float(rates[swinging].median()), float(depths[swinging].median())
