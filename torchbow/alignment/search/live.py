"""The search a frame at a time, without its past."""

import math
from typing import NamedTuple

import numpy as np

from torchbow.alignment.chords import Chords
from torchbow.alignment.evidence import Evidence
from torchbow.alignment.search.beam import (
    ACTIVE,
    BEGUN,
    JUMPED,
    SCORE,
    WRITTEN,
    Beam,
    best_state,
    opening,
    step,
    visits_a_step,
)
from torchbow.alignment.search.visits import empty_visits
from torchbow.alignment.search.weights import ATTACK, NEVER, OTHER, SUSTAIN, Jumps
from torchbow.ops.compiling import kernel

_MOST_CHORDS = 192  # in the beam; with 64, the right place was often crowded out after a stop
_RIVAL_CHORDS = 32  # for a search that another one leads


class Leader(NamedTuple):
    """The best token so far: its chord, that chord's probability, and the frame in which it began."""

    score: float
    chord: int
    chance: float
    begun: int
    jumped: bool
    sounding: bool
    misfit: bool


class LiveSearch:
    """Begins in the chord ``origin``, at a log ``pace`` and with a log ``weight``."""

    def __init__(self, chords: Chords, jumps: Jumps, origin: int, pace: float, weight: float) -> None:
        self.chords = chords
        self._jumps = jumps
        visits = empty_visits(visits_a_step(chords))
        self._beam = opening(chords, visits)
        self.step(Evidence.of_silence(), 0)  # loads the kernel before anyone is waiting
        self._beam = opening(chords, visits, origin, pace, weight)

    def step(self, evidence: Evidence, frame: int, *, leads: bool = True) -> Leader:
        most = _MOST_CHORDS if leads else _RIVAL_CHORDS
        return Leader(*_leader_after(evidence, frame, self.chords, self._jumps, self._beam, most))


@kernel
def _leader_after(
    evidence: Evidence, frame: int, chords: Chords, jumps: Jumps, beam: Beam, most: int
) -> tuple[float, int, float, int, bool, bool, bool]:
    beam.counts[WRITTEN] = 0
    step(evidence, np.int64(0), frame, chords, jumps, beam, most)
    tokens = beam.tokens[1 - frame % 2]
    best, leader, state = NEVER, 0, 0
    total = 0.0  # of each chord's weight, over the best one's
    for chord in beam.active[: beam.counts[ACTIVE]]:
        its_state = best_state(tokens[chord], ATTACK)
        score = tokens[chord, its_state, SCORE]
        if score > best:
            total *= math.exp(best - score)
            best, leader, state = score, chord, its_state
        total += math.exp(score - best)
    token = tokens[leader, state]
    return best, leader, 1 / total, int(token[BEGUN]), token[JUMPED] > 0, state <= SUSTAIN, state == OTHER
