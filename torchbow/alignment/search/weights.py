"""The model: the log weight of each step of a path through a score's chords.

A chord has an attack, which lasts one frame; a sustain; some other sound; silence; and a wrong note, which costs
little more for being long. A path carries its own tempo, so it is judged by its rhythm too, though no tempo is too far
from the written one. At any onset it may jump.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchbow.alignment.chords import Chords
from torchbow.alignment.evidence import Evidence
from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.ops.compiling import subroutine

ATTACK, SUSTAIN, OTHER, SILENCE, WRONG = range(5)
STATES = 5
NEVER = -1e30
WITHIN = np.array(  # from each state of a chord to each
    [
        [NEVER, 0.0, -3.0, NEVER, -1.5],
        [NEVER, 0.0, -3.0, -1.0, NEVER],
        [NEVER, -4.0, 0.0, -1.0, NEVER],
        [NEVER, -8.0, -3.0, 0.0, NEVER],
        [NEVER, -6.0, -3.0, -1.0, 0.0],
    ]
)
LONG_AGO = 1000  # frames, after which a note's length says nothing of the tempo

_FRAME_WEIGHT = 0.4  # neighbouring frames say much the same
_ONSET_WEIGHT = 0.75  # of the chord's own keys, and again of any onset
_OTHER_SOUND = _FRAME_WEIGHT * math.log(0.12)  # it is as good as a written note of this probability
_WRONG_KEYS, _WRONG_SHARE = 2, 0.92  # how far a wrong note lies from the written one, and what it counts for
_HARMONY_WEIGHT = 0.25  # of the other parts' keys in a frame
_NO_HARMONY = 0.15  # their probability if they are absent
_UNHEARD = 0.01  # the probability of a written pitch that the ear misses
_SUREST = 1 - 1e-3  # the most that the ear is believed about a key's beginning, either way
_SHARED_ONSET = -1.0, 2.0  # the range of the logit of any onset, where it may be another part's

_RHYTHM_WEIGHT = 1.5
_RHYTHM_SPREAD = 0.35  # of the logarithm of a note's length
_MOST_LATE, _MOST_EARLY = 3.0, 5.0  # costs: a player may pause, and is less likely to rush
_FIRST_TEMPO = -1.0  # about what a usual note costs, or a path would jump to be rid of its tempo
_TEMPO_STEP = 0.3  # how far a path's tempo moves towards each note's
_TRILL_SLACK, _CUT_TRILL = 0.1, 14.0  # how much sooner than due a trill may end, and the cost of ending sooner still

_STOP_FRAMES = 25  # without the chord's own sound, after which the player has stopped
_DISTANCE_WEIGHT, _NEAR_CHORDS = 0.7, 16.0  # a player goes back a few bars more often than far away


class Jumps(NamedTuple):
    """The log weights of going on from anywhere else: after a stop, and in mid-flow.

    Further off than ``reach`` chords, a place is tried only once the two chords before it have been heard too.
    """

    after_stop: float
    in_flow: float
    reach: float = math.inf


@subroutine
def sound_weights(evidence: Evidence, row: int, chords: Chords, chord: int) -> tuple[float, ...]:
    """Of a frame in each state of a chord. An attack is weighed as it is entered."""
    sustain = _FRAME_WEIGHT * math.log(_UNHEARD + _chance_of(evidence.sounding[row], chords.sounding[chord]))
    silence = _silence(evidence.loudest[row], evidence.chances[row], chords.beside[chord])
    harmony = _harmony(evidence.unexplained[row], chords.under[chord])
    wrong = _wrong_note(evidence.unexplained[row], chords.starting[chord, 0], chords.beside[chord])
    wrong = wrong if chords.own[chord] else NEVER
    return NEVER, sustain + harmony, _OTHER_SOUND + harmony, silence + harmony, wrong + harmony


@subroutine
def attack_weight(evidence: Evidence, row: int, chords: Chords, chord: int, expected: bool) -> float:
    """Where an ``expected`` chord begins with other parts, any onset may be theirs, and so says less."""
    onset = evidence.onset[row]
    if expected and chords.under[chord, 0] >= 0:
        onset = min(max(onset, _SHARED_ONSET[0]), _SHARED_ONSET[1])
    chance = min(max(_chance_of(evidence.starting[row], chords.starting[chord]), 1 - _SUREST), _SUREST)
    return _ONSET_WEIGHT * (math.log(chance / (1 - chance)) + onset)


@subroutine
def rhythm_weight(frames: float, written: float, pace: float, trilled: bool) -> tuple[float, float]:
    """Of a note that is ``written`` in seconds, under a path's log ``pace``; and the pace after it."""
    if written <= 0 or frames >= LONG_AGO:
        return 0.0, pace
    ratio = math.log(frames * ANALYSIS_HOP / written)
    if math.isnan(pace):
        return _FIRST_TEMPO, ratio
    surprise = ratio - pace
    cost = _RHYTHM_WEIGHT * math.log1p((surprise / _RHYTHM_SPREAD) ** 2)
    cost = min(cost, _MOST_LATE if surprise > 0 else _MOST_EARLY)
    if trilled and surprise < -_TRILL_SLACK:  # a trill is full of onsets that are not the next note's
        cost = _CUT_TRILL
    return -cost, pace + _TEMPO_STEP * min(max(surprise, -1.0), 1.0)


