"""CPU kernels of the reed's loop.

``controls[k]`` and ``controls[k + 1]`` are the ends of hop ``k``. A delay line is the whole history of its wave, which
begins with the past that the caller hands in, so the adjoint finds all that it needs there.
"""

import numpy as np
from numpy import ndarray

from torchbow.ops.compiling import copy_into, kernel, subroutine
from torchbow.ops.waveguide.segments import (
    LONGEST_SPAN,
    TINY,
    Line,
    add_into,
    at,
    bounded,
    keep,
    line,
    radiate,
    radiate_adjoint,
    spread,
    steady_span,
    summed_size,
)

REED_OFFSET = 0.7

_CONTROLS, _TAPS = 6, 3
_Hop = tuple[Line, Line, Line, Line, Line, Line]


@subroutine
def _hop(controls: ndarray, k: int) -> _Hop:
    """Delay, mouth pressure, noise gain, reed slope, reflection gain and damping."""
    return (
        line(controls, k, 0),
        line(controls, k, 1),
        line(controls, k, 2),
        line(controls, k, 3),
        line(controls, k, 4),
        line(controls, k, 5),
    )


@subroutine
def _at_reed(hop: _Hop, whole: int, ramp: float, hiss: float, read: ndarray, i: int) -> tuple[float, ...]:
    """The two taps of the bell's low-pass, the mouth pressure, the drop across the reed, and its unclipped opening."""
    delay, pressure, noise_gain, slope, reflection, damping = hop
    fraction = at(delay, ramp) - whole
    near = read[i + 2] + fraction * (read[i + 1] - read[i + 2])
    far = read[i + 1] + fraction * (read[i] - read[i + 1])
    mouth = at(pressure, ramp) * (1 + at(noise_gain, ramp) * hiss)
    drop = -at(reflection, ramp) * (near + at(damping, ramp) * (far - near)) - mouth
    return near, far, mouth, drop, REED_OFFSET - at(slope, ramp) * drop


@subroutine
def _blow(hop: _Hop, whole: int, ramps: ndarray, noise: ndarray, read: ndarray, out: ndarray) -> None:
    for i in range(len(ramps)):
        _, _, mouth, drop, opening = _at_reed(hop, whole, ramps[i], noise[i], read, i)
        out[i] = mouth + drop * min(max(opening, -1.0), 1.0) + TINY


@kernel
def reed(
    controls: ndarray, noise: ndarray, past: ndarray, _: int, sound: ndarray, state: ndarray, waves: ndarray
) -> None:
    size, memory, wave = len(noise) // (len(controls) - 1), past.shape[1], waves[0]
    ramps = np.arange(size) / size
    copy_into(past[0], wave[:memory])
    for k in range(len(controls) - 1):
        hop, start = _hop(controls, k), 0
        while start < size:
            whole, _, stop = steady_span(hop[0], start, size)
            for first in range(start, stop, whole):
                n, span = k * size + first, ramps[first : min(first + whole, stop)]
                _blow(hop, whole, span, noise[n:], wave[memory + n - whole - 2 :], wave[memory + n :])
            start = stop
    radiate(controls, ramps, wave[memory:], sound)
    copy_into(wave[len(sound) :], state[0])


@subroutine
def _unblow(hop: _Hop, whole: int, ramps: ndarray, noise: ndarray, read: ndarray, d_out: ndarray, out: ndarray) -> None:
    """Each sample's gradient of each control, and then of the three places of the line that it read."""
    delay, pressure, noise_gain, _, reflection, damping = hop
    for i in range(len(ramps)):
        ramp, d_sample = ramps[i], bounded(d_out[i])
        near, far, _, drop, opening = _at_reed(hop, whole, ramp, noise[i], read, i)
        d_opening = d_sample * (abs(opening) < 1)
        d_drop = d_sample * min(max(opening, -1.0), 1.0) + d_opening * (opening - REED_OFFSET)
        d_mouth, d_returned = d_sample - d_drop, -at(reflection, ramp) * d_drop
        d_far = d_returned * at(damping, ramp)
        d_near, fraction = d_returned - d_far, at(delay, ramp) - whole
        gradients = (
            d_near * (read[i + 1] - read[i + 2]) + d_far * (read[i] - read[i + 1]),
            d_mouth * (1 + at(noise_gain, ramp) * noise[i]),
            d_mouth * at(pressure, ramp) * noise[i],
            -d_opening * drop * drop,
            -d_drop * (near + at(damping, ramp) * (far - near)),
            d_returned * (far - near),
            d_far * fraction,
            d_near * fraction + d_far * (1 - fraction),
            d_near * (1 - fraction),
        )
        keep(gradients, out, i)


@kernel
def reed_adjoint(
    controls: ndarray,
    noise: ndarray,
    waves: ndarray,
    d_sound: ndarray,
    d_state: ndarray,
    d_controls: ndarray,
    d_past: ndarray,
) -> float:
    """Returns how far the adjoint grew, against the most that a loop without gain could make of what came in."""
    size, memory, wave = len(noise) // (len(controls) - 1), d_past.shape[1], waves[0]
    ramps, by_sample = np.arange(size) / size, np.empty((_CONTROLS + _TAPS) * LONGEST_SPAN)
    d_wave = np.zeros(len(wave))
    radiate_adjoint(controls, ramps, wave[memory:], d_sound, d_controls, d_wave[memory:])
    add_into(d_state[0], d_wave[len(noise) :])
    entered = summed_size(d_wave)
    for k in range(len(controls) - 2, -1, -1):
        hop, stop = _hop(controls, k), size
        while stop:
            whole, start, _ = steady_span(hop[0], stop - 1, size)
            for last in range(stop, start, -whole):
                first = max(last - whole, start)
                n, span, kept = k * size + first, ramps[first:last], by_sample[first - start :]
                oldest = memory + n - whole - 2
                _unblow(hop, whole, span, noise[n:], wave[oldest:], d_wave[memory + n :], kept)
                for tap in range(_TAPS):
                    add_into(kept[(_CONTROLS + tap) * LONGEST_SPAN :], d_wave[oldest + tap :][: len(span)])
            spread(by_sample, ramps[start:stop], _CONTROLS, d_controls[k:])
            stop = start
    copy_into(d_wave, d_past[0])
    return summed_size(d_wave) / len(d_wave) / entered
