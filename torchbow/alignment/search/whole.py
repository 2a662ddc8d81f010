"""The search over a whole recording. Time is linear in the frames, and memory in the onsets."""

import numpy as np

from torchbow.alignment.chords import Chords
from torchbow.alignment.evidence import Evidence
from torchbow.alignment.search.beam import ACTIVE, HELD, SCORE, VISIT, WRITTEN, Beam, opening, step, visits_a_step
from torchbow.alignment.search.visits import Path, empty_visits, forget_dead_ends, path_to
from torchbow.alignment.search.weights import ATTACK, NEVER, SUSTAIN, Jumps, ending_weight
from torchbow.ops.compiling import kernel

_MOST_CHORDS = 512  # in the beam: about as many as begin with one key in a whole sonata
_SPARE_VISITS = 1 << 20  # that are written before those of paths that died are cleared away


def best_path(evidence: Evidence, chords: Chords, jumps: Jumps) -> Path:
    frames = len(evidence.onset)
    spare = visits_a_step(chords)
    beam = opening(chords, empty_visits(_SPARE_VISITS + spare))
    frame = _search(evidence, chords, jumps, beam, 0, spare)
    while frame < frames:
        beam = _cleared(beam, frame, spare)
        frame = _search(evidence, chords, jumps, beam, frame, spare)

    active = beam.active[: beam.counts[ACTIVE]]
    tokens = beam.tokens[frames % 2, active, SUSTAIN:]
    endings = np.array([ending_weight(chords, chord, jumps) for chord in active])
    scores = tokens[..., SCORE] + endings[:, None]
    last = tokens[np.unravel_index(scores.argmax(), scores.shape)]
    if last[SCORE] <= NEVER:  # only an attack in the very last frame is left
        last = max(beam.tokens[frames % 2, active, ATTACK], key=lambda token: token[SCORE])
    return path_to(beam.visits, int(last[VISIT]), int(last[HELD]))


@kernel
def _search(evidence: Evidence, chords: Chords, jumps: Jumps, beam: Beam, frame: int, spare: int) -> int:
    """Go on from a frame until the end, or until the table lacks ``spare`` rows. Returns the frame reached."""
    while frame < len(evidence.onset) and beam.counts[WRITTEN] + spare <= len(beam.visits):
        step(evidence, frame, frame, chords, jumps, beam, np.int64(_MOST_CHORDS))
        frame += 1
    return frame


def _cleared(beam: Beam, frame: int, spare: int) -> Beam:
    """Without the visits of paths that died, and with a table that is at least half empty."""
    tokens = beam.tokens[frame % 2]
    living = tokens[..., SCORE] > NEVER
    last_visits = tokens[living, VISIT].astype(np.int64)
    beam.counts[WRITTEN], numbers = forget_dead_ends(beam.visits[: beam.counts[WRITTEN]], last_visits)
    tokens[living, VISIT] = numbers[last_visits]
    if beam.counts[WRITTEN] + spare > len(beam.visits) // 2:
        return beam._replace(visits=np.concatenate([beam.visits, np.empty_like(beam.visits)]))
    return beam
