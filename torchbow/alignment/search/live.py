"""The search a frame at a time, without its past."""

import math
from collections.abc import Mapping
from itertools import pairwise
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
from torchbow.alignment.search.weights import ATTACK, NEVER, OTHER, SUSTAIN, WRONG, Jumps
from torchbow.ops.compiling import kernel

_MOST_CHORDS = 192  # in the beam; with 64, the right place was often crowded out after a stop
_RIVAL_CHORDS = 32  # for a search that another one leads
_MOVED_CHORDS = 4  # to either side
_HEARD = 0.35  # a key's probability: more than its octave lends it, and less than the accompanist's own keys keep
_LEAST_COMPANY, _COMPANY_STEP = 0.15, 0.01  # the share of frames from which other parts are present, and one's weight
_BEATEN, _CHANGE_OF_SHIFT = 50.0, -25.0  # log weights: how far behind a shift starts again, and with what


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
        self._alone = chords._replace(beside=np.zeros_like(chords.beside))
        self._jumps = jumps
        self._passages = passages(chords.starting[:, 0])
        visits = empty_visits(visits_a_step(chords))
        self._beam = opening(chords, visits)
        self.step(Evidence.of_silence(), 0)  # loads the kernel before anyone is waiting
        self._beam = opening(chords, visits, origin, pace, weight)

    def step(self, evidence: Evidence, frame: int, *, leads: bool = True, accompanied: bool = True) -> Leader:
        """Unless it is ``accompanied``, no sound is put down to the other parts."""
        most = _MOST_CHORDS if leads else _RIVAL_CHORDS
        chords = self.chords if accompanied else self._alone
        return Leader(*_leader_after(evidence, frame, chords, self._jumps, self._beam, most, self._passages))

    def move(self, source: int, target: int) -> None:
        """Carry the tokens around one chord over to the same places around another."""
        tokens, beam = self._beam.tokens, self._beam
        active = beam.active[: beam.counts[ACTIVE]]
        sources = active[np.abs(active - source) <= _MOVED_CHORDS]
        sources = sources[(sources + target - source > 0) & (sources + target - source < len(self.chords.own))]
        carried = tokens[:, sources]
        tokens[:, sources, :, SCORE] = NEVER
        tokens[:, sources + target - source] = carried
        kept = np.union1d(np.setdiff1d(active, sources), sources + target - source)
        beam.active[: len(kept)] = kept
        beam.counts[ACTIVE] = len(kept)

    def take_over(self, other: "LiveSearch", weight: float, keys_higher: int = 0) -> None:
        """Go on from the tokens of another search through the same score, with a log ``weight`` added."""
        ours, theirs = self._beam, other._beam
        ours.tokens[:, ours.active[: ours.counts[ACTIVE]], :, SCORE] = NEVER
        active = theirs.active[: theirs.counts[ACTIVE]]
        ours.tokens[:, active] = theirs.tokens[:, active]
        ours.tokens[:, active, :, SCORE] += weight
        ours.active[: len(active)] = active
        ours.counts[ACTIVE] = len(active)
        ours.begun[:] = np.roll(theirs.begun, keys_higher)


class TransposingSearch:
    """A search for each transposition, of which the best leads. None is ever given up.

    One that has fallen far behind starts again from the leader's tokens, at the cost of a change of transposition.

    Args:
        chords: The score at each shift in semitones. The shifts are consecutive.
        weights: The log weight with which each shift begins.
    """

    def __init__(
        self, chords: Mapping[int, Chords], weights: Mapping[int, float], jumps: Jumps, origin: int, pace: float
    ) -> None:
        self._searches = {shift: LiveSearch(chords[shift], jumps, origin, pace, weights[shift]) for shift in chords}
        self._shift = 0
        self._company = 1.0  # the share of recent frames in which the other parts were heard where they are written

    @property
    def leading(self) -> LiveSearch:
        return self._searches[self._shift]

    def step(self, evidence: Evidence, frame: int) -> Leader:
        accompanied = self._company > _LEAST_COMPANY
        leaders = {
            shift: search.step(evidence, frame, leads=shift == self._shift, accompanied=accompanied)
            for shift, search in self._searches.items()
        }
        self._shift = max(leaders, key=lambda shift: leaders[shift].score)
        for shift, leader in leaders.items():
            if leader.score < leaders[self._shift].score - _BEATEN:
                self._searches[shift].take_over(self.leading, _CHANGE_OF_SHIFT)
        self._listen_for_company(evidence, leaders[self._shift].chord)
        return leaders[self._shift]

    def _listen_for_company(self, evidence: Evidence, chord: int) -> None:
        """Where the soloist is alone, a note that another part also has must not pass for a rest."""
        keys = self.leading.chords.under[chord]
        if keys[0] >= 0 and evidence.chances[0, 0] > _HEARD:
            is_heard = evidence.sounding[0, keys[keys >= 0]].max() > _HEARD
            self._company += _COMPANY_STEP * (float(is_heard) - self._company)

    def renumber(self, keys_higher: int) -> None:
        """The same sound is now heard one key higher, or lower: each search hands its tokens to the next shift."""
        shifts = sorted(self._searches, reverse=keys_higher > 0)
        for target, source in pairwise(shifts):
            self._searches[target].take_over(self._searches[source], 0.0, keys_higher)
        self._searches[shifts[-1]].take_over(self._searches[shifts[-2]], _CHANGE_OF_SHIFT)
        self._shift = min(max(self._shift + keys_higher, min(shifts)), max(shifts))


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
    return best, leader, alike / total, int(token[BEGUN]), token[JUMPED] > 0, sounding, state in (OTHER, WRONG)
