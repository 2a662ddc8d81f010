"""The search a frame at a time, without its past."""

import math
from typing import NamedTuple

import numpy as np

from torchbow.alignment.chords import Chords
from torchbow.alignment.evidence import Evidence
from torchbow.alignment.score_following.base import passages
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
    """The best token so far: its chord, the probability of that or one in a like passage, and when it began."""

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
        self._passages = passages(chords.starting[:, 0])
        visits = empty_visits(visits_a_step(chords))
        self._beam = opening(chords, visits)
        self.step(Evidence.of_silence(), 0)  # loads the kernel before anyone is waiting
        self._beam = opening(chords, visits, origin, pace, weight)

    def step(self, evidence: Evidence, frame: int, *, leads: bool = True) -> Leader:
        most = _MOST_CHORDS if leads else _RIVAL_CHORDS
        return Leader(*_leader_after(evidence, frame, self.chords, self._jumps, self._beam, most, self._passages))


@kernel
def _leader_after(
    evidence: Evidence, frame: int, chords: Chords, jumps: Jumps, beam: Beam, most: int, passage: np.ndarray
) -> tuple[float, int, float, int, bool, bool, bool]:
    beam.counts[WRITTEN] = 0
    step(evidence, np.int64(0), frame, chords, jumps, beam, most)
    tokens = beam.tokens[1 - frame % 2]
    active = beam.active[: beam.counts[ACTIVE]]
    scores = beam.scores[: len(active)]
    leader, best = 0, NEVER
    for k, chord in enumerate(active):
        scores[k] = tokens[chord, best_state(tokens[chord], ATTACK), SCORE]
        if scores[k] > best:
            leader, best = chord, scores[k]
    total = alike = 0.0
    for k, chord in enumerate(active):
        weight = math.exp(scores[k] - best)
        total += weight
        alike += weight * (passage[chord] == passage[leader])
    state = best_state(tokens[leader], ATTACK)
    token = tokens[leader, state]
    sounding = state <= SUSTAIN
    return best, leader, alike / total, int(token[BEGUN]), token[JUMPED] > 0, sounding, state == OTHER
