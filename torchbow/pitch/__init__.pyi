from .clustering import Clusters, HarmonicClustering, cluster_harmonics
from .one_voice import PitchTrack, track_pitch
from .paper import HarmonicEM, HarmonicKMeans, follow_pitches, note_accuracy
from .separation import separate_voices, voice_masks
from .stream import PitchStream
from .voices import Voices, track_voices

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
