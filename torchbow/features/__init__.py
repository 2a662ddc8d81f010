"""Differentiable descriptions of audio."""

from torchbow.features.cmkld import CMKLD, ComplexDomain, ComplexMelSpectrum, MelFrames, dynamic_threshold
from torchbow.features.frames import frame_times
from torchbow.features.loudness import Loudness, Timbre, principal_components
from torchbow.features.mfcc import MFCC
from torchbow.features.peaks import Peaks, spectral_peaks

__all__ = [
    "CMKLD",
    "MFCC",
    "ComplexDomain",
    "ComplexMelSpectrum",
    "Loudness",
    "MelFrames",
    "Peaks",
    "Timbre",
    "dynamic_threshold",
    "frame_times",
    "principal_components",
    "spectral_peaks",
]
