"""A performance summed up bar by bar, so that takes can be compared (Koizumi 2013, section 5.4.2)."""

import math
from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.expression.analysis import Performance
from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.report.lesson.facts import Lesson, last_attempt, typical

Place = tuple[int, int]
"""A printed bar, and which time this take plays it, from 1."""

_JUMP = 3.0  # the ratio to its tempo beyond which a step is a jump in the score
_SOUNDING_DB = 10.0  # under its peak, down to which a stroke counts as sounding


class BarFacts(NamedTuple):
    """NaN where a bar has nothing to measure.

    Attributes:
        bar: Its printed number.
        time: 1 where this take plays it first, and 2 in the repeat.
        onset: Seconds at which its first note begins.
        offset: And its last one ends.
        bpm: Quarter notes a minute, pauses aside.
        dynamics: The dB over the take's own median.
        articulation: The share of each stroke that lies within 10 dB of its peak: near 1 legato, and less detached.
        intonation: The median cents by which its notes are off, either way.
        vibrato_rate: In Hz, of the notes that have one.
        vibrato_depth: The mean cents to either side, over the notes that are long enough to tell.
        unevenness: The dB by which its strokes differ from like ones.
        wrong_notes: How many.
    """

    bar: int
    time: int
    onset: float
    offset: float
    bpm: float
    dynamics: float
    articulation: float
    intonation: float
    vibrato_rate: float
    vibrato_depth: float
    unevenness: float
    wrong_notes: int


def bar_facts(played: Performance, lesson: Lesson) -> dict[Place, BarFacts]:
    """Each bar as it was last attempted."""
    assert played.unevenness is not None
    found, times = {}, Counter[int]()
    sounding_shares = _sounding_shares(played)
    middle_db = float(played.split.dynamics[played.sounding].median()) if len(played.times) else math.nan
    for index, attempts in lesson.by_bar().items():
        notes = [note for note in last_attempt(attempts) if note.played]
        if not notes:
            continue
        bar, rows = lesson.bars[index], [note.row for note in notes]
        times[bar.printed] += 1
        onset, offset = notes[0].onset, max(note.offset for note in notes)
        frames = _frames(onset, offset)
        found[bar.printed, times[bar.printed]] = BarFacts(
            bar=bar.number,
            time=times[bar.printed],
            onset=onset,
            offset=offset,
            bpm=_bpm(played, onset, notes[-1].onset),
            dynamics=float(played.split.dynamics[frames][played.sounding[frames]].mean()) - middle_db,
            articulation=float(sounding_shares[rows].nanmedian()),
            intonation=typical([abs(note.cents) for note in notes]),
            vibrato_rate=float(played.details.vibrato_rate[rows].nanmedian()),
            vibrato_depth=float(played.details.vibrato_depth[rows].nanmean()),
            unevenness=float(played.unevenness[rows].nanmedian()),
            wrong_notes=sum(note.wrong for note in notes),
        )
    return found


def _bpm(played: Performance, first: float, last: float) -> float:
    """From the chord at the time ``first`` to the one after ``last``, by the clock."""
    if played.tempo is None:
        return math.nan
    beats, onsets, curve = played.tempo
    clock = onsets.where(onsets.isfinite(), curve.intended)
    seconds = clock.diff(append=clock[-1:]) - curve.pauses.roll(-1)
    own = (clock >= first) & (clock <= last)
    steps = beats.diff(append=beats[-1:])
    goes_on = own & (steps > 0) & ((60 * steps / seconds / curve.bpm).log().abs() < math.log(_JUMP))
    return float(60 * steps[goes_on].sum() / seconds[goes_on].sum() if goes_on.any() else curve.bpm[own].mean())


def _frames(start: float, stop: float) -> slice:
    return slice(round(start / ANALYSIS_HOP), round(stop / ANALYSIS_HOP))


def _sounding_shares(played: Performance) -> Tensor:
    """For each note. A stroke lasts until the next, or until its note ends if a rest is written between them."""
    assert played.score
    notes, shares = played.notes, torch.full((len(played.notes),), math.nan)
    onsets = notes.onsets[notes.onsets.isfinite()].unique()
    following = torch.searchsorted(onsets, notes.onsets, right=True)
    goes_on = torch.isin(played.score.end_beats.round(decimals=3), played.score.beats.round(decimals=3))
    for row in notes.onsets.isfinite().nonzero()[:, 0].tolist():
        end = onsets[following[row]] if goes_on[row] and following[row] < len(onsets) else notes.offsets[row]
        levels = played.loudness[_frames(float(notes.onsets[row]), float(end))]
        if len(levels):
            shares[row] = (levels > levels.max() - _SOUNDING_DB).float().mean()
    return shares
