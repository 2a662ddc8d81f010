"""Which of a bow's two strings plays each note, and which notes can only be open strings."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbow.music.notes import Notes, chord_numbers

Row = tuple[float, float, int, int]  # onset, offset, string, and the index of the note

_LEGATO = 0.06  # seconds by which the notes of one string may overlap
_SHORTEST_CHORD = 0.1  # seconds that the bow needs to cross the strings
_BREAK, _MOST_BREAK = 0.13, 0.45  # seconds on the lower strings of a chord, and their greatest share of it


def on_two_strings(notes: Notes, *, broken: bool = True) -> list[Row]:
    """A note that finds no string free cuts short the one that would end first. Where both are free, the top is first.

    A chord of three or four is ``broken`` from below, on the beat, two strings at a time. Otherwise its top two stay.
    """
    placed: list[Row] = []
    last: list[tuple[float, float, int]] = [(-1.0, -1.0, 0)] * 2  # onset, offset and pitch on each string
    pitches = notes.pitches.tolist()
    for pair in _pairs(notes, broken):
        onset = pair[0][0]
        free = [k for k, (start, end, _) in enumerate(last) if end <= onset + min(_LEGATO, (end - start) / 2)]
        strings = [0, 1] if len(pair) == 2 or len(free) == 2 else free or [int(last[1][1] <= last[0][1])]
        for (start, end, note), string in zip(pair, strings):
            placed.append((start, end, string, note))
            last[string] = start, end, pitches[note]
    return placed


def _pairs(notes: Notes, broken: bool) -> list[list[tuple[float, float, int]]]:
    """The onset, offset and index of one or two notes that begin together, the higher first, in order of time."""
    rows, pairs = notes.rows(), []
    chords = _chords(notes)
    for chord, following in zip(chords, [*chords[1:], []]):
        if len(chord) > 2:
            chord = list({rows[k][2]: k for k in sorted(chord, key=lambda k: (rows[k][2], rows[k][1]))}.values())
        lower = [chord[max(stop - 2, 0) : stop] for stop in range(len(chord) - 2, 0, -2)][::-1] if broken else []
        onset = min(rows[k][0] for k in chord)
        end = max(min(rows[k][1] for k in chord[-2:]), onset + _SHORTEST_CHORD)
        end = min([end, *(rows[k][0] for k in following)])
        step = min(_BREAK, _MOST_BREAK * (end - onset) / max(len(lower), 1))
        if len(chord) == 3 and broken:  # the middle string sounds throughout
            low, middle, top = chord
            pairs.append([(onset, onset + step, low), (onset, max(rows[middle][1], onset + 2 * step), middle)])
            pairs.append([(onset + step, rows[top][1], top)])
            continue
        for place, pair in enumerate(lower):
            pairs.append([(onset + place * step, onset + (place + 1) * step, k) for k in pair[::-1]])
        pairs.append([(rows[k][0] + len(lower) * step, rows[k][1], k) for k in chord[-2:][::-1]])
    return pairs


def _chords(notes: Notes) -> list[list[int]]:
    """The notes that begin together, from the lowest up."""
    order = notes.order()
    groups = order.split(chord_numbers(notes.onsets[order]).bincount().tolist())
    pitches = notes.pitches.tolist()
    return [sorted(group.tolist(), key=pitches.__getitem__) for group in groups]


def must_be_open(notes: Notes, open_strings: Sequence[int]) -> Tensor:
    """True for a note at an open string's pitch for which the notes under it leave no lower string."""
    found = torch.zeros(len(notes), dtype=torch.bool)
    for k in torch.isin(notes.pitches, torch.tensor(open_strings, dtype=torch.long)).nonzero()[:, 0].tolist():
        middle = (notes.onsets[k] + notes.offsets[k]) / 2
        together = (notes.onsets <= middle) & (notes.offsets > middle) | (notes.onsets == notes.onsets[k])
        below = notes.pitches[together & (notes.pitches < notes.pitches[k])].unique()
        found[k] = len(below) >= list(open_strings).index(int(notes.pitches[k]))
    return found
