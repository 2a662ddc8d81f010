"""The tokens that are still in the running, and their step from one frame to the next.

Each state of each chord holds one token at most: the end of the best path to it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchbow.alignment.chords import Chords
from torchbow.alignment.evidence import Evidence
from torchbow.alignment.search import weights
from torchbow.alignment.search.visits import BEFORE, BY_JUMP, CHORD, END_BEFORE, NO_VISIT, START
from torchbow.alignment.search.weights import (
    ATTACK,
    LONG_AGO,
    NEVER,
    OTHER,
    SILENCE,
    STATES,
    SUSTAIN,
    WITHIN,
    WRONG,
    Jumps,
)
from torchbow.hearing.network import PITCHES
from torchbow.ops.compiling import subroutine

# The fields of a token: its log weight; its last visit, which is written once it outlasts its attack; the frame
# of its attack; the frame after its chord's own sound; its log tempo; and whether it came by a jump.
SCORE, VISIT, BEGUN, HELD, PACE, JUMPED = range(6)

_MARGIN = 14.0  # by which the beam is wider than the cost of a jump
_NARROWINGS = 12  # halvings in search of the width that holds few enough chords
_SHORTEST = 3  # frames from one attack to the next
_FAINTEST_ONSET = -9.0  # the log weight of an attack under which no chord is skipped for it
_JUMPING_ONSET, _JUMPING_START = -1.0, 0.05  # the logit of an onset and the probability of its key that a jump needs
_BEGINNING = 0.2  # the probability from which a key counts as begun
_RECENT_KEYS = 4  # among which the chords that lead up to a far place must have begun


class Beam(NamedTuple):
    """Lists can hold every chord, and their lengths are in ``counts``.

    Attributes:
        tokens: Those of two frames in turn, ``(2, chords, states, fields)``.
        active: The chords that hold any.
        reached: Those that are given one in the present step.
        scores: The best score of each of those.
        listed: The last frame in which each chord was reached.
        begun: The last frame in which each key began.
        visits: The table of visits.
        counts: How many are active, reached and written.
    """

    tokens: ndarray
    active: ndarray
    reached: ndarray
    scores: ndarray
    listed: ndarray
    begun: ndarray
    visits: ndarray
    counts: ndarray


ACTIVE, REACHED, WRITTEN = range(3)


def opening(chords: Chords, visits: ndarray, origin: int = 0, pace: float = math.nan, weight: float = 0.0) -> Beam:
    """One token, which has long been silent in the chord ``origin``."""
    count = len(chords.own)
    tokens = np.full((2, count, STATES, JUMPED + 1), NEVER)
    tokens[0, origin, SILENCE] = weight, NO_VISIT, -LONG_AGO, -LONG_AGO, pace, False
    return Beam(
        tokens=tokens,
        active=np.full(count, origin),
        reached=np.zeros(count, np.int64),
        scores=np.zeros(count),
        listed=np.full(count, -1),
        begun=np.full(PITCHES, -2 * LONG_AGO),
        visits=visits,
        counts=np.array([1, 0, 0]),
    )


def visits_a_step(chords: Chords) -> int:
    """The most that one step writes: one for each state in which each chord's attack goes on."""
    return int((WITHIN[ATTACK] > NEVER).sum()) * len(chords.own)


@subroutine
def step(evidence: Evidence, row: int, frame: int, chords: Chords, jumps: Jumps, beam: Beam, most: int) -> None:
    """Move every token on by one frame, whose evidence is in ``row``.

    About ``most`` chords stay active at most, so that a frame costs no more on a long score or a repetitive one.
    """
    active = beam.active[: beam.counts[ACTIVE]]
    beam.counts[REACHED] = 0
    for chord in active:
        _stay(weights.sound_weights(evidence, row, chords, chord), frame, chord, beam)
        _go_on(evidence, row, frame, chords, chord, beam)
    if evidence.onset[row] > _JUMPING_ONSET:
        _jump(evidence, row, frame, chords, jumps, beam)
    for key in range(PITCHES):
        if evidence.starting[row, key] > _BEGINNING:
            beam.begun[key] = frame
    for chord in active:
        for state in range(STATES):
            beam.tokens[frame % 2, chord, state, SCORE] = NEVER
    _prune(beam.tokens[1 - frame % 2], beam, _MARGIN - jumps.in_flow, most)


@subroutine
def best_state(tokens: ndarray, first: int) -> int:
    """Of a chord's tokens from the state ``first`` on."""
    best = first
    for state in range(first + 1, STATES):
        if tokens[state, SCORE] > tokens[best, SCORE]:
            best = state
    return best


@subroutine
def _stay(sound: tuple[float, ...], frame: int, chord: int, beam: Beam) -> None:
    """Move a chord's tokens on among its own states."""
    old = beam.tokens[frame % 2, chord]
    _reach(beam, chord, frame)
    for state in range(SUSTAIN, STATES):
        source = ATTACK
        for other in range(SUSTAIN, STATES):
            if old[other, SCORE] + WITHIN[other, state] > old[source, SCORE] + WITHIN[source, state]:
                source = other
        score = old[source, SCORE] + WITHIN[source, state] + sound[state]
        if score < NEVER / 2:
            continue
        token = beam.tokens[1 - frame % 2, chord, state]
        for field in range(len(token)):
            token[field] = old[source, field]
        token[SCORE] = score
        if source == ATTACK:
            _write_visit(beam, token, chord, frame)
        far_wrong = state == OTHER and source in (ATTACK, OTHER) and token[HELD] == frame
        if state in (SUSTAIN, WRONG) or far_wrong:
            token[HELD] = frame + 1


