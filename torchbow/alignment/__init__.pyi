from .audio_following import AudioFollower
from .following import Arrival
from .midi_following import MidiFollower
from .offline import Alignment, align, align_played
from .onsets import OnsetStrength, detect_onsets
from .playing import Played, ScoreMismatch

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
