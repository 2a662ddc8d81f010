"""What a player does again and again, which matters more than any one note."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from statistics import median, stdev
from typing import NamedTuple

from scipy.special import stdtrit

from torchbow.report.lesson.facts import Lesson, NoteFacts

_FEWEST_NOTES, _SURE = 4, 0.995  # and the quantile of Student's t that their bias must pass
_LEAST_CENTS, _LEAST_SLIP = 10.0, 0.02  # that a listener would notice as a habit; the latter in seconds
_MOST_BARS = 6  # that are named


class Finding(NamedTuple):
    """A sentence, and the notes that it is about."""

    text: str
    notes: list[NoteFacts]


def _without_octave(name: str) -> str:
    return name.rstrip("-0123456789")


def wrong_notes(lesson: Lesson) -> list[Finding]:
    """Such as "F♮ for F♯ in bars 3 and 7", the commonest first."""
    mistakes = defaultdict(list)
    for note in lesson.notes:
        if note.wrong:
            played, written = _without_octave(note.played_name), _without_octave(note.name)
            if played[0] == written[0]:
                played, written = (name + "♮" * (len(name) == 1) for name in (played, written))
            mistakes[f"{played} for {written}"].append(note)
    found = [Finding(f"{mistake} in {_bars(lesson, notes)}", notes) for mistake, notes in mistakes.items()]
    return sorted(found, key=lambda finding: -len(finding.notes))


def _bars(lesson: Lesson, notes: list[NoteFacts]) -> str:
    numbers = list(dict.fromkeys(str(lesson.bars[note.bar].number) for note in notes))
    if len(numbers) > _MOST_BARS:
        numbers[_MOST_BARS - 1 :] = [f"{len(numbers) - _MOST_BARS + 1} more"]
    return f"bar {numbers[0]}" if len(numbers) == 1 else f"bars {', '.join(numbers[:-1])} and {numbers[-1]}"


def habits(lesson: Lesson) -> list[Finding]:
    """Note names that are always high or low, and beats of the bar that always come early or late."""
    tuning = _biases(lesson.notes, lambda note: _without_octave(note.name), lambda note: note.cents, _LEAST_CENTS)
    chords = list({note.onset: note for note in lesson.notes if note.played}.values())
    timing = _biases(chords, lambda note: f"{note.beat_in_bar:.3g}", lambda note: note.slip, _LEAST_SLIP)
    found = [
        Finding(f"Your {name}s are {abs(cents):.0f} cents {'high' if cents > 0 else 'low'}", notes)
        for cents, name, notes in sorted(tuning, key=lambda bias: -abs(bias[0]))
    ]
    return found + [
        Finding(f"Notes on beat {beat} come {1000 * abs(slip):.0f} ms {'late' if slip > 0 else 'early'}", notes)
        for slip, beat, notes in sorted(timing, key=lambda bias: -abs(bias[0]))
    ]


def _biases(
    notes: list[NoteFacts], group_of: Callable[[NoteFacts], str], value_of: Callable[[NoteFacts], float], least: float
) -> Iterator[tuple[float, str, list[NoteFacts]]]:
    """The median, the name and the notes of each group whose values lie clearly to one side of zero."""
    groups = defaultdict(list)
    for note in notes:
        if not math.isnan(value_of(note)):
            groups[group_of(note)].append(note)
    for name, members in groups.items():
        values = list(map(value_of, members))
        if len(values) >= _FEWEST_NOTES:
            standard_error = stdev(values) / math.sqrt(len(values))
            if abs(median(values)) > max(least, stdtrit(len(values) - 1, _SURE) * standard_error):
                yield median(values), name, members
