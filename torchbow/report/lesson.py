"""A performance note by note and bar by bar, as a teacher would speak of it."""

import math
from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby
from statistics import median
from typing import NamedTuple

from torchbow.expression.analysis import Performance
from torchbow.music.metre import notated
from torchbow.music.notation import Bar, Dynamic
from torchbow.music.notes import Score

OUT_OF_TUNE, LARGE_SLIP, UNCLEAR = 15.0, 0.04, 0.3  # cents, seconds, confidence

_PASSAGES, _PASSAGE_BARS, _LEAST_TROUBLE = 3, 2, 0.4
_WORST = 3.0  # the most trouble that one note counts for


class NoteFacts(NamedTuple):
    """``bar`` indexes the score's bars. ``missed`` is a note left out of a bar that was played."""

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
    confidence: float
    missed: bool

    @property
    def played(self) -> bool:
        return not math.isnan(self.onset)

    @property
    def trouble(self) -> float:
        """Zero for a note that is there, in tune and in time."""
        if not self.played:
            return float(self.missed)
        excesses = (abs(self.cents) / OUT_OF_TUNE, abs(self.slip) / LARGE_SLIP)
        return min(sum(x for x in excesses if x > 1) + (self.confidence < UNCLEAR), _WORST)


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


def note_slips(played: Performance) -> list[float]:
    slips = dict(zip(played.tempo.onsets.tolist(), played.tempo.curve.slips.tolist())) if played.tempo else {}
    return [slips.get(onset, math.nan) for onset in played.notes.onsets.tolist()]


def lesson_of(played: Performance, score: Score) -> Lesson:
    score = notated(score)
    notes, details = played.notes, played.details
    written = score.notation
    assert written
    attempts = 0 * written.bars if played.attempts is None else played.attempts
    counts = written.bars.bincount()
    mostly_played = 2 * written.bars.bincount(notes.onsets.isfinite().float()) >= counts
    tensors = {
        "printed": written.printed,
        "bar": written.bars,
        "beat": score.beats,
        "beat_in_bar": written.beats_in_bar,
        "attempt": attempts,
        "onset": notes.onsets,
        "offset": notes.offsets,
        "cents": details.intonation,
        "level": details.level,
        "confidence": details.confidence,
        "missed": notes.onsets.isnan() & mostly_played[written.bars],
    }
    columns = {name: values.tolist() for name, values in tensors.items()}
    columns |= {"row": list(range(len(notes))), "name": note_names(played), "slip": note_slips(played)}
    facts = map(NoteFacts, *(columns[name] for name in NoteFacts._fields))
    return Lesson(list(facts), score.bars, score.dynamics)


def typical(values: list[float]) -> float:
    known = [value for value in values if not math.isnan(value)]
    return median(known) if known else math.nan


def hardest_passages(lesson: Lesson) -> list[list[NoteFacts]]:
    """The few stretches of bars with the most trouble for their length, each as it was last played."""
    bars = {bar: _last_attempt(notes) for bar, notes in lesson.by_bar().items()}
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


def _last_attempt(notes: list[NoteFacts]) -> list[NoteFacts]:
    return [*_attempts(notes).values()][-1]


def repeated_passages(lesson: Lesson) -> list[list[list[NoteFacts]]]:
    """For each run of bars that the same attempts went through, the notes of each attempt."""
    bars = [_attempts(notes) for notes in lesson.by_bar().values()]
    runs = ((tries, list(run)) for tries, run in groupby(bars, tuple))
    return [[[note for bar in run for note in bar[k]] for k in tries] for tries, run in runs if len(tries) > 1]


def under_dynamics(lesson: Lesson) -> list[tuple[Dynamic, list[NoteFacts]]]:
    """Each written dynamic with the measured notes that it governs: up to its end, or else to the next mark."""
    notes = [note for bar in lesson.by_bar().values() for note in _last_attempt(bar) if not math.isnan(note.level)]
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
