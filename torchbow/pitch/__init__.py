"""Pitch by harmonic clustering."""

from torchbow.pitch.clustering import Clusters, HarmonicClustering, cluster_harmonics
from torchbow.pitch.one_voice import PitchTrack, track_pitch
from torchbow.pitch.published import HarmonicEM, HarmonicKMeans, follow_pitches, note_accuracy
from torchbow.pitch.separation import separate_voices, voice_masks
from torchbow.pitch.stream import PitchStream
from torchbow.pitch.voices import Voices, track_voices

__all__ = [
    "Clusters",
    "HarmonicClustering",
    "HarmonicEM",
    "HarmonicKMeans",
    "PitchStream",
    "PitchTrack",
    "Voices",
    "cluster_harmonics",
    "follow_pitches",
    "note_accuracy",
    "separate_voices",
    "track_pitch",
    "track_voices",
    "voice_masks",
]
