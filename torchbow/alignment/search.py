"""The likeliest path through a score's chords, by a beam search that passes tokens.

A token carries its own tempo, so a path is judged by its rhythm too, though no tempo is too far from the written one.
At any onset the best token may jump to any chord. Time is linear in the frames, and memory in the onsets.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchbow.alignment.chords import Chords
from torchbow.alignment.evidence import (
    FRAME_WEIGHT,
    HARMONY_WEIGHT,
    NO_HARMONY,
    ONSET_WEIGHT,
    OTHER_SOUND,
    UNHEARD,
    Evidence,
)
from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.hearing.network import PITCHES
from torchbow.ops.bridge import kernel, subroutine

ATTACK, SUSTAIN, OTHER, SILENCE = range(4)

_NEVER = -1e30
_WITHIN = np.array(  # log weights from each state of a chord to each
    [
        [_NEVER, 0.0, -3.0, _NEVER],
        [_NEVER, 0.0, -3.0, -1.0],
        [_NEVER, -4.0, 0.0, -1.0],
        [_NEVER, -8.0, -3.0, 0.0],
    ]
)
_MARGIN = 14.0  # by which the beam is wider than the cost of a jump
_STOP_FRAMES = 25  # without the chord's own sound, after which the player has stopped
_SHORTEST = 3  # frames from one attack to the next
_FAINTEST_ONSET = -9.0  # the log weight of an attack under which no chord is skipped for it
_JUMPING_ONSET, _JUMPING_START = -1.0, 0.05  # the logit of an onset and the probability of its key that a jump needs
_SHARED_ONSET = -1.0, 2.0  # the range of the logit of any onset, where it may be another part's
_RECENT_KEYS = 4
_BEGINNING = 0.2  # the probability from which a key counts as begun
_TRILL_SLACK, _CUT_TRILL = 0.1, 14.0  # how much sooner than due a trill may end, and the cost of ending sooner still
_RHYTHM_WEIGHT, _RHYTHM_SPREAD, _MOST_LATE, _MOST_EARLY = 1.5, 0.35, 3.0, 5.0
_LONG_AGO = 1000  # frames
_SPARE_VISITS = 1 << 20  # that are written before those of paths that died are cleared away
_TEMPO_STEP = 0.3  # how far a token's tempo moves towards each note's
_DISTANCE_WEIGHT, _NEAR_CHORDS = 0.7, 16.0

# The fields of a token. Its visit is the chord that it is in, which is written down once it outlasts its attack.
_SCORE, _VISIT, _BEGUN, _HELD, _PACE, _JUMPED = range(6)
# The fields of a visit.
_CHORD, _START, _BEFORE, _END_BEFORE, _BY_JUMP = range(5)


class Jumps(NamedTuple):
    """The log weights of going on from anywhere else: after a stop, and in mid-flow.

    Further off than ``reach`` chords, a place is tried only once the two chords before it have been heard too.
    """

    after_stop: float
    in_flow: float
    reach: float = math.inf


class Path(NamedTuple):
    """Each chord that was visited: its first frame, the frame after its own sound, and whether a jump led to it."""

    chords: ndarray
    starts: ndarray
    ends: ndarray
    jumped: ndarray


class Leader(NamedTuple):
    """The best token so far: its chord, that chord's probability, and the frame in which it began."""

    score: float
    chord: int
    chance: float
    begun: int
    jumped: bool
    sounding: bool
    misfit: bool


class _Beam(NamedTuple):
    """The tokens of two frames in turn, ``(2, chords, states, fields)``, and lists of the chords that hold any."""

    tokens: ndarray
    alive: ndarray
    active: ndarray
    reached: ndarray
    listed: ndarray
    begun: ndarray  # the frame in which each key last began


def _opening(count: int, origin: int = 0, pace: float = math.nan, weight: float = 0.0) -> _Beam:
    """One token, which has long been silent in the chord ``origin``."""
    tokens = np.full((2, count, 4, 6), _NEVER)
    tokens[0, origin, SILENCE] = weight, -1, -_LONG_AGO, -_LONG_AGO, pace, False
    lists = np.full(count, origin), np.zeros(count, np.int64), np.full(count, -1)
    return _Beam(tokens, np.ones(1, np.int64), *lists, np.full(PITCHES, -2 * _LONG_AGO))


class LiveSearch:
    """The search a frame at a time, without its past."""

    def __init__(self, chords: Chords, jumps: Jumps, origin: int, pace: float, weight: float) -> None:
        self.chords, self._jumps = chords, jumps
        self._visits = np.empty((2 * len(chords.own), 5), np.int32)
        self._beam = _opening(len(chords.own))
        self.step(Evidence.of_silence(), 0)  # loads the kernels before anyone is waiting
        self._beam = _opening(len(chords.own), origin, pace, weight)

    def step(self, evidence: Evidence, frame: int) -> Leader:
        return Leader(*_live_step(evidence, frame, self.chords, self._jumps, self._beam, self._visits))


