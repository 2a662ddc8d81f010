"""Onsets, and the place of each written note in a performance."""

from torchbow.alignment.following import Arrival, AudioFollower, MidiFollower
from torchbow.alignment.offline import Alignment, ScoreMismatch, align
from torchbow.alignment.onsets import OnsetStrength, detect_onsets

__all__ = [
    "Alignment",
    "Arrival",
    "AudioFollower",
    "MidiFollower",
    "OnsetStrength",
    "ScoreMismatch",
    "align",
    "detect_onsets",
]
