"""Onsets, and the place of each written note in a performance."""

from torchbow.alignment.audio_following import AudioFollower
from torchbow.alignment.following import Arrival
from torchbow.alignment.midi_following import MidiFollower
from torchbow.alignment.offline import Alignment, align, align_played
from torchbow.alignment.onsets import OnsetStrength, detect_onsets
from torchbow.alignment.playing import Played, ScoreMismatch

__all__ = [
    "Alignment",
    "Arrival",
    "AudioFollower",
    "MidiFollower",
    "OnsetStrength",
    "Played",
    "ScoreMismatch",
    "align",
    "align_played",
    "detect_onsets",
]
