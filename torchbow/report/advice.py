"""The page's sections that speak in bars: what to practise, what was repeated, and the dynamics."""

import math
from collections.abc import Iterable, Iterator
from html import escape

from torchbow.report.lesson import (
    LARGE_SLIP,
    OUT_OF_TUNE,
    UNCLEAR,
    Lesson,
    NoteFacts,
    hardest_passages,
    repeated_passages,
    typical,
    under_dynamics,
)

_NAMED = 3  # notes that are named for one kind of fault
_AUDIBLE_DB = 1.5
_LOUDNESS = ("pppp", "ppp", "pp", "p", "mp", "mf", "f", "ff", "fff", "ffff")


def table(title: str, heads: Iterable[str], rows: Iterable[str]) -> str:
    """A section with a table, or nothing without rows."""
    head, body = "".join(f"<th>{head}</th>" for head in heads), "".join(rows)
    return body and f'<h2>{title}</h2><div class="scroll"><table><tr>{head}</tr>{body}</table></div>'


def audible(start: float, stop: float) -> str:
    """The attributes of an element that plays a stretch when clicked."""
    return "" if math.isnan(start) else f' tabindex="0" data-start="{start:.3f}" data-stop="{stop:.3f}"'


def _hearing(notes: list[NoteFacts]) -> str:
    last = [note for note in notes if note.played and note.attempt == notes[0].attempt]
    return audible(last[0].onset, max(note.offset for note in last)) if last else ""


def practice_list(lesson: Lesson) -> str:
    def item(notes: list[NoteFacts]) -> str:
        label = lesson.label(notes[0].bar, notes[-1].bar)
        return f"<li{_hearing(notes)}><b>{label}</b>{' '.join(_faults(lesson, notes))}</li>"

    items = "".join(map(item, hardest_passages(lesson)))
    nothing = "<p>No passage stands out: the notes are in tune and in time.</p>"
    return "<h2>Most worth practising</h2>" + (f'<ol class="passages">{items}</ol>' if items else nothing)


def _faults(lesson: Lesson, notes: list[NoteFacts]) -> Iterator[str]:
    def listed(title: str, faulty: list[tuple[NoteFacts, str]]) -> Iterator[str]:
        worst = sorted(sorted(faulty, key=lambda fault: -fault[0].trouble)[:_NAMED])
        named = (f"{n.name} (bar {lesson.bars[n.bar].number}, beat {int(n.beat_in_bar)}){how}" for n, how in worst)
        more = f"; and {len(faulty) - _NAMED} more" * (len(faulty) > _NAMED)
        if faulty:
            yield f"<span><i>{title}:</i> {'; '.join(named)}{more}.</span>"

    tuning = [n for n in notes if abs(n.cents) > OUT_OF_TUNE]
    timing = {n.onset: n for n in notes if abs(n.slip) > LARGE_SLIP}.values()
    yield from listed(
        "Tuning", [(n, f" {abs(n.cents):.0f} cents {'sharp' if n.cents > 0 else 'flat'}") for n in tuning]
    )
    yield from listed(
        "Timing", [(n, f" {1000 * abs(n.slip):.0f} ms {'late' if n.slip > 0 else 'early'}") for n in timing]
    )
    yield from listed("Unclear", [(n, "") for n in notes if n.played and n.confidence < UNCLEAR])
    yield from listed("Left out", [(n, "") for n in notes if n.missed])


def _figure(value: float, form: str) -> str:
    return f"<td>{'' if math.isnan(value) else form.format(value)}</td>"


def repeats_table(lesson: Lesson) -> str:
    def rows() -> Iterator[str]:
        for tries in repeated_passages(lesson):
            for number, notes in enumerate(tries, 1):
                first, last = notes[0], notes[-1]
                seconds = last.onset - first.onset
                bpm = 60 * (last.beat - first.beat) / seconds if seconds > 0 else math.nan
                label = lesson.label(first.bar, last.bar) if number == 1 else ""
                yield f"<tr{_hearing(notes)}><td>{label}</td><td>{number} of {len(tries)}</td>"
                yield _figure(bpm, "{:.0f}") + _figure(typical([abs(note.cents) for note in notes]), "±{:.0f}")
                yield _figure(1000 * typical([abs(note.slip) for note in notes]), "±{:.0f}")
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
