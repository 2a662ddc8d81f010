from .cmkld import CMKLD, ComplexDomain, ComplexMelSpectrum, MelFrames, dynamic_threshold
from .frames import frame_times
from .loudness import Loudness, Timbre, principal_components
from .mfcc import MFCC
from .peaks import Peaks, spectral_peaks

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
