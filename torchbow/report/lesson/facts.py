"""A performance note by note and bar by bar, as a teacher would speak of it."""

import math
from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.expression.analysis import Performance
from torchbow.expression.notes.temperaments import Temperament, intonation_errors
from torchbow.music.metre import notated
from torchbow.music.notation import Bar, Dynamic, letters_in_key, likely_key, note_name
from torchbow.music.notes import Score

OUT_OF_TUNE, LARGE_SLIP = 15.0, 0.04  # cents, seconds

_PASSAGES, _PASSAGE_BARS, _LEAST_TROUBLE = 3, 2, 0.4
_WORST = 3.0  # the most trouble that one note counts for


class NoteFacts(NamedTuple):
    """``bar`` indexes the score's bars. ``missed`` is a note left out of a bar that was played.

    ``played_name`` is of the pitch that was heard, and empty where that is doubtful.
    """

    row: int
    name: str
    printed: int
    bar: int
    beat: float
    beat_in_bar: float
    attempt: int
    onset: float
    offset: float
    cents: float
    slip: float
    level: float
    played_name: str
    missed: bool

    @property
    def played(self) -> bool:
        return not math.isnan(self.onset)

    @property
    def wrong(self) -> bool:
        return self.played_name not in ("", self.name)

    @property
    def trouble(self) -> float:
        """Zero for a note that is there, in tune and in time; and for one that is doubtful."""
        if not self.played:
            return float(self.missed)
        excesses = (abs(self.cents) / OUT_OF_TUNE, abs(self.slip) / LARGE_SLIP)
        return min(sum(x for x in excesses if x > 1) + _WORST * self.wrong, _WORST)


@dataclass(frozen=True)
class Lesson:
    """The notes of a performance that has a score, in the order of its rows."""

    notes: list[NoteFacts]
    bars: tuple[Bar, ...]
    dynamics: tuple[Dynamic, ...]

    def label(self, first: int, last: int | None = None) -> str:
        """Such as "Bars 5–6, 2nd time"."""
        start, end = self.bars[first], self.bars[first if last is None else last]
        text = f"Bar {start.number}" if start.number == end.number else f"Bars {start.number}–{end.number}"
        text += f", movement {start.movement}" * (self.bars[0].movement != self.bars[-1].movement)
        return text + {1: "", 2: ", 2nd time", 3: ", 3rd time"}.get(start.time, f", {start.time}th time")

    def by_bar(self) -> dict[int, list[NoteFacts]]:
        bars = defaultdict(list)
        for note in self.notes:
            if note.played or note.missed:
                bars[note.bar].append(note)
        return dict(sorted(bars.items()))


def note_names(played: Performance) -> list[str]:
    notes = played.notes
    return (played.score or Score(notes, notes.onsets, notes.offsets)).note_names()


def played_names(played: Performance) -> list[str]:
    """Of the pitches that were heard; empty where doubtful. A semitone's slip keeps its letter if it plainly can."""
    assert played.played_pitches is not None
    written, heard = played.notes.pitches, played.played_pitches.nan_to_num().long()
    in_key = map(note_name, heard.tolist(), letters_in_key(heard, likely_key(written)).tolist())
    names = []
    for name, other, step in zip(note_names(played), in_key, (played.played_pitches - written).tolist()):
        if (step, name[1]) in ((-1, "♯"), (1, "♭")):
            other = name[0] + name[2:]
        names.append("" if math.isnan(step) else other if step else name)
    return names


def _missed(played: Performance, score: Score, bars: Tensor) -> Tensor:
    """Notes left out between the first and the last that were played. One string of a chord is too easily unheard."""
    found = played.notes.onsets.isfinite()
    within = (found.cumsum(0) > 0) & (found.flip(0).cumsum(0).flip(0) > 0)
    mostly_played = 2 * bars.bincount(found.float()) >= bars.bincount()
    return within & mostly_played[bars] & ~torch.isin(score.beats, score.beats[found])


def note_slips(played: Performance) -> list[float]:
    slips = dict(zip(played.tempo.onsets.tolist(), played.tempo.curve.slips.tolist())) if played.tempo else {}
    return [slips.get(onset, math.nan) for onset in played.notes.onsets.tolist()]


