"""By how many semitones a recording may lie from its score."""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from torchbow.alignment.evidence import Evidence
from torchbow.hearing.network import LOWEST_PITCH
from torchbow.music.notes import Score, top_line

_FURTHEST = 24
_PHRASE = 3  # notes in a row that are looked up in the score
_TRIALS = 3


def likely_shifts(evidence: Evidence, score: Score) -> Iterator[int]:
    """None first, and then those under which the most runs of heard notes are in the score."""
    yield 0
    heard = LOWEST_PITCH + evidence.starting[evidence.onset > 0].argmax(-1)
    written = score.notes.pitches[top_line(score.notes)].numpy()
    shifts = sorted(range(-_FURTHEST, _FURTHEST + 1), key=abs)[1:]
    votes = {
        shift: sum(
            length**2 * np.isin(_runs(heard - shift, length), _runs(written, length)).sum() for length in (1, _PHRASE)
        )
        for shift in shifts
    }
    yield from sorted(shifts, key=lambda shift: -votes[shift])[:_TRIALS]


def _runs(pitches: ndarray, length: int) -> ndarray:
    """A number for each run of pitches."""
    count = max(len(pitches) - length + 1, 0)
    return np.sum([pitches[k : k + count] * 256**k for k in range(length)], 0)
