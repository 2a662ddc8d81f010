"""The tempo curve of an aligned performance, across skipped repeats and new attempts."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.expression.tempo.curves import TempoCurve, local_tempo, polynomial_tempo
from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.music.notes import Notes, Score, chord_numbers

_CUT = 4  # so many chords in a row are left out by design, and take no time
_SHORTEST_SILENCE = 0.2  # seconds; less is the gap between two strokes


class Tempo(NamedTuple):
    """Each chord of the score: its beat, when it was played, and the tempo curve through them all."""

    beats: Tensor
    onsets: Tensor
    curve: TempoCurve


def played_tempo(
    score: Score, played: Notes, method: str, attempts: Tensor | None = None, silent: Tensor | None = None
) -> Tempo | None:
    """From the first chord that was played to the last, but for skipped passages. Each attempt has its own curve.

    Given the frames that are ``silent``, a pause is a silence or a fermata, and any other delay counts as tempo.
    """
    counts = [len(score)] if attempts is None else attempts.unique_consecutive(return_counts=True)[1].tolist()
    found = (_one_pass(score[rows], played[rows], method, silent) for rows in torch.arange(len(score)).split(counts))
    parts = [tempo for tempo in found if tempo]
    if not parts:
        return None
    beats, onsets, curves = zip(*parts)
    return Tempo(torch.cat(beats), torch.cat(onsets), TempoCurve(*map(torch.cat, zip(*curves))))


def without_doubtful_slips(tempo: Tempo, clear_onsets: Tensor) -> Tempo:
    slips = tempo.curve.slips.where(torch.isin(tempo.onsets, clear_onsets), math.nan)
    return tempo._replace(curve=tempo.curve._replace(slips=slips))


def _one_pass(score: Score, played: Notes, method: str, silent: Tensor | None) -> Tempo | None:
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
    curve = (polynomial_tempo if method == "paper" else local_tempo)(onsets, closed_up)
    if silent is not None:
        times = onsets.where(onsets.isfinite(), curve.intended)
        curve = _leaning_as_tempo(curve, lengths, _longest_pauses(times, beats[kept], score.fermatas, silent))
    return Tempo(beats[kept], onsets, curve)


def _longest_pauses(times: Tensor, beats: Tensor, fermatas: tuple[float, ...], silent: Tensor) -> Tensor:
    """The seconds of pause that there can be between each chord and the next."""
    frames = (times / ANALYSIS_HOP).round().long().clamp(0, len(silent) - 1)
    silence = ANALYSIS_HOP * silent.cumsum(0)[frames].diff().double()
    fermatas_passed = torch.searchsorted(torch.tensor(sorted(fermatas)).double(), beats + 1e-6)
    return silence.where(silence >= _SHORTEST_SILENCE, 0).where(fermatas_passed.diff() == 0, math.inf)


def _leaning_as_tempo(curve: TempoCurve, lengths: Tensor, longest_pauses: Tensor) -> TempoCurve:
    """What a delay has beyond its longest pause slows the tempo of the chord before it, which is ``lengths`` beats."""
    pauses = torch.cat([curve.pauses[:1], curve.pauses[1:].minimum(longest_pauses)])
    leaning = (curve.pauses - pauses).roll(-1)
    period = 60 / curve.bpm + (leaning / lengths).where(lengths > 0, 0)
    return curve._replace(bpm=60 / period, pauses=pauses)
