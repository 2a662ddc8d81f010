"""Trills, mordents and turns, as the semitones by which a note leaves its own pitch."""

import torch
from torch import Tensor

from torchbow.music.notation import Mark

ORNAMENTS = Mark.TRILL | Mark.MORDENT | Mark.TURN

_STEP = 7.5  # frames that each note of an ornament takes, where there is time
_LEANING = 1.5  # steps for which a trill stays on its first note, and on its last


def ornament(marks: int, upper: int, lower: int, frames: int) -> Tensor:
    """``(frames,)``, for a note with these neighbours."""
    if marks & Mark.TRILL:
        beats = max(round((frames / _STEP - 2 * _LEANING + 1) / 2), 1)
        pitches = [0, *[upper, 0] * beats]
        lengths = torch.tensor([_LEANING, *[1.0] * (2 * beats - 1), _LEANING])
        lengths *= frames / lengths.sum()
    else:
        first, second = (lower, upper) if marks & Mark.INVERTED else (upper, lower)
        pitches = [0, second, 0] if marks & Mark.MORDENT else [0] * bool(marks & Mark.DELAYED) + [first, 0, second, 0]
        lengths = torch.full((len(pitches),), min(_STEP, frames / len(pitches)))
        lengths[0 if marks & Mark.DELAYED else -1] += frames - lengths.sum()
    return torch.tensor(pitches).float()[torch.bucketize(torch.arange(frames) + 0.5, lengths.cumsum(0)[:-1])]
