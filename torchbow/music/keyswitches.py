"""Keyswitches: notes that steer a sample library, and are not meant to sound."""

import re
import warnings

from torch import Tensor

from torchbow.music.notes import Score

# The lowest note of the instruments that sample libraries steer by keyswitches: by name, and by General MIDI program.
_NAMED = {r"violin|violon\b|violín|geige": 55, r"viola\b|bratsche": 48, r"cell[oi]": 36, r"flute": 59, r"oboe": 58}
_PROGRAMS = {40: 55, 41: 48, 42: 36, 43: 24, 56: 52, 68: 58, 69: 52, 70: 34, 71: 49, 72: 74, 73: 59, 110: 55}
_GAP = 10  # semitones, at least, between the keyswitches and the music


def keyswitches(pitches: Tensor, lowest: int) -> Tensor:
    """Which notes lie under an instrument's ``lowest``, and far under all the music."""
    keys = pitches.unique()
    under_a_gap = keys[:-1][(keys.diff() >= _GAP) & (keys[:-1] < lowest)]
    found = pitches <= (under_a_gap[-1] if len(under_a_gap) else -1)
    return found & (found.sum() <= (~found).sum())


def without_keyswitches(score: Score) -> Score:
    """Leave them out where the track's name or program tells the instrument."""
    named = (lowest for pattern, lowest in _NAMED.items() if re.search(pattern, score.name.casefold()))
    lowest = next(named, _PROGRAMS.get(score.program or 0, 0))
    found = keyswitches(score.notes.pitches, min(lowest, 48))  # from C3 up, a low note is more likely a second voice
    if found.any():
        warnings.warn(f"{int(found.sum())} notes far below {score.name!r} are left out as keyswitches", stacklevel=2)
    return score[~found]