def lesson_of(played: Performance, score: Score, temperament: Temperament = "equal") -> Lesson:
    score = notated(score)
    notes, details = played.notes, played.details
    written = score.notation
    assert written
    attempts = 0 * written.bars if played.attempts is None else played.attempts
    tensors = {
        "printed": written.printed,
        "bar": written.bars,
        "beat": score.beats,
        "beat_in_bar": written.beats_in_bar,
        "attempt": attempts,
        "onset": notes.onsets,
        "offset": notes.offsets,
        "cents": intonation_errors(played, temperament),
        "level": details.level,
        "missed": _missed(played, score, written.bars),
    }
    columns = {name: values.tolist() for name, values in tensors.items()}
    columns |= {"row": list(range(len(notes))), "name": note_names(played), "slip": note_slips(played)}
    columns["played_name"] = played_names(played)
    facts = map(NoteFacts, *(columns[name] for name in NoteFacts._fields))
    return Lesson(list(facts), score.bars, score.dynamics)


def typical(values: list[float]) -> float:
    known = [value for value in values if not math.isnan(value)]
    return median(known) if known else math.nan


def hardest_passages(lesson: Lesson) -> list[list[NoteFacts]]:
    """The few stretches of bars with the most trouble for their length, each as it was last played."""
    bars = {bar: last_attempt(notes) for bar, notes in lesson.by_bar().items()}
    troubled = {bar: notes for bar, notes in bars.items() if any(note.trouble for note in notes)}
    stretches = [[note for k in range(_PASSAGE_BARS) for note in troubled.get(bar + k, [])] for bar in troubled]

    def trouble(notes: list[NoteFacts]) -> float:
        return sum(note.trouble for note in notes) / math.sqrt(len(notes))

    chosen: list[list[NoteFacts]] = []
    taken: set[int] = set()
    for notes in sorted(stretches, key=trouble, reverse=True):
        printed = {lesson.bars[note.bar].printed for note in notes}
        if len(chosen) < _PASSAGES and trouble(notes) > _LEAST_TROUBLE and taken.isdisjoint(printed):
            chosen.append(notes)
            taken |= printed
    return chosen


def _attempts(notes: list[NoteFacts]) -> dict[int, list[NoteFacts]]:
    """The attempts at a bar that cover half as much of it as the fullest."""
    found = {attempt: list(group) for attempt, group in groupby(notes, lambda note: note.attempt)}
    most = max(map(len, found.values()))
    return {attempt: group for attempt, group in found.items() if 2 * len(group) >= most}


def last_attempt(notes: list[NoteFacts]) -> list[NoteFacts]:
    return [*_attempts(notes).values()][-1]


def repeated_passages(lesson: Lesson) -> list[list[list[NoteFacts]]]:
    """For each run of bars that the same attempts went through, the notes of each attempt."""
    bars = [_attempts(notes) for notes in lesson.by_bar().values()]
    runs = ((tries, list(run)) for tries, run in groupby(bars, tuple))
    return [[[note for bar in run for note in bar[k]] for k in tries] for tries, run in runs if len(tries) > 1]


def under_dynamics(lesson: Lesson) -> list[tuple[Dynamic, list[NoteFacts]]]:
    """Each written dynamic with the measured notes that it governs: up to its end, or else to the next mark."""
    notes = [note for bar in lesson.by_bar().values() for note in last_attempt(bar) if not math.isnan(note.level)]
    found = []
    lines = [bar.beat for bar in lesson.bars]
    for mark in lesson.dynamics:
        movement = lesson.bars[bisect_right(lines, mark.beat + 1e-6) - 1].movement
        following = next((later.beat for later in lesson.dynamics if later.beat > mark.beat), math.inf)
        end = mark.end_beat + 1e-6 if mark.end_beat > mark.beat else following
        under = [note for note in notes if mark.beat <= note.beat < end and lesson.bars[note.bar].movement == movement]
        if under:
            found.append((mark, under))
    return found
