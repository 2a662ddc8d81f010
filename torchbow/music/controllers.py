"""What a MIDI channel holds besides notes: the pitch wheel, tuning, controllers, and the zones of MPE."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbow.music.notes import NO_BEND, SOSTENUTO, SUSTAIN, Score

MODULATION, BREATH, VOLUME, EXPRESSION, BRIGHTNESS, RESET = 1, 2, 7, 11, 74, 121
WHEEL, PRESSURE = 128, 129  # not controllers, but numbered on from them here
BEND_RANGE, FINE_TUNING, COARSE_TUNING, MPE_ZONE = 0, 1, 2, 6  # registered parameters
WHEEL_CENTRE, WHEEL_SEMITONES, MEMBER_SEMITONES = 8192, 2.0, 48.0
PLAIN_VELOCITY = 80

_ENTRY_HIGH, _ENTRY_LOW, _PARAMETER_LOW, _PARAMETER_HIGH, _UNREGISTERED = 6, 38, 100, 101, (98, 99)
_CENTRE, _TOP, _PLAIN_VOLUME = 64, 127, 100
_PRESSURE_DB, _BRIGHTEST = 9.0, 4.0  # to either side of the centre; the latter in dB an octave

Steps = list[tuple[float, float]]
"""Rows of seconds and a value that holds from there, in order."""


class Move(NamedTuple):
    """A controller's new value from 0 to 127, or the wheel's from its centre."""

    time: float
    number: int
    value: int


def registered_parameters(moves: Sequence[Move]) -> list[tuple[float, int, int, int]]:
    """Each entry of data as its time, its parameter, and that parameter's high and low seven bits."""
    found, selected = [], {_PARAMETER_HIGH: _TOP, _PARAMETER_LOW: _TOP}
    highs = {BEND_RANGE: int(WHEEL_SEMITONES)}
    for time, number, value in moves:
        parameter = selected[_PARAMETER_LOW]
        if number in selected:
            selected[number] = value
        elif number in _UNREGISTERED:
            selected = dict.fromkeys(selected, _TOP)
        elif number == _ENTRY_HIGH and not selected[_PARAMETER_HIGH]:
            highs[parameter] = value
            found.append((time, parameter, value, 0))
        elif number == _ENTRY_LOW and not selected[_PARAMETER_HIGH]:
            found.append((time, parameter, highs.get(parameter, _CENTRE), value))
    return found


def setting(moves: Sequence[Move], parameter: int) -> int | None:
    """The greatest value that a registered parameter is given."""
    return max((high for _, number, high, _ in registered_parameters(moves) if number == parameter), default=None)


def steered(score: Score, moves: Sequence[Move], master: Sequence[Move] | None = None, reach: float = 0.0) -> Score:
    """A channel's notes with its bends, controllers and pedal.

    In an MPE zone, ``master`` has the moves that steer all its members, and ``reach`` is their bend range.
    """
    channels = [moves] if master is None else [moves, master]
    semitones = _summed([_semitones(moves, reach or WHEEL_SEMITONES), _semitones(master or (), WHEEL_SEMITONES)])
    both = sorted((move for channel in channels for move in channel), key=lambda move: move.time)
    gains = [gain for channel in channels for gain in _gains_db(channel)]
    controllers = {"modulation": [(time, value / _TOP) for time, value in _used(both, MODULATION, reset=0)]}
    if master is not None:
        gains.append([(time, _PRESSURE_DB * (value / _CENTRE - 1)) for time, value in _used(both, PRESSURE)])
        controllers["brightness"] = [(time, _BRIGHTEST * (x / _CENTRE - 1)) for time, x in _used(both, BRIGHTNESS)]
    controllers["gain_db"] = _summed(gains)
    curves = {
        name: _by_note(score, steps, math.nan if name == "modulation" else 0.0) for name, steps in controllers.items()
    }
    if breath := _used(both, BREATH):
        curves["gain_db"] = _without_velocities(score, curves["gain_db"], breath[0][0])
    return replace(
        score,
        bends=_by_note(score, semitones, 0.0),
        controllers={name: each for name, each in curves.items() if each},
        pedal=tuple(_used(both, SUSTAIN, reset=0)),
        sostenuto=tuple(_used(both, SOSTENUTO, reset=0)),
    )