@subroutine
def leaving_weight(jumps: Jumps, silent_frames: float) -> float:
    return jumps.after_stop if silent_frames > _STOP_FRAMES else jumps.in_flow


@subroutine
def distance_weight(chords_away: int) -> float:
    return -_DISTANCE_WEIGHT * math.log1p(chords_away / _NEAR_CHORDS)


def ending_weight(chords: Chords, chord: int, jumps: Jumps) -> float:
    """To stop short of the score's end weighs as much as dropping the rest, or as half a jump."""
    to_the_end = chords.weights[chord, chords.following[chord] == len(chords.own)]
    return float(to_the_end.max(initial=jumps.after_stop / 2))


@subroutine
def _summed(chances: ndarray, keys: ndarray) -> tuple[float, float, int]:
    """The sum and the largest of some keys' probabilities, and their number."""
    total = most = 0.0
    count = 0
    for key in keys:
        if key < 0:
            break
        total += chances[key]
        most = max(most, chances[key])
        count += 1
    return total, most, max(count, 1)


@subroutine
def _chance_of(chances: ndarray, keys: ndarray) -> float:
    """The mean over a chord's keys. The likeliest counts for half, since a bow reaches two strings at most."""
    total, most, count = _summed(chances, keys)
    return (total / count + most) / 2


@subroutine
def _wrong_note(chances: ndarray, key: int, beside: ndarray) -> float:
    """A key near the chord's top one sounds in its place, and not because another part has it."""
    chance = 0.0
    for other in range(max(key - _WRONG_KEYS, 0), min(key + _WRONG_KEYS + 1, len(chances))):
        if other != key and not beside[other]:
            chance = max(chance, chances[other])
    return _FRAME_WEIGHT * math.log(_UNHEARD + _WRONG_SHARE * chance)


@subroutine
def _harmony(chances: ndarray, keys: ndarray) -> float:
    """What the other parts' keys add, if they are heard. The likeliest does not count: it may be the soloist alone."""
    total, most, count = _summed(chances, keys)
    return _HARMONY_WEIGHT * math.log1p((total - most) / count / _NO_HARMONY) if count > 1 else 0.0


@subroutine
def _silence(loudest: ndarray, chances: ndarray, beside: ndarray) -> float:
    """The part is silent if the other parts explain what sounds."""
    chance = 0.0
    for k in range(len(loudest)):
        if not beside[loudest[k]]:
            chance = chances[k]
            break
    return _FRAME_WEIGHT * math.log(1 + _UNHEARD - chance)
