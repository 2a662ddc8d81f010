"""Finding each note of a score in a MIDI performance."""

import torch
from torch import Tensor

from torchbow._internal.tensors import interpolate
from torchbow.alignment.played_notes import ScoreMismatch
from torchbow.music.notes import Notes, Score, chord_numbers
from torchbow.ops import diagonal_band, dtw

_TOGETHER, _RADIUS = 0.045, 600  # seconds within which played notes are one chord; chords that the path may stray
_WRITTEN_TOGETHER = 0.02
_LEAST_MATCH = 0.6
_UNLIKE = 1.1  # the cost of two chords without a common key; over 1, so that no step is free
_ALIKE = 0.3  # the cosine from which two chords set the clock
_NEAR = 0.3  # seconds from its expected time within which a note is taken
_BLOCK = 500  # chords at a time


def _chords(notes: Notes, within: float) -> tuple[Tensor, Tensor]:
    """Each chord's time and its keys as a row of unit length."""
    numbers = chord_numbers(notes.onsets, within)
    keys = torch.zeros(int(numbers[-1]) + 1, 128).index_put_((numbers, notes.pitches), torch.ones(()))
    return notes.onsets[torch.searchsorted(numbers, torch.arange(len(keys)))], torch.nn.functional.normalize(keys)


def played_part(played: Notes, score: Score) -> Score:
    """The stretch of a score that a performance covers, by time warping that may start and end anywhere."""
    written, ours = _chords(score.notes, _WRITTEN_TOGETHER)
    _, theirs = _chords(played, _TOGETHER)
    path = dtw(torch.nn.functional.pad(_UNLIKE - theirs @ ours.T, (0, 0, 1, 1))).alignment
    first, last = written[path[1:-1].any(0).nonzero()[[0, -1], 0]]
    return score[(score.notes.onsets >= first) & (score.notes.onsets <= last + _WRITTEN_TOGETHER)]


def match_notes(played: Notes, score: Score) -> Tensor:
    """For each note of the score, the index of its note in ``played`` (sorted by onset), or -1.

    Time warping over the chords gives a rough clock, on which each note then takes the nearest of its pitch.
    """
    written, ours = _chords(score.notes, _WRITTEN_TOGETHER)
    times, theirs = _chords(played, _TOGETHER)
    band = diagonal_band(len(written), len(times), _RADIUS)
    blocks = zip(ours.split(_BLOCK), band.split(_BLOCK))
    likeness = torch.cat([(rows @ theirs.T).gather(1, columns) for rows, columns in blocks])
    path = dtw(_UNLIKE - likeness, band=band).alignment
    best, column = (likeness * path).max(-1)
    clock = written[best > _ALIKE], times[band.gather(1, column[:, None])[:, 0]][best > _ALIKE]
    partners = torch.full((len(score),), -1)
    if len(clock[0]):
        expected = interpolate(score.notes.onsets, *clock)
        for pitch in score.notes.pitches.unique():
            wanted, offered = ((notes.pitches == pitch).nonzero()[:, 0] for notes in (score.notes, played))
            if len(offered):
                distances = (expected[wanted, None] - played.onsets[offered]).abs()
                gaps, nearest = distances.min(1)
                mutual = (distances.argmin(0)[nearest] == torch.arange(len(wanted))) & (gaps < _NEAR)
                partners[wanted[mutual]] = offered[nearest[mutual]]
    if (share := float((partners >= 0).float().mean())) < _LEAST_MATCH:
        raise ScoreMismatch(
            f"the score seems to be of another piece ({share:.0%} of it was played); check it and its part"
        )
    return partners