def _used(moves: Sequence[Move], number: int, reset: int | None = None) -> Steps:
    """A controller's values. One that is only ever set to zero is a sequencer's clearing up, and means nothing."""
    if not any(move.value for move in moves if move.number == number):
        return []
    resets = {} if reset is None else {RESET: reset}
    wanted = (move for move in moves if move.number == number or move.number in resets)
    return [(move.time, float(resets.get(move.number, move.value))) for move in wanted]


def _gains_db(moves: Sequence[Move]) -> list[Steps]:
    """By General MIDI's law, each against its usual value."""
    volume = [(move.time, float(move.value)) for move in moves if move.number == VOLUME]
    faders = (volume, _PLAIN_VOLUME), (_used(moves, EXPRESSION, _TOP), _TOP), (_used(moves, BREATH), PLAIN_VELOCITY)
    return [[(time, 40 * math.log10(max(x, 0.1) / usual)) for time, x in steps] for steps, usual in faders]


def _without_velocities(score: Score, gains: tuple[Tensor, ...], since: float) -> tuple[Tensor, ...]:
    """The breath controller takes the velocity's place: those who send it put the same dynamics into both."""
    changed = []
    for (_, offset, _, velocity), rows in zip(score.notes.rows(), gains or [NO_BEND] * len(score)):
        velocity_db = 40 * math.log10(max(velocity, 1) / PLAIN_VELOCITY) * (offset > since)
        changed.append((rows if len(rows) else rows.new_zeros(1, 2)) - rows.new_tensor([0, velocity_db]))
    return tuple(changed)


def _semitones(moves: Sequence[Move], reach: float) -> Steps:
    """The wheel within its range, and the channel's fine and coarse tuning."""
    events = [(time, WHEEL, value * (number == WHEEL), 0) for time, number, value in moves if number in (WHEEL, RESET)]
    steps, state = [], {WHEEL: 0.0, BEND_RANGE: reach, FINE_TUNING: 0.0, COARSE_TUNING: 0.0}
    for time, number, high, low in sorted([*registered_parameters(moves), *events], key=lambda event: event[0]):
        meanings = {
            WHEEL: high / WHEEL_CENTRE,
            BEND_RANGE: high + low / 100,
            FINE_TUNING: (high << 7 | low) / WHEEL_CENTRE - 1,
            COARSE_TUNING: high - _CENTRE,
        }
        if number in state:
            state[number] = meanings[number]
            steps.append((time, state[WHEEL] * state[BEND_RANGE] + state[FINE_TUNING] + state[COARSE_TUNING]))
    return steps


def _summed(curves: list[Steps]) -> Steps:
    times = np.unique([time for steps in curves for time, _ in steps])
    total = np.zeros(len(times))
    for steps in curves:
        known, values = np.array([(-np.inf, 0.0), *steps]).T
        total += values[known.searchsorted(times, "right") - 1]
    return list(zip(times.tolist(), total.tolist()))


def _by_note(score: Score, steps: Steps, idle: float) -> tuple[Tensor, ...]:
    """Each note's share of the steps, timed in fractions of its length. Before the first, the value is ``idle``."""
    if all(value == idle for _, value in steps):
        return ()
    times, values = np.array([(-np.inf, idle), *steps]).T
    curves = []
    for onset, offset, *_ in score.notes.rows():
        first = times.searchsorted(onset, "right") - 1
        moves = slice(first, max(times.searchsorted(offset), first + 1))
        fractions = ((times[moves] - onset) / max(offset - onset, 1e-9)).clip(min=0)
        rows = torch.from_numpy(np.stack([fractions, values[moves]], 1))
        curves.append(rows if (values[moves] != idle).any() else NO_BEND)
    return tuple(curves)