@kernel
def _live_step(
    evidence: Evidence, frame: int, chords: Chords, jumps: Jumps, beam: _Beam, visits: ndarray
) -> tuple[float, int, float, int, bool, bool, bool]:
    _step(evidence, np.int64(0), frame, chords, jumps, beam, visits, np.int64(0))
    tokens, active = beam.tokens[1 - frame % 2], beam.active[: beam.alive[0]]
    chord, state = active[0], _best_state(tokens[active[0]], ATTACK)
    for other in active:
        its_state = _best_state(tokens[other], ATTACK)
        if tokens[other, its_state, _SCORE] > tokens[chord, state, _SCORE]:
            chord, state = other, its_state
    token, total = tokens[chord, state], 0.0
    for other in active:
        total += math.exp(tokens[other, _best_state(tokens[other], ATTACK), _SCORE] - token[_SCORE])
    chance = 1 / total
    return token[_SCORE], chord, chance, int(token[_BEGUN]), token[_JUMPED] > 0, state <= SUSTAIN, state == OTHER


def best_path(evidence: Evidence, chords: Chords, jumps: Jumps) -> Path:
    beam, frames = _opening(len(chords.own)), len(evidence.onset)
    visits = np.empty((_SPARE_VISITS + 2 * len(chords.own), 5), np.int32)
    frame, written = _search(evidence, chords, jumps, beam, visits, 0, 0)
    while frame < frames:
        written = _forget_dead_ends(beam.tokens[frame % 2], visits[:written])
        if written + 2 * len(chords.own) > len(visits) // 2:
            visits = np.concatenate([visits, np.empty_like(visits)])
        frame, written = _search(evidence, chords, jumps, beam, visits, frame, written)
    token = _last_token(beam.tokens[frames % 2], beam.active[: beam.alive[0]], chords, jumps)
    rows, visit, end = [], int(token[_VISIT]), int(token[_HELD])
    while visit >= 0:
        chord, start, visit, end_before, jumped = visits[visit].tolist()
        rows.append((chord, start, end, jumped))
        end = end_before
    found, starts, ends, jumped = np.array(rows[::-1], dtype=np.int64).reshape(-1, 4).T
    return Path(found, starts, ends, jumped > 0)


@kernel
def _forget_dead_ends(tokens: ndarray, visits: ndarray) -> int:
    """Keep only the visits that lead to a living token, and renumber them. Returns how many they are."""
    tokens, places = tokens.reshape(-1, tokens.shape[-1]), np.full(len(visits) + 1, -1)  # the last stands for no visit
    for token in tokens:
        if token[_SCORE] > _NEVER:
            visit = int(token[_VISIT])
            while visit >= 0 and places[visit] < 0:
                places[visit], visit = 0, visits[visit, _BEFORE]
    kept = 0
    for visit in range(len(visits)):
        if places[visit] == 0:
            for field in range(visits.shape[1]):
                visits[kept, field] = visits[visit, field]
            visits[kept, _BEFORE] = places[visits[kept, _BEFORE]]
            places[visit], kept = kept, kept + 1
    for token in tokens:
        if token[_SCORE] > _NEVER:
            token[_VISIT] = places[int(token[_VISIT])]
    return kept


@subroutine
def _summed(row: ndarray, keys: ndarray) -> tuple[float, float, int]:
    """The sum and the largest of some keys' probabilities, and their number."""
    total, most, count = 0.0, 0.0, 0
    for key in keys:
        if key >= 0:
            total, most, count = total + row[key], max(most, row[key]), count + 1
    return total, most, max(count, 1)


@subroutine
def _mean(row: ndarray, keys: ndarray) -> float:
    """Of a chord's keys. The likeliest counts for half, since a bow reaches two strings at most."""
    total, most, count = _summed(row, keys)
    return (total / count + most) / 2


@subroutine
def _harmony(row: ndarray, keys: ndarray) -> float:
    """What the other parts' keys add, if they are heard. The likeliest does not count: it may be the soloist alone."""
    total, most, count = _summed(row, keys)
    return HARMONY_WEIGHT * math.log1p((total - most) / count / NO_HARMONY)


@subroutine
def _attack(starting: ndarray, onset: float, keys: ndarray) -> float:
    chance = min(max(_mean(starting, keys), 1e-3), 1 - 1e-3)
    return ONSET_WEIGHT * (math.log(chance / (1 - chance)) + onset)


