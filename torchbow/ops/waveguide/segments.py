"""What the kernels of both loops share: controls as straight lines, and spans in which a delay keeps its whole part.

Within such a span, a delay line is read at consecutive places. If it is also no longer than the delay, no sample in it
depends on another, and the samples run side by side in the CPU's vector lanes.
"""

import math

from numpy import ndarray

from torchbow.ops.compiling import subroutine

TINY = 1e-30  # keeps dying waves out of the denormal range, where arithmetic is slow
LONGEST_SPAN = 232  # samples. Rows at a fixed distance cannot overlap, which the compiler must know to use vectors.

_HUGE = 1e15  # where the adjoint of a chaotic regime is cut off

Line = tuple[float, float]
"""A control at the start of a hop, and its change over the hop."""


@subroutine
def line(controls: ndarray, k: int, column: int) -> Line:
    return controls[k, column], controls[k + 1, column] - controls[k, column]


@subroutine
def at(control: Line, ramp: float) -> float:
    return control[0] + ramp * control[1]


@subroutine
def steady_span(delay: Line, sample: int, hop: int) -> tuple[int, int, int]:
    """A delay's whole part at one sample of a hop, and the start and stop of a span that shares it."""
    whole = int(at(delay, sample / hop))
    earliest = max(sample + 1 - LONGEST_SPAN, 0)
    if not delay[1]:
        return whole, earliest, hop
    crossings = hop * (whole - delay[0]) / delay[1], hop * (whole + 1 - delay[0]) / delay[1]
    start, stop = math.ceil(max(min(crossings), earliest)), math.ceil(min(max(crossings), hop))
    return whole, min(start, sample), max(stop, sample + 1)


@subroutine
def keep(gradients: tuple[float, ...], by_sample: ndarray, i: int) -> None:
    """The gradients of one sample, each in its row."""
    for row in range(len(gradients)):
        by_sample[row * LONGEST_SPAN + i] = gradients[row]


@subroutine
def _share(d_ends: ndarray, column: int, total: float, late: float) -> None:
    """Between the ends of a hop. ``late`` is the gradient's sum under the ramp."""
    d_ends[0, column] += total - late
    d_ends[1, column] += late


@subroutine
def spread(by_sample: ndarray, ramps: ndarray, columns: int, d_ends: ndarray) -> None:
    """Add the gradients that were kept to those of the controls, from their hop on."""
    for column in range(columns):
        gradients, total, late = by_sample[column * LONGEST_SPAN :], 0.0, 0.0
        for i in range(len(ramps)):
            total += gradients[i]
            late += gradients[i] * ramps[i]
        _share(d_ends, column, total, late)


@subroutine
def bounded(value: float) -> float:
    return min(max(value, -_HUGE), _HUGE) * (abs(value) > TINY)


@subroutine
def radiate(controls: ndarray, ramps: ndarray, wave: ndarray, sound: ndarray) -> None:
    """The last two controls are the wave's value at rest, which does not sound, and a gain."""
    for k in range(len(controls) - 1):
        rest, gain = line(controls, k, -2), line(controls, k, -1)
        heard, out = wave[k * len(ramps) :], sound[k * len(ramps) :]
        for i in range(len(ramps)):
            out[i] = at(gain, ramps[i]) * (heard[i] - at(rest, ramps[i]))


@subroutine
def radiate_adjoint(
    controls: ndarray, ramps: ndarray, wave: ndarray, d_sound: ndarray, d_controls: ndarray, d_wave: ndarray
) -> None:
    for k in range(len(controls) - 1):
        rest, gain, first = line(controls, k, -2), line(controls, k, -1), k * len(ramps)
        heard, d_out, d_heard = wave[first:], d_sound[first:], d_wave[first:]
        d_rest = d_rest_late = d_gain = d_gain_late = 0.0
        for i in range(len(ramps)):
            ramp = ramps[i]
            by_wave, by_gain = d_out[i] * at(gain, ramp), d_out[i] * (heard[i] - at(rest, ramp))
            d_heard[i] = by_wave
            d_rest, d_rest_late = d_rest - by_wave, d_rest_late - by_wave * ramp
            d_gain, d_gain_late = d_gain + by_gain, d_gain_late + by_gain * ramp
        _share(d_controls[k:], -2, d_rest, d_rest_late)
        _share(d_controls[k:], -1, d_gain, d_gain_late)


@subroutine
def add_into(values: ndarray, out: ndarray) -> None:
    for i in range(len(out)):
        out[i] += values[i]


@subroutine
def summed_size(values: ndarray) -> float:
    total = TINY
    for i in range(len(values)):
        total += abs(values[i])
    return total
