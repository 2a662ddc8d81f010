"""The length and the tempo of each printed bar, which all parts share."""

from typing import NamedTuple

from torchbow.io.musicxml.printed import Measure, Signs

_DEFAULT_BPM, _SLOWEST, _FASTEST = 120.0, 1.0, 2000.0
_ROUNDING = 0.03  # quarter notes by which rounded tuplets may miss the bar line


class Span(NamedTuple):
    """A bar's length, the part of a full bar that a pickup lacks, its beat's length, and its tempi by their start."""

    length: float
    lead: float
    unit: float
    tempi: list[tuple[float, float]]


def bar_spans(bars: list[tuple[Measure, ...]], signs: list[Signs], openings: set[int]) -> list[Span]:
    """From each bar's measures in all parts. ``openings`` are the first bars of movements."""
    nominals = [max(measure.nominal for measure in bar) for bar in bars]
    contents = [max(measure.content for measure in bar) for bar in bars]
    spans, bpm = [], _DEFAULT_BPM
    for k, (bar, nominal, content) in enumerate(zip(bars, nominals, contents)):
        completes_last = k > 0 and _fills_bar(content, contents[k - 1], nominal)
        completed_by_next = k + 1 < len(bars) and _fills_bar(content, contents[k + 1], nominal)
        upbeat = k in openings or signs[k].implicit
        split = (completes_last and signs[k - 1].times > 0) or (completed_by_next and signs[k].times > 0)
        filler = max(measure.filler for measure in bar if measure.content or not (content and (upbeat or split)))
        if content and (signs[k].implicit or signs[k].label == "0"):
            filler = 0.0
        length = max(content, min(filler, nominal or filler)) or nominal
        if abs(length - nominal) < _ROUNDING:
            length = nominal
        lead = max(nominal - length, 0.0) if upbeat or completes_last else 0.0
        tempi = _tempi(bar, length, bpm)
        bpm = tempi[-1][1]
        spans.append(Span(length, lead, bar[0].unit, tempi))
    return spans


def _fills_bar(content: float, neighbour: float, nominal: float) -> bool:
    return neighbour > 0 and abs(content + neighbour - nominal) < _ROUNDING


def _tempi(bar: tuple[Measure, ...], length: float, bpm: float) -> list[tuple[float, float]]:
    """Marks count in printed order, so a repeat goes back to the tempo of its first bar."""
    marks = {
        min(direction.start, length): direction
        for kind in ("faster", "tempo")
        for measure in reversed(bar)
        for direction in measure.directions
        if direction.kind == kind
    }
    tempi = {0.0: bpm}
    for start, mark in sorted(marks.items()):
        wanted = bpm * mark.value if mark.kind == "faster" else mark.value
        bpm = min(max(wanted, _SLOWEST), _FASTEST)
        tempi[start] = bpm
    return list(tempi.items())