@subroutine
def _silence(loudest: ndarray, chances: ndarray, beside: ndarray) -> float:
    """The part is silent if the other parts explain what sounds."""
    chance = 0.0
    for k in range(len(loudest)):
        if not beside[loudest[k]]:
            chance = chances[k]
            break
    return FRAME_WEIGHT * math.log(1 + UNHEARD - chance)


@subroutine
def _rhythm(seconds: float, written: float, pace: float, trilled: bool) -> tuple[float, float]:
    """The log weight of a note's length under a token's log ``pace``, and the pace after it."""
    if written <= 0 or seconds >= _LONG_AGO * ANALYSIS_HOP:
        return 0.0, pace
    ratio = math.log(seconds / written)
    if math.isnan(pace):
        return -1.0, ratio
    surprise = ratio - pace
    cost = _RHYTHM_WEIGHT * math.log1p((surprise / _RHYTHM_SPREAD) ** 2)
    cost = min(cost, _MOST_LATE if surprise > 0 else _MOST_EARLY)
    if trilled and surprise < -_TRILL_SLACK:  # a trill is full of onsets that are not the next note's
        cost = _CUT_TRILL
    return -cost, pace + _TEMPO_STEP * min(max(surprise, -1.0), 1.0)


@subroutine
def _enter(new: ndarray, source: ndarray, score: float, frame: int, pace: float, jumped: bool) -> None:
    """Put a token into a chord's attack, if it is better than the one there."""
    if score > new[_SCORE]:
        new[_SCORE], new[_VISIT], new[_HELD] = score, source[_VISIT], source[_HELD]
        new[_BEGUN], new[_PACE], new[_JUMPED] = frame, pace, jumped


@kernel
def _search(
    evidence: Evidence, chords: Chords, jumps: Jumps, beam: _Beam, visits: ndarray, frame: int, written: int
) -> tuple[int, int]:
    """Go on from a frame until the end, or until ``visits`` is full. Returns the frame and the visits reached."""
    while frame < len(evidence.onset) and written + 2 * len(chords.own) <= len(visits):
        written = _step(evidence, frame, frame, chords, jumps, beam, visits, written)
        frame += 1
    return frame, written


@subroutine
def _step(
    evidence: Evidence, row: int, frame: int, chords: Chords, jumps: Jumps, beam: _Beam, visits: ndarray, written: int
) -> int:
    """Move every token on by one frame, whose evidence is in ``row``. Returns how many visits are written by then."""
    old = beam.tokens[frame % 2]
    new = beam.tokens[1 - frame % 2]
    active = beam.active[: beam.alive[0]]
    sounding = evidence.sounding[row]
    starting = evidence.starting[row]
    onset = evidence.onset[row]
    touched, leap, origin, state = 0, _NEVER, active[0], SILENCE
    for chord in active:
        touched = _list(beam.listed, beam.reached, touched, chord, frame)
        sustain = FRAME_WEIGHT * math.log(UNHEARD + _mean(sounding, chords.sounding[chord]))
        silence = _silence(evidence.loudest[row], evidence.chances[row], chords.beside[chord])
        harmony = _harmony(evidence.unexplained[row], chords.under[chord])
        emissions = (_NEVER, sustain + harmony, OTHER_SOUND + harmony, silence + harmony)
        written = _stay(emissions, frame, chord, old[chord], new[chord], visits, written)
        best = _best_state(old[chord], SUSTAIN)
        token = old[chord, best]
        leaving = token[_SCORE] + (jumps.after_stop if frame - token[_HELD] > _STOP_FRAMES else jumps.in_flow)
        if leaving > leap:
            leap, origin, state = leaving, chord, best
        age = frame - token[_BEGUN]
        for way in range(chords.following.shape[1] if age >= _SHORTEST and token[_SCORE] > _NEVER else 0):
            target = chords.following[chord, way]
            if not 0 < target < len(new):
                continue
            anyones = min(max(onset, _SHARED_ONSET[0]), _SHARED_ONSET[1]) if chords.under[target, 0] >= 0 else onset
            attack = _attack(starting, anyones, chords.starting[target])
            if attack > _FAINTEST_ONSET or way == 0:
                weight, pace = _rhythm(
                    age * ANALYSIS_HOP, chords.lengths[chord, way], token[_PACE], chords.trilled[chord]
                )
                _enter(
                    new[target, ATTACK],
                    token,
                    token[_SCORE] + chords.weights[chord, way] + attack + weight,
                    frame,
                    pace,
                    False,
                )
                touched = _list(beam.listed, beam.reached, touched, target, frame)
    since = _oldest_recent(beam.begun) - _SHORTEST if onset > _JUMPING_ONSET else 0
    for target in range(1, len(new) if onset > _JUMPING_ONSET else 0):
        if starting[chords.starting[target, 0]] > _JUMPING_START and chords.own[target]:
            if abs(target - origin) > jumps.reach and not _led_up_to(beam.begun, since, chords.starting, target):
                continue
            weight = _attack(starting, onset, chords.starting[target])
            weight -= _DISTANCE_WEIGHT * math.log1p(abs(target - origin) / _NEAR_CHORDS)
            _enter(new[target, ATTACK], old[origin, state], leap + weight, frame, np.nan, True)
            touched = _list(beam.listed, beam.reached, touched, target, frame)
    for key in range(len(starting)):
        if starting[key] > _BEGINNING:
            beam.begun[key] = frame
    for chord in active:
        old[chord, :, _SCORE] = _NEVER
    beam.alive[0] = _prune(new, beam.reached[:touched], beam.active, _MARGIN - jumps.in_flow)
    return written


