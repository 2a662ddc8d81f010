"""What a MIDI channel holds besides notes: the pitch wheel, and keyswitches."""

import re
import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchbow.music.notes import NO_BEND, Score

WHEEL_CENTRE, WHEEL_SEMITONES = 8192, 2.0

# The lowest note of the instruments that sample libraries steer by keyswitches: by name, and by General MIDI program.
_NAMED = {r"violin|violon\b|violín|geige": 55, r"viola\b|bratsche": 48, r"cell[oi]": 36, r"flute": 59, r"oboe": 58}
_PROGRAMS = {40: 55, 41: 48, 42: 36, 43: 24, 56: 52, 68: 58, 69: 52, 70: 34, 71: 49, 72: 74, 73: 59, 110: 55}
_GAP = 10  # semitones, at least, between the keyswitches and the music


def with_bends(score: Score, wheel: list[tuple[float, float]]) -> Score:
    """Give each note its share of the wheel's moves, which are rows of seconds and semitones in order."""
    if not any(semitones for _, semitones in wheel):
        return score
    times, values = np.array([(-np.inf, 0.0), *wheel]).T
    bends = []
    for onset, offset, *_ in score.notes.rows():
        moves = slice(times.searchsorted(onset, "right") - 1, times.searchsorted(offset))
        fractions = ((times[moves] - onset) / max(offset - onset, 1e-9)).clip(min=0)
        bends.append(torch.from_numpy(np.stack([fractions, values[moves]], 1)) if values[moves].any() else NO_BEND)
    return replace(score, bends=tuple(bends))


def keyswitches(pitches: Tensor, lowest: int) -> Tensor:
    """Which notes lie under an instrument's ``lowest``, and far under all the music."""
    keys = pitches.unique()
    under_a_gap = keys[:-1][(keys.diff() >= _GAP) & (keys[:-1] < lowest)]
    found = pitches <= (under_a_gap[-1] if len(under_a_gap) else -1)
    return found & (found.sum() <= (~found).sum())


def without_keyswitches(score: Score, program: int | None) -> Score:
    """Leave them out where the track's name or program tells the instrument."""
    named = (lowest for pattern, lowest in _NAMED.items() if re.search(pattern, score.name.casefold()))
    lowest = next(named, 0 if program is None else _PROGRAMS.get(program, 0))
    found = keyswitches(score.notes.pitches, min(lowest, 48))  # from C3 up, a low note is more likely a second voice
    if found.any():
        warnings.warn(f"{int(found.sum())} notes far below {score.name!r} are left out as keyswitches", stacklevel=2)
    return score[~found]
