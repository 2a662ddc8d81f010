"""CPU kernels of the bow's loop, laid out as the reed's.

Wave 0 leaves the bow for the nut, and wave 1, low-passed as it leaves, for the bridge.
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

BOW_OFFSET = 0.75

_CONTROLS = 7
_Hop = tuple[Line, Line, Line, Line, Line, Line, Line]
_Wholes = tuple[int, int]
_Pair = tuple[ndarray, ndarray]  # of the nut's line and the bridge's


@subroutine
def _hop(controls: ndarray, k: int) -> _Hop:
    """Nut delay, bridge delay, speed, noise gain, friction slope, bridge gain and pole."""
    return (
        line(controls, k, 0),
        line(controls, k, 1),
        line(controls, k, 2),
        line(controls, k, 3),
        line(controls, k, 4),
        line(controls, k, 5),
        line(controls, k, 6),
    )


@subroutine
def _steady_span(hop: _Hop, sample: int, size: int) -> tuple[_Wholes, int, int]:
    nut, bridge = steady_span(hop[0], sample, size), steady_span(hop[1], sample, size)
    return (nut[0], bridge[0]), max(nut[1], bridge[1]), min(nut[2], bridge[2])


@subroutine
def _at_bow(hop: _Hop, wholes: _Wholes, ramp: float, hiss: float, read: _Pair, i: int) -> tuple[float, ...]:
    """The waves that come back before the ends invert them, the slip, and the base of the friction's power."""
    nut_delay, bridge_delay, speed, noise_gain, slope, gain, _ = hop
    nut, bridge = read
    at_nut = nut[i + 1] + (at(nut_delay, ramp) - wholes[0]) * (nut[i] - nut[i + 1])
    at_bridge = bridge[i + 1] + (at(bridge_delay, ramp) - wholes[1]) * (bridge[i] - bridge[i + 1])
    slip = at(speed, ramp) * (1 + at(noise_gain, ramp) * hiss) + at_nut + at(gain, ramp) * at_bridge
    return at_nut, at_bridge, slip, max(abs(at(slope, ramp) * slip) + BOW_OFFSET, 1.0)


@subroutine
def _stroke(hop: _Hop, wholes: _Wholes, ramps: ndarray, noise: ndarray, read: _Pair, out: _Pair, last: float) -> float:
    """``last`` is the low-pass's state, which is returned anew."""
    (to_nut, to_bridge), gain, pole = out, hop[5], hop[6]
    for i in range(len(ramps)):
        at_nut, at_bridge, slip, base = _at_bow(hop, wholes, ramps[i], noise[i], read, i)
        push = slip / (base * base * base * base) + TINY
        to_nut[i] = push - at(gain, ramps[i]) * at_bridge
        to_bridge[i] = (1 - at(pole, ramps[i])) * (push - at_nut)
    for i in range(len(ramps)):
        last = at(pole, ramps[i]) * last + to_bridge[i]
        to_bridge[i] = last
    return last


@kernel
def bow(
    controls: ndarray, noise: ndarray, past: ndarray, _: int, sound: ndarray, state: ndarray, waves: ndarray
) -> None:
    size, memory, nut, bridge = len(noise) // (len(controls) - 1), past.shape[1], waves[0], waves[1]
    ramps, last = np.arange(size) / size, past[1, -1]
    for wave in range(2):
        copy_into(past[wave], waves[wave, :memory])
    for k in range(len(controls) - 1):
        hop, start = _hop(controls, k), 0
        while start < size:
            wholes, _, stop = _steady_span(hop, start, size)
            last = _strokes(hop, wholes, ramps[start:stop], noise, k * size + start, memory, (nut, bridge), last)
            start = stop
    radiate(controls, ramps, bridge[memory:], sound)
    for wave in range(2):
        copy_into(waves[wave, len(sound) :], state[wave])


@subroutine
def _strokes(
    hop: _Hop, wholes: _Wholes, ramps: ndarray, noise: ndarray, n: int, memory: int, waves: _Pair, last: float
) -> float:
    """From sample ``n`` on, in blocks of the shorter delay."""
    nut, bridge = waves
    for first in range(0, len(ramps), min(wholes)):
        now, span = memory + n + first, ramps[first : first + min(wholes)]
        read = nut[now - wholes[0] - 1 :], bridge[now - wholes[1] - 1 :]
        last = _stroke(hop, wholes, span, noise[n + first :], read, (nut[now:], bridge[now:]), last)
    return last


@subroutine
def _gains(hop: _Hop, wholes: _Wholes, ramps: ndarray, noise: ndarray, read: _Pair, gains: ndarray) -> None:
    """The derivative of the bow's push by the slip."""
    for i in range(len(ramps)):
        base = _at_bow(hop, wholes, ramps[i], noise[i], read, i)[3]
        gains[i] = (4 * BOW_OFFSET - 3 * base if base > 1 else 1.0) / (base * base * base * base * base)


