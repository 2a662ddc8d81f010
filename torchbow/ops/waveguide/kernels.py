"""CPU kernels of the waveguide loops.

``controls[k]`` and ``controls[k + 1]`` are the ends of hop ``k``. A delay line is the whole history of its
wave, which begins with the past that the caller hands in, so an adjoint finds all that it needs there.
"""

import numpy as np
from numpy import ndarray

from torchbow.ops.compiling import copy_into, kernel, subroutine

REED_OFFSET, BOW_OFFSET = 0.7, 0.75

_TINY = 1e-30  # keeps dying waves out of the denormal range, where arithmetic is slow
_HUGE = 1e15  # where the adjoint of a chaotic regime is cut off

# The columns of the controls, for the reed and for the bow.
_DELAY, _PRESSURE, _BREATH_NOISE, _REED_SLOPE, _REFLECTION, _DAMPING = range(6)
_NUT_DELAY, _BRIDGE_DELAY, _SPEED, _HAIR_NOISE, _FRICTION_SLOPE, _BRIDGE_GAIN, _POLE = range(7)


@subroutine
def _at(controls: ndarray, k: int, row: int, ramp: float) -> float:
    return controls[k, row] + ramp * (controls[k + 1, row] - controls[k, row])


@subroutine
def _back(now: int, delay: float) -> tuple[np.uint64, float]:
    """The sample that lies the whole part of a delay ago, and the fraction left. Unsigned indices need no wrap."""
    whole = int(delay)
    return np.uint64(now - whole), delay - whole


@subroutine
def _share(d_controls: ndarray, k: int, ramp: float, gradients: tuple[float, ...]) -> None:
    for row in range(len(gradients)):
        d_controls[k, row] += (1 - ramp) * gradients[row]
        d_controls[k + 1, row] += ramp * gradients[row]


@subroutine
def _bounded(value: float) -> float:
    return min(max(value, -_HUGE), _HUGE) if abs(value) > _TINY else 0.0


@kernel
def reed(controls: ndarray, noise: ndarray, past: ndarray, _: int, waves: ndarray) -> None:
    hop = len(noise) // (len(controls) - 1)
    start = past.shape[1]
    one = np.uint64(1)
    wave = waves[0]
    copy_into(past[0], wave[:start])
    for k in range(len(controls) - 1):
        for i in range(hop):
            n, ramp = k * hop + i, i / hop
            tap, fraction = _back(start + n, _at(controls, k, _DELAY, ramp))
            near = wave[tap] + fraction * (wave[tap - one] - wave[tap])
            far = wave[tap - one] + fraction * (wave[tap - one - one] - wave[tap - one])
            mouth = _at(controls, k, _PRESSURE, ramp) * (1 + _at(controls, k, _BREATH_NOISE, ramp) * noise[n])
            returned = near + _at(controls, k, _DAMPING, ramp) * (far - near)
            drop = -_at(controls, k, _REFLECTION, ramp) * returned - mouth
            opening = REED_OFFSET - _at(controls, k, _REED_SLOPE, ramp) * drop
            wave[start + n] = mouth + drop * min(max(opening, -1.0), 1.0) + _TINY


@kernel
def reed_adjoint(
    controls: ndarray, noise: ndarray, waves: ndarray, d_waves: ndarray, d_controls: ndarray, carried: ndarray
) -> None:
    hop = len(noise) // (len(controls) - 1)
    start = waves.shape[1] - len(noise)
    one = np.uint64(1)
    wave, d_wave = waves[0], carried[0]
    copy_into(d_waves[0], d_wave)
    for k in range(len(controls) - 2, -1, -1):
        for i in range(hop - 1, -1, -1):
            n, ramp = k * hop + i, i / hop
            tap, fraction = _back(start + n, _at(controls, k, _DELAY, ramp))
            pressure = _at(controls, k, _PRESSURE, ramp)
            breath = 1 + _at(controls, k, _BREATH_NOISE, ramp) * noise[n]
            slope = _at(controls, k, _REED_SLOPE, ramp)
            gain = _at(controls, k, _REFLECTION, ramp)
            damping = _at(controls, k, _DAMPING, ramp)
            first, second = wave[tap - one] - wave[tap], wave[tap - one - one] - wave[tap - one]
            near, far = wave[tap] + fraction * first, wave[tap - one] + fraction * second
            returned = near + damping * (far - near)
            drop = -gain * returned - pressure * breath
            opening, d_out = REED_OFFSET - slope * drop, _bounded(d_wave[start + n])
            d_opening = d_out * drop if abs(opening) < 1 else 0.0
            d_drop = d_out * min(max(opening, -1.0), 1.0) - slope * d_opening
            d_mouth, d_returned = d_out - d_drop, -gain * d_drop
            d_near, d_far = d_returned * (1 - damping), d_returned * damping
            d_wave[tap] += d_near * (1 - fraction)
            d_wave[tap - one] += d_near * fraction + d_far * (1 - fraction)
            d_wave[tap - one - one] += d_far * fraction
            d_delay, d_noise = d_near * first + d_far * second, d_mouth * pressure * noise[n]
            gradients = (
                d_delay,
                d_mouth * breath,
                d_noise,
                -d_opening * drop,
                -d_drop * returned,
                d_returned * (far - near),
            )
            _share(d_controls, k, ramp, gradients)


