"""One self-contained page about a performance, for a player and a teacher."""

import math
from collections.abc import Iterator
from html import escape
from itertools import chain
from pathlib import Path

import torch
from torch import Tensor

from torchbow.expression.analysis import Performance
from torchbow.expression.notes.temperaments import Temperament, intonation_errors
from torchbow.io.text import write_table
from torchbow.report.engraving import engraved
from torchbow.report.exports import write_labels, write_midi
from torchbow.report.lesson.advice import advice, dynamics_table, repeats_table
from torchbow.report.lesson.facts import (
    LARGE_SLIP,
    OUT_OF_TUNE,
    Lesson,
    lesson_of,
    note_names,
    note_slips,
    played_names,
)
from torchbow.report.markup import asset, audible, audio_player, table, write_page
from torchbow.report.systems import systems
from torchbow.report.tables import performance_tables

_FURTHEST_TUNING = 1.5  # semitones; further off, the part is transposed
_HELP = """<h2>The performance</h2><p class="help">Click a note to hear it. Each bar shows its
<i class="key attack"></i>attack, <i class="key sustain"></i>sustain and <i class="key release"></i>release, and the
black line on each is its pitch as played. <b>Dynamics</b> (blue, over the grey loudness) are the rise and fall of the
phrase; <b>articulation</b> is the shape that each stroke adds. <b>Tempo</b> is the pace that the player seems to
intend, and a <b>slip</b> is one note's distance from it.</p>"""
_HEADS = (
    "#",
    "Note",
    "Starts, s",
    "Lasts, s",
    "Attack, ms",
    "Release, ms",
    "Level, dB",
    "Intonation, cents",
    "Vibrato",
    "Slip, ms",
)
_AGAINST = {"pythagorean": "Pythagorean tuning", "just": "just intonation", "own": "your own tuning"}
_EXTREMES = 0.02, 0.98  # quantiles of the dynamics and the tempo


def write_report(
    folder: Path,
    title: str,
    played: Performance,
    audio: Tensor,
    sample_rate: int,
    notice: str = "",
    printed: Path | None = None,
    temperament: Temperament = "equal",
) -> None:
    """Write the tables, MIDI, labels and report.html. ``printed`` is the score's file, if it is MusicXML."""
    for name, columns in performance_tables(played, temperament).items():
        write_table(folder / name, columns)
    write_midi(folder / "analysis.mid", played)
    write_labels(folder / "analysis.labels.txt", played)
    notice = notice or ("" if len(played.times) else "No notes were found in this recording.")
    notices = [f'<p class="notice">{escape(notice)}</p>'] * bool(notice)
    sections = _sections(played, audio, sample_rate, printed, temperament) if len(played.times) else ()
    write_page(folder / "report.html", title, audio_player(audio, sample_rate), chain(notices, sections))


def _sections(
    played: Performance, audio: Tensor, sample_rate: int, printed: Path | None, temperament: Temperament
) -> Iterator[str]:
    lesson = lesson_of(played, played.score, temperament) if played.score else None
    score = engraved(printed, lesson, {note.row for note in lesson.notes if note.wrong}) if printed and lesson else ""
    summary = _summary(played, lesson, temperament)
    cards = (f"<div><dt>{name}</dt><dd><b>{value}</b>{remark}</dd></div>" for name, value, remark in summary)
    yield advice(lesson) if lesson else ""
    yield f'<dl class="summary">{"".join(cards)}</dl>{score}'
    yield repeats_table(lesson) + dynamics_table(lesson) if lesson else ""
    yield f'{_HELP}<div class="lanes">'
    yield from systems(played, audio, sample_rate)
    rows = _rows(played, lesson, intonation_errors(played, temperament))
    yield "</div>" + table("Note by note", [*_HEADS, *("Bar", "Beat") * bool(lesson), ""], rows)
    yield f"<script>{asset('page.js')}{asset('score.js') if score else ''}</script>"


def _counted(marks: Tensor, noun: str) -> str:
    count = int(marks.sum())
    return f"{count} {noun}{'s' * (count != 1)}"


