"""When written notes sound: fermatas hold, staccatos are short, and winds breathe."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchbow._internal.tensors import interpolate
from torchbow.music.notation import Mark
from torchbow.music.notes import PedalMoves, Score
from torchbow.music.pedals import as_rows

_HOLD, _SHORTEST_HOLD, _LONGEST_HOLD = 0.8, 0.6, 2.5  # that a fermata adds: as a share of its note, and in seconds
_SHORTENED = (  # marks, the share of its written length that such a note sounds for, and the most seconds
    (Mark.STACCATO, 0.5, 0.25),
    (Mark.STACCATO | Mark.TENUTO, 0.8, math.inf),
    (Mark.STACCATISSIMO, 0.3, 0.12),
)
_BREATH, _MOST_BREATH = 0.3, 0.45  # seconds, and the greatest share of the note before it
_SHORTEST_PHRASE, _LONGEST_PHRASE = 3.0, 9.0  # seconds between two breaths
_SLUR_COST = 1.0  # seconds by which a note must be longer for a breath to break its slur
_LONGEST_LIFT = 0.25  # seconds of silence between detached notes


def marks_of(score: Score) -> Tensor:
    return score.notation.marks if score.is_notated and score.notation else torch.zeros_like(score.notes.pitches)


def with_fermatas(score: Score) -> Score:
    """Each fermata draws out the time since the last note of any part began, so all parts hold it alike."""
    if not score.fermatas:
        return score
    parts = score, *score.others
    beats, order = torch.cat([x for part in parts for x in (part.beats, part.end_beats)]).sort()
    seconds = torch.cat([x for part in parts for x in (part.notes.onsets, part.notes.offsets)])[order]
    ends = interpolate(torch.tensor(score.fermatas, dtype=torch.float64), beats, seconds).unique()
    starts = seconds[(torch.searchsorted(seconds, ends - 1e-6) - 1).clamp(min=0)]
    holds = (_HOLD * (ends - starts)).clamp(_SHORTEST_HOLD, _LONGEST_HOLD)

    def held(times: Tensor) -> Tensor:
        return times + ((times[:, None] - starts) / (ends - starts).clamp(min=1e-6)).clamp(0, 1) @ holds

    def held_pedal(moves: PedalMoves) -> PedalMoves:
        times, positions = as_rows(moves).T
        return tuple(zip(held(times).tolist(), positions.tolist()))

    notes = replace(score.notes, onsets=held(score.notes.onsets), offsets=held(score.notes.offsets))
    pedal, sostenuto = held_pedal(score.pedal), held_pedal(score.sostenuto)
    return replace(score, notes=notes, fermatas=(), pedal=pedal, sostenuto=sostenuto)


def sounding_offsets(score: Score, *, breathes: bool = False, held: float = 1.0) -> Tensor:
    """Where each note ends. One that no slur leads on from sounds for the share ``held`` of its length."""
    marks, written = marks_of(score), score.notes.offsets - score.notes.onsets
    slurred = _slurred_onwards(score)
    seconds = written - ((1 - held) * written).clamp(max=_LONGEST_LIFT) * ~slurred
    for wanted, share, most in _SHORTENED:
        seconds = (share * written).clamp(max=most).where(marks & wanted == wanted, seconds)
    breaths = marks & Mark.BREATH != 0
    if breathes and score.engraved:
        breaths = _with_needed_breaths(score, breaths, slurred)
    return score.notes.onsets + seconds.minimum(written - (_MOST_BREATH * written).clamp(max=_BREATH) * breaths)


def _slurred_onwards(score: Score) -> Tensor:
    if not (score.is_notated and score.notation):
        return torch.zeros(len(score), dtype=torch.bool)
    slurs, onsets = score.notation.slurs.tolist(), score.notes.onsets.tolist()
    last_onsets = dict(zip(slurs, onsets))
    return torch.tensor([slur >= 0 and onset < last_onsets[slur] for slur, onset in zip(slurs, onsets)])


def _with_needed_breaths(score: Score, marked: Tensor, slurred: Tensor) -> Tensor:
    """Where no rest and no mark comes in time, after the longest note of the phrase, and outside a slur if possible."""
    onsets, offsets = score.notes.onsets.tolist(), score.notes.offsets.tolist()
    merits = (score.notes.offsets - score.notes.onsets - _SLUR_COST * slurred).tolist()
    breaths, first = marked.tolist(), 0
    for k in range(1, len(score)):
        if breaths[k - 1] or onsets[k] - offsets[k - 1] > _BREATH / 2:
            first = k
        elif offsets[k] - onsets[first] > _LONGEST_PHRASE:
            late = [j for j in range(first, k) if offsets[j] - onsets[first] >= _SHORTEST_PHRASE] or [k - 1]
            best = max(late[::-1], key=lambda j: round(merits[j], 2))
            breaths[best], first = True, best + 1
    return torch.tensor(breaths)
