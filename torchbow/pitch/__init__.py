"""Pitch by harmonic clustering."""

from torchbow.pitch.clustering import Clusters, HarmonicClustering, cluster_harmonics
from torchbow.pitch.one_voice import PitchTrack, track_pitch

__all__ = ["Clusters", "HarmonicClustering", "PitchTrack", "cluster_harmonics", "track_pitch"]
