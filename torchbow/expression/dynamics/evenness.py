"""How even the strokes are: a skilled player's like notes have like shapes (Koizumi 2013, sections 5.4.2 and 7.4)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.tensors import rows_between
from torchbow.alignment.played_notes import frames_of
from torchbow.music.metre import notated
from torchbow.music.notation import Mark
from torchbow.music.notes import Notes, Score, top_line

_POINTS = torch.linspace(0.1, 0.9, 9)  # of a note's length, at which its shape is read
_PEERS, _FEWEST_PEERS = 12, 3  # strokes to either side among which the like ones are sought, and the least of those
_LIKE_LENGTHS = 1.35  # the greatest ratio between their lengths
_FEWEST_ALIKE = 4  # strokes on one pitch or one beat of the bar, from which what they share may be regular
_SIGNIFICANT = 3.0  # standard errors
_STRESSED = Mark.ACCENT | Mark.MARCATO | Mark.TENUTO | Mark.FERMATA | Mark.GRACE


class Evenness(NamedTuple):
    """In dB, each ``(notes,)``. The notes of a chord share their values, which are NaN without like notes nearby.

    Attributes:
        unevenness: The RMS distance of the note's articulation from that of its like neighbours.
        level_slips: How much louder it is than they are, the dynamics aside.
    """

    unevenness: Tensor
    level_slips: Tensor


def stroke_evenness(notes: Notes, articulation: Tensor, score: Score | None) -> Evenness:
    """Written accents are not judged, nor what all strokes on one pitch, or on one beat of the bar, have in common."""
    rows = notes.onsets.isfinite().nonzero()[:, 0]
    rows = rows[notes.onsets[rows].argsort(stable=True)]
    unevenness, slips = torch.full((2, len(notes)), math.nan)
    if len(rows) <= _FEWEST_PEERS or len(articulation) < 2:
        return Evenness(unevenness, slips)
    tops = rows[top_line(notes[rows])]
    starts, stops = frames_of(notes[tops], len(articulation))
    lengths = stops.minimum(torch.cat([starts[1:], stops[-1:]])) - starts
    shapes = rows_between(articulation[:, None], starts[:, None] + lengths[:, None] * _POINTS)[..., 0]

    groups = [notes.pitches[tops]]
    if score is not None and (notation := notated(score).notation):
        lengths = (score.end_beats - score.beats)[tops]
        shapes[notation.marks[tops] & _STRESSED != 0] = math.nan
        groups.append(notation.beats_in_bar[tops])
    differences = shapes - _usual_shapes(shapes, lengths)
    for group in groups:
        differences -= _shared_within(differences.mean(1), group)[:, None]

    strokes = torch.searchsorted(notes.onsets[tops].contiguous(), notes.onsets[rows] - 0.02).clamp(max=len(tops) - 1)
    unevenness[rows] = differences.square().mean(1).sqrt()[strokes]
    slips[rows] = differences.mean(1)[strokes]
    return Evenness(unevenness, slips)


def _usual_shapes(shapes: Tensor, lengths: Tensor) -> Tensor:
    """The median shape of each stroke's neighbours that are about as long."""
    steps = torch.arange(-_PEERS, _PEERS + 1)
    peers = torch.arange(len(shapes))[:, None] + steps[steps != 0]
    exists = (peers >= 0) & (peers < len(shapes))
    peers = peers.clamp(0, len(shapes) - 1)
    alike = exists & ((lengths[peers] / lengths[:, None]).log().abs() < math.log(_LIKE_LENGTHS))
    usual = shapes[peers].where(alike[..., None], math.nan).nanquantile(0.5, 1)
    return usual.where(alike.sum(1, keepdim=True) >= _FEWEST_PEERS, math.nan)


def _shared_within(values: Tensor, groups: Tensor) -> Tensor:
    """Each group's mean, where that is more than chance; otherwise zero."""
    shared = torch.zeros_like(values)
    for group in groups.unique():
        own = values[(groups == group) & values.isfinite()]
        if len(own) >= _FEWEST_ALIKE and own.mean().abs() > _SIGNIFICANT * own.std() / math.sqrt(len(own)):
            shared[groups == group] = own.mean()
    return shared