@subroutine
def _write_visit(beam: Beam, token: ndarray, chord: int, frame: int) -> None:
    visit = beam.visits[beam.counts[WRITTEN]]
    visit[CHORD] = chord
    visit[START] = frame - 1
    visit[BY_JUMP] = token[JUMPED]
    visit[BEFORE] = token[VISIT]
    visit[END_BEFORE] = token[HELD]
    token[VISIT] = beam.counts[WRITTEN]
    token[HELD] = frame
    beam.counts[WRITTEN] += 1


@subroutine
def _go_on(evidence: Evidence, row: int, frame: int, chords: Chords, chord: int, beam: Beam) -> None:
    """Send a chord's best token along each of the ways that the score has from it."""
    tokens = beam.tokens[frame % 2, chord]
    token = tokens[best_state(tokens, SUSTAIN)]
    age = frame - token[BEGUN]
    if age < _SHORTEST or token[SCORE] <= NEVER:
        return
    for way in range(chords.following.shape[1]):
        target = chords.following[chord, way]
        if not 0 < target < len(chords.own):
            continue
        attack = weights.attack_weight(evidence, row, chords, target, True)
        if attack > _FAINTEST_ONSET or way == 0:
            rhythm, pace = weights.rhythm_weight(age, chords.lengths[chord, way], token[PACE], chords.trilled[chord])
            score = token[SCORE] + chords.weights[chord, way] + attack + rhythm
            _enter(beam, target, frame, token, score, pace, False)


@subroutine
def _jump(evidence: Evidence, row: int, frame: int, chords: Chords, jumps: Jumps, beam: Beam) -> None:
    """Send the token that can best afford it to every chord that may be beginning."""
    old = beam.tokens[frame % 2]
    origin = beam.active[0]
    leaver = old[origin, SILENCE]
    leap = NEVER
    for chord in beam.active[: beam.counts[ACTIVE]]:
        token = old[chord, best_state(old[chord], SUSTAIN)]
        leaving = token[SCORE] + weights.leaving_weight(jumps, frame - token[HELD])
        if leaving > leap:
            origin = chord
            leaver = token
            leap = leaving
    since = _oldest_recent(beam.begun) - _SHORTEST
    for target in range(1, len(chords.own)):
        if evidence.starting[row, chords.starting[target, 0]] <= _JUMPING_START or not chords.own[target]:
            continue
        distance = abs(target - origin)
        if distance <= jumps.reach or _led_up_to(beam.begun, since, chords.starting, target):
            attack = weights.attack_weight(evidence, row, chords, target, False)
            _enter(beam, target, frame, leaver, leap + attack + weights.distance_weight(distance), np.nan, True)


@subroutine
def _oldest_recent(begun: ndarray) -> int:
    """The latest frame since which ``_RECENT_KEYS`` keys have begun."""
    oldest = -2 * LONG_AGO
    for frame in begun:
        if frame > oldest:
            count = 0
            for other in begun:
                count += other >= frame
            oldest = frame if count >= _RECENT_KEYS else oldest
    return oldest


@subroutine
def _led_up_to(begun: ndarray, since: int, keys: ndarray, chord: int) -> bool:
    """Whether the top keys of the two chords before this one have begun ``since`` a frame."""
    return min(begun[keys[chord - 1, 0]], begun[keys[max(chord - 2, 1), 0]]) >= max(since, 0)


@subroutine
def _enter(beam: Beam, chord: int, frame: int, source: ndarray, score: float, pace: float, jumped: bool) -> None:
    """Put a token into a chord's attack, if it is better than the one there."""
    token = beam.tokens[1 - frame % 2, chord, ATTACK]
    _reach(beam, chord, frame)
    if score > token[SCORE]:
        token[SCORE] = score
        token[VISIT] = source[VISIT]
        token[HELD] = source[HELD]
        token[BEGUN] = frame
        token[PACE] = pace
        token[JUMPED] = jumped


@subroutine
def _reach(beam: Beam, chord: int, frame: int) -> None:
    """List a chord as reached in this frame, once."""
    if beam.listed[chord] != frame:
        beam.listed[chord] = frame
        beam.reached[beam.counts[REACHED]] = chord
        beam.counts[REACHED] += 1


@subroutine
def _prune(tokens: ndarray, beam: Beam, width: float, most: int) -> None:
    """Drop the tokens that are too far behind the best, and list the chords that still hold one as active."""
    reached = beam.reached[: beam.counts[REACHED]]
    scores = beam.scores[: len(reached)]
    for k, chord in enumerate(reached):
        scores[k] = tokens[chord, best_state(tokens[chord], ATTACK), SCORE]
    floor = _floor(scores, width, most)
    beam.counts[ACTIVE] = 0
    for chord in reached:
        kept = False
        for state in range(STATES):
            if tokens[chord, state, SCORE] < floor:
                tokens[chord, state, SCORE] = NEVER
            else:
                kept = True
        if kept:
            beam.active[beam.counts[ACTIVE]] = chord
            beam.counts[ACTIVE] += 1


@subroutine
def _floor(scores: ndarray, width: float, most: int) -> float:
    """The lowest score within ``width`` of the best that not many more than ``most`` scores reach."""
    best = NEVER
    for score in scores:
        best = max(best, score)
    floor = best - width
    for _ in range(_NARROWINGS if len(scores) > most else 0):
        width /= 2
        above = 0
        for score in scores:
            above += score >= floor + width
        if above > most:
            floor += width
    return floor
