"""How far a player is from A = 440 Hz: the circular mean of the spectral peaks' distances from equal temperament."""

import cmath
import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchbow.features.frames import frame
from torchbow.features.resampling import ANALYSIS_RATE
from torchbow.hearing.network import LONG_WINDOW

_MOST_FRAMES = 1000  # of a recording
_BINS, _PEAKS = 256, 8  # up to 2 kHz: higher partials lie far from equal temperament
_HANN = np.hanning(LONG_WINDOW + 1)[:-1].astype(np.float32)


def peak_phasors(windows: ndarray) -> ndarray:
    """The peaks of ``(frames, LONG_WINDOW)`` as complex amplitudes, each turned by its distance.

    It is in NumPy because a stream asks for it too, within its step.
    """
    levels = np.log(np.abs(np.fft.rfft(windows * _HANN)[:, :_BINS]) + 1e-12)
    inner = levels[:, 1:-1]
    heights = np.where((inner > levels[:, :-2]) & (inner >= levels[:, 2:]), inner, -np.inf)
    rows, bins = np.arange(len(levels))[:, None], heights.argpartition(-_PEAKS)[:, -_PEAKS:]
    left, centre, right = (levels[rows, bins + k] for k in range(3))
    shift = ((left - right) / (2 * np.minimum(left - 2 * centre + right, -1e-6))).clip(-0.5, 0.5)  # to a parabola's top
    semitones = 12 * np.log2((bins + 1 + shift) * (ANALYSIS_RATE / LONG_WINDOW / 440))
    return np.exp(heights[rows, bins] + (right - left) * shift / 4 + 1j * math.tau * semitones)


def semitones_of(phasor: complex) -> float:
    """From -0.5 to 0.5."""
    return cmath.phase(phasor) / math.tau


def estimate_tuning(audio: Tensor) -> float:
    """Of a whole recording at the analysis rate."""
    windows = frame(audio.detach().cpu(), LONG_WINDOW, max(LONG_WINDOW, len(audio) // _MOST_FRAMES))
    return semitones_of(peak_phasors(windows.numpy()).sum())
