"""Differentiable descriptions of audio."""

from torchbow.features.mfcc import MFCC
from torchbow.features.frames import frame_times
from torchbow.features.cmkld import CMKLD, ComplexDomain, ComplexMelSpectrum, MelFrames, dynamic_threshold
from torchbow.features.peaks import Peaks, spectral_peaks
from torchbow.features.loudness import Loudness, Timbre, principal_components

__all__ = [
    "CMKLD",
    "ComplexDomain",
    "ComplexMelSpectrum",
    "Loudness",
    "MFCC",
    "MelFrames",
    "Peaks",
    "Timbre",
    "dynamic_threshold",
    "frame_times",
    "principal_components",
    "spectral_peaks",
]