@subroutine
def _oldest_recent(begun: ndarray) -> int:
    """The latest frame since which ``_RECENT_KEYS`` keys have begun."""
    oldest = -2 * _LONG_AGO
    for frame in begun:
        if frame > oldest:
            count = 0
            for other in begun:
                count += other >= frame
            oldest = frame if count >= _RECENT_KEYS else oldest
    return oldest


@subroutine
def _best_state(tokens: ndarray, first: int) -> int:
    """Of a chord's tokens from the state ``first`` on."""
    best = first
    for state in range(first + 1, SILENCE + 1):
        if tokens[state, _SCORE] > tokens[best, _SCORE]:
            best = state
    return best


@subroutine
def _led_up_to(begun: ndarray, since: int, keys: ndarray, chord: int) -> bool:
    """Whether the top keys of the two chords before this one have begun ``since`` a frame."""
    return min(begun[keys[chord - 1, 0]], begun[keys[max(chord - 2, 1), 0]]) >= max(since, 0)


@subroutine
def _list(listed: ndarray, reached: ndarray, count: int, chord: int, frame: int) -> int:
    """Note that a chord was reached in this frame, once."""
    if listed[chord] == frame:
        return count
    listed[chord], reached[count] = frame, chord
    return count + 1


@subroutine
def _stay(
    emissions: tuple[float, ...], frame: int, chord: int, old: ndarray, new: ndarray, visits: ndarray, written: int
) -> int:
    """Move a chord's tokens on among its own states. Returns how many visits are written by then."""
    for state in range(SUSTAIN, SILENCE + 1):
        source = ATTACK
        for other in range(SUSTAIN, SILENCE + 1):
            if old[other, _SCORE] + _WITHIN[other, state] > old[source, _SCORE] + _WITHIN[source, state]:
                source = other
        token = new[state]
        score = old[source, _SCORE] + _WITHIN[source, state] + emissions[state]
        if score < _NEVER / 2:
            continue
        for field in range(len(token)):
            token[field] = old[source, field]
        token[_SCORE] = score
        if source == ATTACK:
            visit = visits[written]
            visit[_CHORD], visit[_START], visit[_BY_JUMP] = chord, frame - 1, token[_JUMPED]
            visit[_BEFORE], visit[_END_BEFORE] = token[_VISIT], token[_HELD]
            token[_VISIT], token[_HELD], written = written, frame, written + 1
        wrong_note = state == OTHER and source != SUSTAIN and token[_HELD] == frame
        if state == SUSTAIN or wrong_note:
            token[_HELD] = frame + 1
    return written


@subroutine
def _prune(tokens: ndarray, reached: ndarray, active: ndarray, width: float) -> int:
    """Keep the tokens within the beam. Returns how many chords hold one, which ``active`` lists."""
    best, alive = _NEVER, 0
    for chord in reached:
        for state in range(4):
            best = max(best, tokens[chord, state, _SCORE])
    for chord in reached:
        kept = False
        for state in range(4):
            if tokens[chord, state, _SCORE] < best - width:
                tokens[chord, state, _SCORE] = _NEVER
            else:
                kept = True
        if kept:
            active[alive], alive = chord, alive + 1
    return alive


def _last_token(tokens: ndarray, active: ndarray, chords: Chords, jumps: Jumps) -> ndarray:
    """To stop short of the score's end weighs as much as dropping the rest, or as a jump."""
    best, found = _NEVER, tokens[active[0], ATTACK]
    for chord in active:
        ending = jumps.after_stop / 2
        for way in range(chords.following.shape[1]):
            if chords.following[chord, way] == len(chords.own):
                ending = max(ending, chords.weights[chord, way])
        for state in range(SUSTAIN, SILENCE + 1):
            if tokens[chord, state, _SCORE] + ending > best:
                best, found = tokens[chord, state, _SCORE] + ending, tokens[chord, state]
    return found
