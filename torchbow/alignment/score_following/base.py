"""Following a soloist through a score as the playing arrives: what both followers share."""

from typing import NamedTuple

import numpy as np
import torch

from torchbow._internal.tensors import interpolate
from torchbow.music.notes import Notes, Score, top_line

_BEFORE, _AHEAD = 4, 8  # chords around a place that tell it from others


class Arrival(NamedTuple):
    """The soloist reached chord number ``chord`` of the score, which lies at ``beat``, at ``time``."""

    chord: int
    beat: float
    time: float


def chord_beats(score: Score) -> np.ndarray:
    if not len(score):
        raise ValueError("the score has no notes")
    return score.beats[top_line(score.notes)].numpy()


def written_period(score: Score) -> float:
    """The mean seconds a beat."""
    return float(score.notes.offsets.max() / score.end_beats.max().clamp(min=1e-3))


def first_chord(beats: np.ndarray, start: float) -> int:
    """The soloist's first chord from the beat ``start`` on."""
    chord = int(beats.searchsorted(start - 1e-6))
    if chord == len(beats):
        raise ValueError(f"the soloist has no notes from beat {start:g} on; start earlier")
    return chord


def passages(keys: np.ndarray) -> np.ndarray:
    """From each chord's top key, a number that it shares with the chords in passages that are alike.

    No listening can tell the two passes of a repeat apart, so a follower need only be sure of the passage.
    """
    return np.unique(surroundings(keys), axis=0, return_inverse=True)[1].ravel()


def surroundings(keys: np.ndarray) -> np.ndarray:
    """Each chord's top key among those before and after it, ``(chords, keys)``."""
    return np.lib.stride_tricks.sliding_window_view(np.pad(keys, (_BEFORE, _AHEAD)), _BEFORE + 1 + _AHEAD)


def on_the_clock_of(solo: Score, part: Score) -> Score:
    """A part from another file, whose written tempo may differ, timed as the solo's beats are."""
    period = written_period(solo)
    beats, seconds = (torch.cat([x.new_zeros(1), x]) for x in (solo.beats, solo.notes.onsets))

    def timed(x: torch.Tensor) -> torch.Tensor:
        return interpolate(x, beats, seconds) + period * (x - beats[-1]).clamp(min=0)

    notes = Notes(timed(part.beats), timed(part.end_beats), part.notes.pitches, part.notes.velocities)
    return Score(notes, part.beats, part.end_beats)
