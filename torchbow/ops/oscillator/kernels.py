"""CPU kernels of the oscillator bank.

Each harmonic's phasor is the one below it times the fundamental's, so no sine is evaluated for a
harmonic, the inner loops run over the samples of one hop, and nothing of size samples × harmonics
is stored: the adjoint rotates the phasors again. Frequencies are in cycles a sample.
"""

import cmath
import math

import numpy as np
from numpy import ndarray

from torchbow.ops.compiling import kernel, subroutine

FADE = 0.02  # cycles a sample below the Nyquist frequency over which a harmonic fades out


@kernel
def _ramp(hop: int, like: ndarray) -> ndarray:
    ramp = np.empty(hop, like.dtype)
    for i in range(hop):
        ramp[i] = i / hop
    return ramp


@subroutine
def _fundamental(phase: float, start: float, stop: float, ramp: ndarray, work: ndarray) -> None:
    """Fill ``work`` with the cosine and sine of a linear chirp (twice) and with its frequency."""
    slope = (stop - start) / len(ramp)
    phasor = cmath.exp(2j * math.pi * phase)
    turn = cmath.exp(2j * math.pi * (start + slope / 2))
    bend = cmath.exp(2j * math.pi * slope)
    for i in range(len(ramp)):
        work[0, i] = work[2, i] = phasor.real
        work[1, i] = work[3, i] = phasor.imag
        work[4, i] = start + slope * i
        phasor *= turn
        turn *= bend


@kernel
def synthesise(phases: ndarray, frequencies: ndarray, amplitudes: ndarray, hop: int, audio: ndarray) -> None:
    real = audio.dtype.type
    ramp = _ramp(hop, audio)
    work = np.empty((5, hop), audio.dtype)
    cos1, sin1, cos, sin, frequency = work[0], work[1], work[2], work[3], work[4]
    for k in range(len(phases)):
        _fundamental(phases[k], frequencies[k], frequencies[k + 1], ramp, work)
        lowest = min(frequencies[k], frequencies[k + 1])
        out = audio[k * hop : (k + 1) * hop]
        out[:] = 0
        for h in range(amplitudes.shape[1]):
            if (h + 1) * lowest >= 0.5:
                break
            level = amplitudes[k, h]
            rise = amplitudes[k + 1, h] - amplitudes[k, h]
            steep = real((h + 1) / FADE)
            for i in range(hop):
                fade = min(max(real(0.5 / FADE) - steep * frequency[i], real(0)), real(1))
                c, s = cos[i], sin[i]
                out[i] += fade * (level + rise * ramp[i]) * s
                cos[i] = c * cos1[i] - s * sin1[i]
                sin[i] = s * cos1[i] + c * sin1[i]


@kernel
def synthesise_adjoint(
    phases: ndarray,
    frequencies: ndarray,
    amplitudes: ndarray,
    d_audio: ndarray,
    d_phases: ndarray,
    d_frequencies: ndarray,
    d_amplitudes: ndarray,
) -> None:
    real, hop = d_audio.dtype.type, len(d_audio) // len(phases)
    ramp = _ramp(hop, d_audio)
    work = np.empty((5, hop), d_audio.dtype)
    cos1, sin1, cos, sin, frequency = work[0], work[1], work[2], work[3], work[4]
    by_angle, by_frequency = np.empty_like(ramp), np.empty_like(ramp)
    for k in range(len(phases)):
        _fundamental(phases[k], frequencies[k], frequencies[k + 1], ramp, work)
        lowest = min(frequencies[k], frequencies[k + 1])
        highest = max(frequencies[k], frequencies[k + 1])
        d_out = d_audio[k * hop : (k + 1) * hop]
        by_angle[:] = 0
        by_frequency[:] = 0
        for h in range(amplitudes.shape[1]):
            if (h + 1) * lowest >= 0.5:
                break
            level = amplitudes[k, h]
            rise = amplitudes[k + 1, h] - amplitudes[k, h]
            steep = real((h + 1) / FADE)
            if (h + 1) * highest > 0.5 - FADE:
                for i in range(hop):
                    if 0 < real(0.5 / FADE) - steep * frequency[i] < 1:
                        by_frequency[i] -= steep * (level + rise * ramp[i]) * sin[i]
            order, d_level, d_rise = real(h + 1), real(0), real(0)
            for i in range(hop):
                fade = min(max(real(0.5 / FADE) - steep * frequency[i], real(0)), real(1))
                c, s = cos[i], sin[i]
                d_level += d_out[i] * fade * s
                d_rise += d_out[i] * fade * s * ramp[i]
                by_angle[i] += order * fade * (level + rise * ramp[i]) * c
                cos[i] = c * cos1[i] - s * sin1[i]
                sin[i] = s * cos1[i] + c * sin1[i]
            d_amplitudes[k, h] += d_level - d_rise
            d_amplitudes[k + 1, h] += d_rise
        d_phase = d_start = d_change = 0.0
        for i in range(hop):
            d_angle, d_fade = 2 * math.pi * d_out[i] * by_angle[i], d_out[i] * by_frequency[i]
            d_phase += d_angle
            d_start += d_angle * i + d_fade
            d_change += (d_angle * i / 2 + d_fade) * (i / hop)
        d_phases[k] = d_phase
        d_frequencies[k] += d_start - d_change
        d_frequencies[k + 1] += d_change