@kernel
def bow(controls: ndarray, noise: ndarray, past: ndarray, _: int, waves: ndarray) -> None:
    """Wave 0 leaves the bow for the nut, and wave 1, low-passed as it leaves, for the bridge."""
    hop = len(noise) // (len(controls) - 1)
    start = past.shape[1]
    one = np.uint64(1)
    nut, bridge = waves[0], waves[1]
    copy_into(past[0], nut[:start])
    copy_into(past[1], bridge[:start])
    for k in range(len(controls) - 1):
        for i in range(hop):
            n, ramp = k * hop + i, i / hop
            a, fa = _back(start + n, _at(controls, k, _NUT_DELAY, ramp))
            b, fb = _back(start + n, _at(controls, k, _BRIDGE_DELAY, ramp))
            from_nut = -(nut[a] + fa * (nut[a - one] - nut[a]))
            from_bridge = -_at(controls, k, _BRIDGE_GAIN, ramp) * (bridge[b] + fb * (bridge[b - one] - bridge[b]))
            hair = 1 + _at(controls, k, _HAIR_NOISE, ramp) * noise[n]
            slip = _at(controls, k, _SPEED, ramp) * hair - from_nut - from_bridge
            push = slip / max(abs(_at(controls, k, _FRICTION_SLOPE, ramp) * slip) + BOW_OFFSET, 1.0) ** 4 + _TINY
            nut[start + n] = from_bridge + push
            pole = _at(controls, k, _POLE, ramp)
            bridge[start + n] = pole * bridge[start + n - 1] + (1 - pole) * (from_nut + push)


@kernel
def bow_adjoint(
    controls: ndarray, noise: ndarray, waves: ndarray, d_waves: ndarray, d_controls: ndarray, carried: ndarray
) -> None:
    hop = len(noise) // (len(controls) - 1)
    start = waves.shape[1] - len(noise)
    one = np.uint64(1)
    nut, bridge = waves[0], waves[1]
    d_nut, d_bridge = carried[0], carried[1]
    copy_into(d_waves[0], d_nut)
    copy_into(d_waves[1], d_bridge)
    for k in range(len(controls) - 2, -1, -1):
        for i in range(hop - 1, -1, -1):
            n, ramp = k * hop + i, i / hop
            a, fa = _back(start + n, _at(controls, k, _NUT_DELAY, ramp))
            b, fb = _back(start + n, _at(controls, k, _BRIDGE_DELAY, ramp))
            speed = _at(controls, k, _SPEED, ramp)
            hair = 1 + _at(controls, k, _HAIR_NOISE, ramp) * noise[n]
            slope = _at(controls, k, _FRICTION_SLOPE, ramp)
            gain = _at(controls, k, _BRIDGE_GAIN, ramp)
            pole = _at(controls, k, _POLE, ramp)
            returned = bridge[b] + fb * (bridge[b - one] - bridge[b])
            slip = speed * hair + nut[a] + fa * (nut[a - one] - nut[a]) + gain * returned
            base = abs(slope * slip) + BOW_OFFSET
            grip = 1 / max(base, 1.0) ** 4
            d_out, d_filtered = _bounded(d_nut[start + n]), _bounded(d_bridge[start + n])
            d_bridge[start + n - 1] += pole * d_filtered
            d_push = d_out + (1 - pole) * d_filtered
            d_base = -4 * d_push * slip * grip / base if base > 1 else 0.0
            d_slip = d_push * grip + d_base * (slope if slip > 0 else -slope)
            d_read, d_returned = d_slip - (1 - pole) * d_filtered, gain * (d_slip - d_out)
            d_nut[a] += d_read * (1 - fa)
            d_nut[a - one] += d_read * fa
            d_bridge[b] += d_returned * (1 - fb)
            d_bridge[b - one] += d_returned * fb
            d_nut_delay = d_read * (nut[a - one] - nut[a])
            d_bridge_delay = d_returned * (bridge[b - one] - bridge[b])
            d_noise, d_gain = d_slip * speed * noise[n], (d_slip - d_out) * returned
            d_pole = d_filtered * (bridge[start + n - 1] - bridge[start + n]) / (1 - pole)
            gradients = d_nut_delay, d_bridge_delay, d_slip * hair, d_noise, d_base * abs(slip), d_gain, d_pole
            _share(d_controls, k, ramp, gradients)
