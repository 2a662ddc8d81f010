"""The tempo curve of an aligned performance, across skipped repeats and new attempts."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.expression.tempo.curves import TempoCurve, local_tempo, polynomial_tempo
from torchbow.music.notes import Notes, Score, chord_numbers

_CUT = 4  # so many chords in a row are left out by design, and take no time


class Tempo(NamedTuple):
    """Each chord of the score: its beat, when it was played, and the tempo curve through them all."""

    beats: Tensor
    onsets: Tensor
    curve: TempoCurve


def played_tempo(score: Score, played: Notes, method: str, attempts: Tensor | None = None) -> Tempo | None:
    """From the first chord that was played to the last, but for skipped passages. Each attempt has its own curve."""
    counts = [len(score)] if attempts is None else attempts.unique_consecutive(return_counts=True)[1].tolist()
    found = (_one_pass(score[rows], played[rows], method) for rows in torch.arange(len(score)).split(counts))
    parts = [tempo for tempo in found if tempo]
    if not parts:
        return None
    beats, onsets, curves = zip(*parts)
    return Tempo(torch.cat(beats), torch.cat(onsets), TempoCurve(*map(torch.cat, zip(*curves))))


def _one_pass(score: Score, played: Notes, method: str) -> Tempo | None:
    chord = chord_numbers(score.notes.onsets)
    beats = score.beats[chord.diff(prepend=torch.tensor([-1])) > 0]
    onsets = torch.full_like(beats, math.inf).scatter_reduce(0, chord, played.onsets.nan_to_num(math.inf), "amin")
    found = onsets.isfinite().nonzero()[:, 0]
    if len(found) < 2:
        return None
    kept = torch.zeros(len(beats), dtype=torch.bool)
    for before, after in zip(found.tolist(), [*found[1:].tolist(), 0]):
        kept[before : after if 0 < after - before <= _CUT else before + 1] = True
    lengths = beats.diff(append=beats[-1:])[kept]
    closed_up = beats[found[0]] + lengths.cumsum(0) - lengths
    onsets = onsets[kept].nan_to_num(posinf=math.nan)
    return Tempo(beats[kept], onsets, (polynomial_tempo if method == "paper" else local_tempo)(onsets, closed_up))
