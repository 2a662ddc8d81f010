"""Which pitch was played in the place of each written note."""

import math

import torch
from torch import Tensor

from torchbow.alignment.played_notes import frames_of
from torchbow.expression.notes.details import CLEAR
from torchbow.hearing.network import PITCHES
from torchbow.hearing.offline import PitchActivations, keys_of
from torchbow.music.notation import Mark
from torchbow.music.notes import Notes, Score

_ABSENT, _PRESENT, _BEGUN = 0.2, 0.6, 0.3  # probabilities: of the written pitch, and of another and its beginning
_FURTHEST, _FURTHEST_IN_COMPANY = 7, 2  # semitones. An octave is more often the ear's mistake than the player's
_FEWEST_FRAMES, _BEFORE, _AFTER = 8, 10, 10  # of a note that is judged; and around its onset, for the beginning
_TOGETHER = 0.15  # written seconds within which a note of another part may be what was heard
_OWN_PITCHES = Mark.TRILL | Mark.MORDENT | Mark.TURN | Mark.GRACE | Mark.HARMONIC | Mark.GLISSANDO


def played_pitches(
    activations: PitchActivations, score: Score, notes: Notes, confidence: Tensor, tuning: float
) -> Tensor:
    """The written pitch where it is clear, another where that is clear in its place, and NaN where neither is.

    Args:
        activations: What the ear heard.
        score: The written note of each of ``notes``.
        notes: At their played times.
        confidence: Of each one's written pitch.
        tuning: The recording's distance from the score in semitones, which the result leaves out.
    """
    shift = round(tuning - activations.tuning)
    sounding, starting = activations.sounding.cpu(), activations.starting.cpu()
    starts, stops = frames_of(notes, len(sounding))
    keys = keys_of(notes.pitches + shift)
    judged = (confidence < CLEAR) & (stops - starts >= _FEWEST_FRAMES)
    if score.is_notated and score.notation:
        judged &= score.notation.marks & _OWN_PITCHES == 0

    played = notes.pitches.double().where(confidence >= CLEAR, math.nan)
    for row in judged.nonzero()[:, 0].tolist():
        start, stop = int(starts[row]), int(stops[row])
        held = sounding[start:stop].sigmoid().mean(0)
        begun = starting[max(start - _BEFORE, 0) : start + _AFTER].amax(0).sigmoid()
        candidates = (held > _PRESENT) & (begun > _BEGUN)
        beside = (starts < stop) & (stops > start)
        company = torch.cat([keys[beside], keys_of(_others_under(score, row) + shift)])
        candidates[company] = False
        steps = torch.arange(PITCHES) - keys[row]
        is_alone = len(company) == 1 and int((held > _PRESENT).sum()) == 1
        candidates &= steps.abs() <= (_FURTHEST if is_alone else _FURTHEST_IN_COMPANY)
        if held[keys[row]] < _ABSENT and int(candidates.sum()) == 1:
            played[row] = notes.pitches[row] + steps[candidates][0]
    return played


def _others_under(score: Score, row: int) -> Tensor:
    """The pitches that the other parts have around one written note."""
    onset, offset = score.notes.onsets[row] - _TOGETHER, score.notes.offsets[row] + _TOGETHER
    parts = (other.notes for other in score.others)
    found = [notes.pitches[(notes.onsets < offset) & (notes.offsets > onset)] for notes in parts]
    return torch.cat([score.notes.pitches[:0], *found])
