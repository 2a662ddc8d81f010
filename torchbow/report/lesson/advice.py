"""The page's sections that speak in bars: wrong notes, habits, what to practise, repeats and dynamics."""

import math
from collections.abc import Iterator
from html import escape

from torchbow.report.lesson.facts import (
    LARGE_SLIP,
    OUT_OF_TUNE,
    Lesson,
    NoteFacts,
    hardest_passages,
    repeated_passages,
    typical,
    under_dynamics,
)
from torchbow.report.lesson.patterns import Finding, habits, wrong_notes
from torchbow.report.markup import audible, cards, figure_cell, table

_NAMED = 3  # notes that are named for one kind of fault
_MOST_FINDINGS = 9
_AUDIBLE_DB = 1.5
_LOUDNESS = ("pppp", "ppp", "pp", "p", "mp", "mf", "f", "ff", "fff", "ffff")


def _hearing(notes: list[NoteFacts]) -> str:
    last = [note for note in notes if note.played and note.attempt == notes[0].attempt]
    return audible(last[0].onset, max(note.offset for note in last)) if last else ""


def advice(lesson: Lesson) -> str:
    """Wrong notes come first, then habits, and single notes last."""
    return _findings("Wrong notes", wrong_notes(lesson)) + _findings("Habits", habits(lesson)) + _practice_list(lesson)


def _findings(title: str, findings: list[Finding]) -> str:
    def item(finding: Finding) -> str:
        count = f"<span>On {len(finding.notes)} notes.</span>" * (len(finding.notes) > 1)
        return f"<li{_hearing(finding.notes[:1])}><b>{finding.text}</b>{count}</li>"

    rest = f"<li>And {len(findings) - _MOST_FINDINGS} more.</li>" * (len(findings) > _MOST_FINDINGS)
    return cards(title, [*map(item, findings[:_MOST_FINDINGS]), rest])


def _practice_list(lesson: Lesson) -> str:
    def item(notes: list[NoteFacts]) -> str:
        label = lesson.label(notes[0].bar, notes[-1].bar)
        return f"<li{_hearing(notes)}><b>{label}</b>{' '.join(_faults(lesson, notes))}</li>"

    title = "Most worth practising"
    return cards(title, map(item, hardest_passages(lesson))) or f"<h2>{title}</h2><p>No passage stands out.</p>"


def _faults(lesson: Lesson, notes: list[NoteFacts]) -> Iterator[str]:
    def listed(title: str, faulty: list[tuple[NoteFacts, str]]) -> Iterator[str]:
        worst = sorted(sorted(faulty, key=lambda fault: -fault[0].trouble)[:_NAMED])
        named = (f"{n.name} (bar {lesson.bars[n.bar].number}, beat {int(n.beat_in_bar)}){how}" for n, how in worst)
        more = f"; and {len(faulty) - _NAMED} more" * (len(faulty) > _NAMED)
        if faulty:
            yield f"<span><i>{title}:</i> {'; '.join(named)}{more}.</span>"

    tuning = [n for n in notes if abs(n.cents) > OUT_OF_TUNE]
    timing = {n.onset: n for n in notes if abs(n.slip) > LARGE_SLIP}.values()
    yield from listed("Wrong", [(n, f" was {n.played_name}") for n in notes if n.wrong])
    yield from listed(
        "Tuning", [(n, f" {abs(n.cents):.0f} cents {'sharp' if n.cents > 0 else 'flat'}") for n in tuning]
    )
    yield from listed(
        "Timing", [(n, f" {1000 * abs(n.slip):.0f} ms {'late' if n.slip > 0 else 'early'}") for n in timing]
    )
    yield from listed("Left out", [(n, "") for n in notes if n.missed])


def repeats_table(lesson: Lesson) -> str:
    def rows() -> Iterator[str]:
        for tries in repeated_passages(lesson):
            for number, notes in enumerate(tries, 1):
                first, last = notes[0], notes[-1]
                seconds = last.onset - first.onset
                bpm = 60 * (last.beat - first.beat) / seconds if seconds > 0 else math.nan
                label = lesson.label(first.bar, last.bar) if number == 1 else ""
                yield f"<tr{_hearing(notes)}><td>{label}</td><td>{number} of {len(tries)}</td>"
                yield figure_cell(bpm, "{:.0f}") + figure_cell(typical([abs(note.cents) for note in notes]), "±{:.0f}")
                yield figure_cell(1000 * typical([abs(note.slip) for note in notes]), "±{:.0f}")
                yield f"<td>{sum(note.trouble > 0 for note in notes)} of {len(notes)}</td></tr>"

    heads = "Passage", "Try", "Tempo, bpm", "Intonation, cents", "Timing, ms", "Notes with a fault"
    return table("Bars that were repeated", heads, rows())


def dynamics_table(lesson: Lesson) -> str:
    """Levels are against the performance's own middle, since a recording has no absolute loudness."""

    def rows() -> Iterator[str]:
        middle, before = typical([note.level for note in lesson.notes]), None
        for mark, notes in under_dynamics(lesson):
            levels, remark = [note.level - middle for note in notes], ""
            shown, third = f"{typical(levels):+z.0f} dB", max(len(levels) // 3, 1)
            if mark.end_beat > mark.beat and len(levels) > 1:
                start, end = typical(levels[:third]), typical(levels[-third:])
                shown, before = f"{start:+z.0f} to {end:+z.0f} dB", None
                remark = _verdict(end - start, 1 if mark.text == "crescendo" else -1)
            elif mark.text in _LOUDNESS:
                now = _LOUDNESS.index(mark.text), typical(levels)
                remark = _verdict(now[1] - before[1], now[0] - before[0]) if before else ""
                before = now
            meter = f'<meter min="-15" max="15" value="{typical(levels):.1f}"></meter>'
            yield f"<tr{_hearing(notes)}><td>{lesson.label(notes[0].bar)}</td><td><i>{escape(mark.text)}</i></td>"
            yield f"<td>{shown} {meter}</td><td>{remark}</td></tr>"

    return table("Dynamics, written and played", ("Where", "Written", "Played", ""), rows())


def _verdict(change_db: float, direction: int) -> str:
    if not direction:
        return ""
    if abs(change_db) < _AUDIBLE_DB:
        return "hardly any change"
    return "as written" if change_db * direction > 0 else f"{'louder' if change_db > 0 else 'softer'} instead"
