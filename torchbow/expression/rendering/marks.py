"""How a score's marks ask for each note of one line to be bowed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.tensors import interpolate
from torchbow.music.notation import Mark
from torchbow.music.notes import Score

_PLAIN_VELOCITY = 80
_HAIRPIN_STEP = 16  # of velocity, as from mf to f: what a hairpin without a goal does
_SHORTENED = (  # marks, the share of its written length that such a note sounds for, and the most seconds
    (Mark.STACCATISSIMO, 0.3, 0.12),
    (Mark.STACCATO | Mark.TENUTO, 0.8, math.inf),
    (Mark.STACCATO, 0.5, 0.25),
)
_ACCENT_DB, _ACCENT_SECONDS = 6.0, 0.15
_TOUCHING = 0.03  # seconds between two notes that a slur still joins
_KNOTS = 17  # of a note's level


class Bowing(NamedTuple):
    """One note: how long it sounds, whether a slur joins it to its neighbours, and its gain over its written length."""

    seconds: float | None  # None if the player chooses
    slurred_in: bool
    slurred_out: bool
    knots: Tensor  # rows of seconds and dB

    def gain_db(self, seconds: Tensor) -> Tensor:
        return interpolate(seconds, *self.knots.T)


def bowings(line: Score) -> list[Bowing]:
    written = line.notation if line.is_notated else None
    marks = written.marks.tolist() if written else [0] * len(line)
    slurs = written.slurs.tolist() if written else [-1] * len(line)
    rows = line.notes.rows()
    lengths = [_sounding(mark, offset - onset) for mark, (onset, offset, _, _) in zip(marks, rows)]
    joined = [
        slurs[k] == slurs[k + 1] >= 0
        and lengths[k] is None
        and rows[k + 1][0] - rows[k][1] < _TOUCHING
        and rows[k + 1][2] != rows[k][2]
        for k in range(len(line) - 1)
    ]
    joined = [False, *joined, False]
    return [Bowing(lengths[k], joined[k], joined[k + 1], _knots(line, k, marks[k])) for k in range(len(line))]


def _sounding(marks: int, seconds: float) -> float | None:
    return next((min(share * seconds, most) for wanted, share, most in _SHORTENED if marks & wanted == wanted), None)


def _knots(line: Score, k: int, marks: int) -> Tensor:
    """The note's velocity, the part of any hairpin that falls within it, and an accent."""
    start = float(line.beats[k])
    end = float(line.end_beats[k])
    velocity = float(line.notes.velocities[k])
    seconds = float(line.notes.offsets[k] - line.notes.onsets[k])
    times = torch.cat([torch.linspace(0, seconds, _KNOTS), torch.tensor([_ACCENT_SECONDS])]).sort().values
    beats = start + times * ((end - start) / max(seconds, 1e-6))
    velocities = torch.full_like(times, velocity)
    hairpins = [mark for mark in line.dynamics if min(mark.end_beat, end) > max(mark.beat, start)]
    for hairpin in hairpins:
        first, last = max(hairpin.beat, start), min(hairpin.end_beat, end)
        change = (
            _HAIRPIN_STEP
            * (1 if hairpin.text == "crescendo" else -1)
            * (last - first)
            / (hairpin.end_beat - hairpin.beat)
        )
        to_next = float(line.notes.velocities[min(k + 1, len(line) - 1)]) - velocity
        change = to_next if len(hairpins) == 1 and to_next * change > 0 else change
        velocities += change * ((beats - first) / (last - first)).clamp(0, 1)
    accent_db = _ACCENT_DB * bool(marks & (Mark.ACCENT | Mark.MARCATO)) * (1 - times / _ACCENT_SECONDS).clamp(min=0)
    return torch.stack([times, 40 * (velocities.clamp(min=1) / _PLAIN_VELOCITY).log10() + accent_db], 1)
