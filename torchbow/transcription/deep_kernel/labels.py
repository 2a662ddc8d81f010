"""What is known of a take of a known piece, from its MIDI or from its score alone."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.tensors import interpolate
from torchbow.alignment.symbolic import match_notes, played_part
from torchbow.music.notes import Notes, Score
from torchbow.music.rolls import KEYS, LOWEST_KEY, Rolls, piano_rolls
from torchbow.transcription.metrics import matched

_SAME_CLOCK = 0.6  # of the transcribed notes, which MIDI on the recording's clock must have within 50 ms
_FURTHEST = 30.0  # seconds between the starts of the two recorders
_SEARCH, _FAINTEST = 0.08, 0.03  # seconds around its expected time in which a missed note's onset must reach this
_FEW_VELOCITIES = 8  # no player has so few
_VAGUE = 0.2  # seconds that a note which was not found may be off
_AGREEING = 0.04  # seconds within which the gaps of one offset lie


class Labels(NamedTuple):
    """The rolls, and how far each cell of them is known."""

    rolls: Rolls
    known: Rolls


def labels_for(heard: Rolls, found: Notes, given: Notes | Score, hop: float) -> Labels:
    """``found`` is the transcription of ``heard``. Notes that keep the recording's time are a performance."""
    notes = given if isinstance(given, Notes) else given.notes
    if not len(found) or not len(notes):
        raise ValueError("need a piano recording with notes, and its notes; check both")
    lag = _lag(found, notes)
    moved = replace(notes, onsets=notes.onsets + lag, offsets=notes.offsets + lag)
    if (matched(found, moved) >= 0).float().mean() < _SAME_CLOCK:
        return _from_score(heard, found, Score.from_notes(notes), hop)
    rolls = piano_rolls(moved, len(heard.frame), hop)
    everywhere = torch.ones_like(rolls.frame)
    return Labels(
        rolls, Rolls(everywhere, everywhere, rolls.onset * (len(notes.velocities.unique()) > _FEW_VELOCITIES))
    )


def _lag(found: Notes, notes: Notes) -> float:
    """The commonest time from a given note to a found one of its pitch."""
    gaps = []
    for pitch in found.pitches.unique():
        gaps.append((found.onsets[found.pitches == pitch, None] - notes.onsets[notes.pitches == pitch]).flatten())
    near = torch.cat(gaps)
    near = near[near.abs() < _FURTHEST].sort().values
    if not len(near):
        return 0.0
    ends = torch.searchsorted(near, near + _AGREEING)
    first = int((ends - torch.arange(len(near))).argmax())
    return float(near[first : ends[first]].median())


def _from_score(heard: Rolls, found: Notes, score: Score, hop: float) -> Labels:
    """A score says which keys are struck, but neither how hard, nor for how long they sound."""
    score = played_part(found, score)
    partners = match_notes(found, score)
    written = score.notes
    frames = len(heard.frame)
    paired = partners >= 0
    clock = written.onsets[paired], found.onsets[partners[paired]]
    expected = interpolate(written.onsets, *clock)

    reach = round(_SEARCH / hop)
    near = ((expected / hop).round().long()[:, None] + torch.arange(-reach, reach + 1)).clamp(0, frames - 1)
    height, best = heard.onset[near, _keys(written)[:, None]].max(-1)
    onsets = found.onsets[partners].where(paired, near.gather(1, best[:, None])[:, 0].double() * hop)
    sure = paired | (height > _FAINTEST)

    def roll(starts: Tensor, stops: Tensor, which: Tensor) -> Rolls:
        return piano_rolls(replace(written, onsets=starts, offsets=stops)[which], frames, hop)

    rolls = roll(onsets, onsets, sure)
    maybe_struck = roll(onsets - _VAGUE, onsets + _VAGUE, ~sure).frame
    times = hop * torch.arange(frames)[:, None]
    inside = (times > onsets.min() - _VAGUE) & (times < onsets.max() + _VAGUE)
    nowhere = torch.zeros_like(rolls.onset)
    return Labels(rolls, Rolls(nowhere, (1 - maybe_struck) * inside, nowhere))


def _keys(notes: Notes) -> Tensor:
    return (notes.pitches - LOWEST_KEY).clamp(0, KEYS - 1)