@subroutine
def _carry_back(hop: _Hop, wholes: _Wholes, ramps: ndarray, gains: ndarray, d_out: _Pair, d_read: _Pair) -> float:
    """Each place of a line is owed a share by two samples. What the low-pass owes to the sample before is returned."""
    nut_delay, bridge_delay, _, _, _, gain, pole = hop
    owed_nut = owed_bridge = owed_filter = 0.0
    for step in range(len(ramps)):
        i = np.uint64(len(ramps) - 1 - step)
        ramp, d_to_nut, d_filtered = ramps[i], bounded(d_out[0][i]), bounded(d_out[1][i]) + owed_filter
        d_out[1][i], owed_filter = d_filtered, at(pole, ramp) * d_filtered
        d_to_bridge = d_filtered - owed_filter
        d_slip = gains[i] * (d_to_nut + d_to_bridge)
        d_at_nut, d_at_bridge = d_slip - d_to_bridge, at(gain, ramp) * (d_slip - d_to_nut)
        older_nut = d_at_nut * (at(nut_delay, ramp) - wholes[0])
        older_bridge = d_at_bridge * (at(bridge_delay, ramp) - wholes[1])
        d_read[0][i + np.uint64(1)] += owed_nut + d_at_nut - older_nut
        d_read[1][i + np.uint64(1)] += owed_bridge + d_at_bridge - older_bridge
        owed_nut, owed_bridge = older_nut, older_bridge
    d_read[0][0] += owed_nut
    d_read[1][0] += owed_bridge
    return owed_filter


@subroutine
def _sums(
    hop: _Hop,
    wholes: _Wholes,
    ramps: ndarray,
    noise: ndarray,
    read: _Pair,
    before: ndarray,
    gains: ndarray,
    d_out: _Pair,
    out: ndarray,
) -> None:
    """Each control's gradient at each sample. ``before`` is the low-pass's state at each."""
    _, _, speed, noise_gain, _, gain, pole = hop
    nut, bridge = read
    for i in range(len(ramps)):
        ramp = ramps[i]
        at_nut, at_bridge, slip, base = _at_bow(hop, wholes, ramp, noise[i], read, i)
        d_to_nut, d_to_bridge = bounded(d_out[0][i]), (1 - at(pole, ramp)) * d_out[1][i]
        d_push = d_to_nut + d_to_bridge
        d_slip = gains[i] * d_push
        d_nut_delay = (d_slip - d_to_bridge) * (nut[i] - nut[i + 1])
        d_bridge_delay = at(gain, ramp) * (d_slip - d_to_nut) * (bridge[i] - bridge[i + 1])
        d_speed = d_slip * (1 + at(noise_gain, ramp) * noise[i])
        d_noise = d_slip * at(speed, ramp) * noise[i]
        grip = 1 / (base * base * base * base * base)
        d_slope = -4 * d_push * slip * abs(slip) * grip * (base > 1)
        d_gain = (d_slip - d_to_nut) * at_bridge
        d_pole = d_out[1][i] * (before[i] - (slip * base * grip - at_nut))
        keep((d_nut_delay, d_bridge_delay, d_speed, d_noise, d_slope, d_gain, d_pole), out, i)


@kernel
def bow_adjoint(
    controls: ndarray,
    noise: ndarray,
    waves: ndarray,
    d_sound: ndarray,
    d_state: ndarray,
    d_controls: ndarray,
    d_past: ndarray,
) -> float:
    """Returns how far the adjoint grew, against the most that a loop without gain could make of what came in."""
    size, memory, nut, bridge = len(noise) // (len(controls) - 1), d_past.shape[1], waves[0], waves[1]
    ramps, gains, by_sample = np.arange(size) / size, np.empty(size), np.empty(_CONTROLS * LONGEST_SPAN)
    d_waves = np.zeros(waves.shape)
    d_nut, d_bridge = d_waves[0], d_waves[1]
    radiate_adjoint(controls, ramps, bridge[memory:], d_sound, d_controls, d_bridge[memory:])
    for wave in range(2):
        add_into(d_state[wave], d_waves[wave, len(noise) :])
    entered = summed_size(d_nut) + summed_size(d_bridge)
    for k in range(len(controls) - 2, -1, -1):
        hop, stop = _hop(controls, k), size
        while stop:
            wholes, start, _ = _steady_span(hop, stop - 1, size)
            n, span = k * size + start, ramps[start:stop]
            now = memory + n
            taps = now - wholes[0] - 1, now - wholes[1] - 1
            read, d_out = (nut[taps[0] :], bridge[taps[1] :]), (d_nut[now:], d_bridge[now:])
            _gains(hop, wholes, span, noise[n:], read, gains)
            owed = _carry_back(hop, wholes, span, gains, d_out, (d_nut[taps[0] :], d_bridge[taps[1] :]))
            d_bridge[now - 1] += owed
            _sums(hop, wholes, span, noise[n:], read, bridge[now - 1 :], gains, d_out, by_sample)
            spread(by_sample, span, _CONTROLS, d_controls[k:])
            stop = start
    for wave in range(2):
        copy_into(d_waves[wave], d_past[wave])
    return summed_size(d_bridge) / len(d_bridge) / entered
