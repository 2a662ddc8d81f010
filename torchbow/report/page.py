"""One self-contained page about a performance, for a player and a teacher."""

import base64
import io
import math
from collections.abc import Iterator
from html import escape
from pathlib import Path

import torch
from torch import Tensor

from torchbow.expression.analysis import Performance
from torchbow.io.files import writing
from torchbow.io.text import write_table
from torchbow.report.advice import audible, dynamics_table, practice_list, repeats_table, table
from torchbow.report.engraving import engraved
from torchbow.report.lesson import LARGE_SLIP, OUT_OF_TUNE, UNCLEAR, Lesson, lesson_of, note_names, note_slips
from torchbow.report.systems import systems
from torchbow.report.tables import performance_tables

_FURTHEST_TUNING = 1.5  # semitones; further off, the part is transposed
_MP3_RATE = 24000
_MP3_OPTIONS = {"b": "64000", "compression_level": "7"}  # the encoder's default search takes six times as long
_HELP = """<h2>The performance</h2><p class="help">Click a note to hear it. Each bar shows its
<i class="key attack"></i>attack, <i class="key sustain"></i>sustain and <i class="key release"></i>release, and the
black line is the pitch as played. <b>Dynamics</b> (blue, over the grey loudness) are the rise and fall of the phrase;
<b>articulation</b> is the shape that each stroke adds. <b>Tempo</b> is the pace that the player seems to intend, and a
<b>slip</b> is one note's distance from it.</p>"""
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
_PEAK = 0.9  # of the sound on the page
_SOFT_AND_LOUD = 0.02, 0.98  # quantiles of the dynamics


def write_report(
    folder: Path,
    title: str,
    played: Performance,
    audio: Tensor,
    sample_rate: int,
    notice: str = "",
    printed: Path | None = None,
) -> None:
    """Write the three tables and report.html. ``printed`` is the score's file, if it is MusicXML."""
    for name, columns in performance_tables(played).items():
        write_table(folder / name, columns)
    notice = notice or ("" if len(played.times) else "No notes were found in this recording.")
    with writing(folder / "report.html") as temporary, temporary.open("w", encoding="utf-8", errors="replace") as page:
        page.write(
            '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            f"<title>{escape(title)}</title><style>{_asset('page.css')}</style><header><h1>{escape(title)}</h1>"
            f'<audio controls src="data:audio/mpeg;base64,{_mp3(audio, sample_rate)}"></audio></header><main>'
        )
        page.write(f'<p class="notice">{escape(notice)}</p>' if notice else "")
        if len(played.times):
            page.writelines(_sections(played, audio, sample_rate, printed))
        page.write("</main></html>")


def _asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")


def _sections(played: Performance, audio: Tensor, sample_rate: int, printed: Path | None) -> Iterator[str]:
    lesson = lesson_of(played, played.score) if played.score else None
    score = engraved(printed, lesson) if printed and lesson else ""
    summary = _summary(played, lesson)
    cards = (f"<div><dt>{name}</dt><dd><b>{value}</b>{remark}</dd></div>" for name, value, remark in summary)
    yield practice_list(lesson) if lesson else ""
    yield f'<dl class="summary">{"".join(cards)}</dl>{score}'
    yield repeats_table(lesson) + dynamics_table(lesson) if lesson else ""
    yield f'{_HELP}<div class="lanes">'
    yield from systems(played, audio, sample_rate)
    yield "</div>" + table("Note by note", [*_HEADS, *("Bar", "Beat") * bool(lesson), ""], _rows(played, lesson))
    yield f"<script>{_asset('page.js')}{_asset('score.js') if score else ''}</script>"


def _mp3(audio: Tensor, sample_rate: int) -> str:
    import av

    gain = _PEAK / max(float(audio.max()), -float(audio.min()), 1e-9)
    encoded = io.BytesIO()
    with av.open(encoded, "w", format="mp3") as container:
        stream = container.add_stream("libmp3lame", rate=_MP3_RATE, options=_MP3_OPTIONS, layout="mono")
        for block in audio.split(1 << 18):
            frame = av.AudioFrame.from_ndarray((gain * block)[None].numpy(), format="fltp", layout="mono")
            frame.sample_rate = sample_rate
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return base64.b64encode(encoded.getvalue()).decode()


def _counted(marks: Tensor, noun: str) -> str:
    count = int(marks.sum())
    return f"{count} {noun}{'s' * (count != 1)}"


def _tuning(semitones: float) -> str:
    moved = round(semitones) if abs(semitones) > _FURTHEST_TUNING else 0
    transposed = f", {abs(moved)} semitones {'above' if moved > 0 else 'below'} the score" * bool(moved)
    return f"at A = {440 * 2 ** ((semitones - moved) / 12):.0f} Hz{transposed}"


def _summary(played: Performance, lesson: Lesson | None) -> Iterator[tuple[str, str, str]]:
    details, absent = played.details, int(played.notes.onsets.isnan().sum())
    missed = sum(note.missed for note in lesson.notes) if lesson else absent
    remarks = {"left out": missed, "in bars that were not played": absent - missed}
    yield "Notes", str(len(played.notes) - absent), ", ".join(f"{n} {what}" for what, n in remarks.items() if n > 0)
    if details.intonation.isfinite().any():
        off = f"{_counted(details.intonation.abs() > OUT_OF_TUNE, 'note')} over {OUT_OF_TUNE:.0f} cents"
        yield "Intonation", f"±{details.intonation.abs().nanmedian():.0f} cents", f"{off}, {_tuning(played.tuning)}"
    if (swinging := details.vibrato_depth > 0).any():
        depth = f"±{details.vibrato_depth[swinging].median():.0f} cents, on {_counted(swinging, 'note')}"
        yield "Vibrato", f"{details.vibrato_rate.nanmedian():.1f} Hz", depth
    soft, loud = played.split.dynamics[played.sounding].quantile(torch.tensor(_SOFT_AND_LOUD))
    yield "Dynamic range", f"{loud - soft:.0f} dB", "from the softest passage to the loudest"
    if played.tempo:
        curve = played.tempo.curve
        yield "Tempo", f"{curve.bpm.median():.0f} bpm", f"from {curve.bpm.min():.0f} to {curve.bpm.max():.0f}"
        large = f"{_counted(curve.slips.abs() > LARGE_SLIP, 'slip')} over {1000 * LARGE_SLIP:.0f} ms"
        yield "Timing", f"±{1000 * curve.slips.abs().nanmedian():.0f} ms", large


def _rows(played: Performance, lesson: Lesson | None) -> Iterator[str]:
    def cell(value: float, form: str, limit: float = math.inf) -> str:
        return f"<td{' class=off' * (abs(value) > limit)}>{'' if math.isnan(value) else format(value, form)}</td>"

    rows = zip(played.notes.rows(), note_names(played), note_slips(played), *(x.tolist() for x in played.details))
    for k, (note, name, slip, *details) in enumerate(rows):
        onset, offset, *_ = note
        confidence, attack_end, release, level, cents, rate, depth = details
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
        remark = "left out" if math.isnan(onset) else "unclear, or another pitch" * (confidence < UNCLEAR)
        yield f"<tr{audible(onset, offset)}>{''.join(cells)}<td>{remark}</td></tr>"
