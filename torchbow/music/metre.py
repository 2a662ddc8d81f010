"""Bars and spelling for scores that come without print, from their time and key signatures."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch

from torchbow.music.notation import Bar, Notation, letters_in_key, likely_key
from torchbow.music.notes import Score

MOST_BARS = 200_000
_EARLY = 1e-6  # beats by which rounding may put a note before its bar line


def barred(
    scores: list[Score], metres: Mapping[float, tuple[int, int]] | None = None, keys: Mapping[float, int] | None = None
) -> list[Score]:
    """The parts of one piece with ``bars`` and ``notation``. Signatures are given by their beat; the default is 4/4."""
    end = max((float(score.end_beats.max()) for score in scores if len(score)), default=0.0)
    bars, units = _bars({0.0: (4, 4), **(metres or {})}, end)
    lines = torch.tensor([bar.beat for bar in bars], dtype=torch.float64)
    parts, first = [], 0
    for score in scores:
        index = (torch.searchsorted(lines, score.beats + _EARLY) - 1).clamp(min=0)
        zeros = torch.zeros_like(index)
        notation = Notation(
            bars=index,
            bar_numbers=index + 1,
            beats_in_bar=1 + (score.beats - lines[index]) / torch.tensor(units)[index],
            printed=first + torch.arange(len(score)),
            times=zeros + 1,
            letters=letters_in_key(score.notes.pitches, _fifths(score, keys or {})),
            marks=zeros,
            slurs=zeros - 1,
        )
        parts.append(replace(score, notation=notation, bars=bars))
        first += len(score)
    return parts


def notated(score: Score) -> Score:
    """A score that was built from bare notes counts as 4/4."""
    return score if score.is_notated else barred([score])[0]


def _bars(metres: dict[float, tuple[int, int]], end: float) -> tuple[tuple[Bar, ...], list[float]]:
    """The bars up to ``end``, and the quarter notes in each one's beat. A new signature begins a bar."""
    bars: list[Bar] = []
    units: list[float] = []
    changes = sorted(beat for beat in metres if beat <= end)
    for start, stop in zip(changes, [*changes[1:], math.inf]):
        upper, lower = metres[start]
        length = 4 * upper / lower
        count = max(math.ceil((min(stop, end) - start - _EARLY) / length), 1)
        if len(bars) + count > MOST_BARS:
            raise ValueError(f"is over the limit of {MOST_BARS:,} bars; export a part of it")
        for k in range(count):
            bars.append(Bar(len(bars) + 1, len(bars), start + k * length, min(start + (k + 1) * length, stop)))
        units += [4 / lower] * count
    return tuple(bars), units


def _fifths(score: Score, keys: Mapping[float, int]) -> torch.Tensor | int:
    if not any(keys.values()):  # sequencers write C major whatever the music
        return likely_key(score.notes.pitches)
    beats, fifths = torch.tensor(sorted(keys.items()), dtype=torch.float64).T.contiguous()
    return fifths.long()[(torch.searchsorted(beats, score.beats + _EARLY) - 1).clamp(min=0)]