def _tuning(semitones: float) -> str:
    moved = round(semitones) if abs(semitones) > _FURTHEST_TUNING else 0
    transposed = f", {abs(moved)} semitones {'above' if moved > 0 else 'below'} the score" * bool(moved)
    return f"at A = {440 * 2 ** ((semitones - moved) / 12):.0f} Hz{transposed}"


def _summary(played: Performance, lesson: Lesson | None, temperament: Temperament) -> Iterator[tuple[str, str, str]]:
    details, absent = played.details, int(played.notes.onsets.isnan().sum())
    missed = sum(note.missed for note in lesson.notes) if lesson else absent
    wrong = sum(note.wrong for note in lesson.notes) if lesson else 0
    remarks = {"wrong": wrong, "left out": missed, "of the score not in this recording": absent - missed}
    yield "Notes", str(len(played.notes) - absent), ", ".join(f"{n} {what}" for what, n in remarks.items() if n > 0)
    if (errors := intonation_errors(played, temperament).abs()).isfinite().any():
        off = f"{_counted(errors > OUT_OF_TUNE, 'note')} over {OUT_OF_TUNE:.0f} cents"
        off += f" from {_AGAINST[temperament]}" if temperament in _AGAINST else ""
        yield "Intonation", f"±{errors.nanmedian():.0f} cents", f"{off}, {_tuning(played.tuning)}"
    if (swinging := details.vibrato_depth > 0).any():
        depth = f"±{details.vibrato_depth[swinging].median():.0f} cents, on {_counted(swinging, 'note')}"
        yield "Vibrato", f"{details.vibrato_rate.nanmedian():.1f} Hz", depth
    soft, loud = played.split.dynamics[played.sounding].quantile(torch.tensor(_EXTREMES))
    yield "Dynamic range", f"{loud - soft:.0f} dB", "from the softest passage to the loudest"
    if played.unevenness is not None and played.unevenness.isfinite().any():
        yield "Evenness", f"±{played.unevenness.nanmedian():.1f} dB", "between strokes that are written alike"
    if played.tempo:
        curve = played.tempo.curve
        slow, fast = curve.bpm.quantile(torch.tensor(_EXTREMES).double())
        yield "Tempo", f"{curve.bpm.median():.0f} bpm", f"from {slow:.0f} to {fast:.0f}"
        large = f"{_counted(curve.slips.abs() > LARGE_SLIP, 'slip')} over {1000 * LARGE_SLIP:.0f} ms"
        yield "Timing", f"±{1000 * curve.slips.abs().nanmedian():.0f} ms", large


def _rows(played: Performance, lesson: Lesson | None, errors: Tensor) -> Iterator[str]:
    def cell(value: float, form: str, limit: float = math.inf) -> str:
        return f"<td{' class=off' * (abs(value) > limit)}>{'' if math.isnan(value) else format(value, form)}</td>"

    measures = (x.tolist() for x in played.details._replace(intonation=errors))
    rows = zip(played.notes.rows(), note_names(played), played_names(played), note_slips(played), *measures)
    for k, ((onset, offset, *_), name, heard, slip, *details) in enumerate(rows):
        if math.isnan(onset) and not (lesson and lesson.notes[k].missed):
            continue
        _, attack_end, release, level, cents, rate, depth = details
        if not heard:
            attack_end = release = level = math.nan
        cells = [
            f"<td>{k + 1}</td><td>{name}</td>",
            cell(onset, ".2f") + cell(offset - onset, ".2f"),
            cell(1000 * (attack_end - onset), ".0f") + cell(1000 * (offset - release), ".0f"),
            cell(level, ".0f") + cell(cents, "+z.0f", OUT_OF_TUNE),
            f"<td>{rate:.1f} Hz, ±{depth:.0f} cents</td>" if depth > 0 else "<td></td>",
            cell(1000 * slip, "+z.0f", 1000 * LARGE_SLIP),
        ]
        if lesson:
            cells += [cell(lesson.bars[lesson.notes[k].bar].number, "d"), cell(lesson.notes[k].beat_in_bar, ".3g")]
        remark = "left out" if math.isnan(onset) else f"played as {heard}" * (heard != name) if heard else "unclear"
        yield f"<tr{audible(onset, offset)}>{''.join(cells)}<td>{remark}</td></tr>"
