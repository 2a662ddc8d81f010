"""From the printed parts to scores: all take the same bars in the same order, on one clock."""

import warnings
from bisect import bisect_right
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import accumulate, count
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import torch

from torchbow.io.musicxml.clock import Span, bar_spans
from torchbow.io.musicxml.document import number, read_document
from torchbow.io.musicxml.measures import PartReader
from torchbow.io.musicxml.note_events import NoteEvent, count_notes, note_events
from torchbow.io.musicxml.order.jumps import order_of_bars
from torchbow.io.musicxml.order.movements import bar_numbers, find_movements
from torchbow.io.musicxml.order.repeats import check_length
from torchbow.io.musicxml.printed import Measure, Signs
from torchbow.io.musicxml.techniques import interpret
from torchbow.music.notation import Bar, Dynamic, Notation
from torchbow.music.notes import Notes, PedalMoves, Score

MOST_NOTES = 1_000_000
_USUAL_PARTS = 10  # a score with more may have so many fewer bars
_PROGRAMS = 128
_RETAKE = 0.1  # seconds that the pedal stays up where it is changed
_DIGITS = 9  # of beats: what is simultaneous on paper is equal


def musicxml_parts(path: Path, movement: int | None = None) -> list[Score]:
    """Each part that has notes, at sounding pitch. A piano's staves are one part."""
    document = read_document(path)
    elements = document.findall("part")
    signs, parts = _read_parts(elements)
    if not signs:
        return []
    movements = find_movements(signs)
    if movement is not None and not 1 <= movement <= len(movements):
        raise ValueError(f"has no movement {movement}; choose with --movement from 1 to {len(movements)}")
    spans = bar_spans(list(zip(*parts)), signs, {bars.start for bars in movements})
    bars = _played_bars(path, signs, spans, movements, movement)
    sizes = [sum(map(count_notes, measures)) for measures in zip(*parts)]
    if sum(sizes[bar.printed] for bar in bars) > MOST_NOTES:
        raise ValueError(f"would unfold to over the limit of {MOST_NOTES:,} notes; choose a --movement")

    starts = [0.0, *accumulate(span.length for span in spans)]
    clock, slur_numbers = _clock(bars, spans), count()
    fermatas = {bar.beat + at for bar in bars for measures in parts for at in measures[bar.printed].fermatas}
    listed = {entry.get("id"): entry for entry in document.iterfind("part-list/score-part")}
    scores = []
    for place, (element, measures) in enumerate(zip(elements, parts), 1):
        if any(measure.chords for measure in measures):
            entry = listed.get(element.get("id"), Element("score-part"))
            name = " ".join(entry.findtext("part-name", "").split()) or f"part {place}"
            dynamics = interpret(measures, starts, f"{name} {entry.findtext('.//instrument-name')}", slur_numbers)
            notes, beats, end_beats, notation = _columns(note_events(measures, bars), bars, spans, clock)
            held = tuple(sorted({round(beat, _DIGITS) for beat in fermatas}))
            played_dynamics = _passes(dynamics, starts, bars)
            pedal, sostenuto = (_pedal(kind, measures, bars, clock) for kind in ("pedal", "sostenuto"))
            score = Score(notes, beats, end_beats, held, name, notation, bars, played_dynamics)
            score = replace(score, pedal=pedal, sostenuto=sostenuto)
            scores.append(replace(score, program=_program(entry), unplayed=_unplayed(measures, bars), engraved=True))
    return scores


def _program(entry: Element) -> int | None:
    program = round(number(entry.findtext(".//midi-program")))
    return program - 1 if 0 < program <= _PROGRAMS else None


def _unplayed(measures: list[Measure], bars: tuple[Bar, ...]) -> tuple[str, ...]:
    """Each kind once, with the bar where it first stands."""
    first: dict[str, int] = {}
    for bar in bars:
        for mark in measures[bar.printed].directions:
            if mark.kind == "unplayed":
                first.setdefault(mark.text, bar.number)
    return tuple(f"{text} (bar {bar})" for text, bar in first.items())


def _read_parts(elements: list[Element]) -> tuple[list[Signs], list[list[Measure]]]:
    """Every part gets a measure for each bar of the longest. A shorter one's find their places by their numbers."""
    written = [element.findall("measure") for element in elements]
    longest = max(written, key=len, default=[])
    check_length(len(longest) * len(written) // _USUAL_PARTS)
    signs = [Signs(measure.get("number", "").strip(), measure.get("implicit") == "yes") for measure in longest]
    parts, note_numbers = [], count()
    for measures in written:
        reader, part = PartReader(note_numbers), [Measure() for _ in signs]
        for index, measure in zip(_places(measures, signs), measures):
            part[index] = reader.read(measure, signs, index)
        parts.append(part)
    return signs, parts


def _places(measures: list[Element], signs: list[Signs]) -> list[int]:
    labels = iter(enumerate(bar.label for bar in signs))
    found = [next((k for k, label in labels if label == measure.get("number", "").strip()), -1) for measure in measures]
    return list(range(len(measures))) if -1 in found else found


def _played_bars(
    path: Path, signs: list[Signs], spans: list[Span], movements: list[range], wanted: int | None
) -> tuple[Bar, ...]:
    numbers, bars, beat = bar_numbers(signs), [], 0.0
    passes: Counter[int] = Counter()
    for movement, printed in enumerate(movements, 1):

        def complain(bar: Signs, problem: str, movement: int = movement) -> None:
            where = f"movement {movement}, " * (len(movements) > 1)
            warnings.warn(f"{path}: {where}bar {bar.label}: {problem}", stacklevel=2)

        if wanted in (None, movement):
            for index in map(printed.__getitem__, order_of_bars(signs[printed.start : printed.stop], complain)):
                passes[index] += 1
                start, beat = beat, beat + spans[index].length
                bars.append(Bar(numbers[index], index, start, beat, passes[index], movement))
            check_length(len(bars))
    return tuple(bars)


def _clock(bars: tuple[Bar, ...], spans: list[Span]) -> tuple[np.ndarray, np.ndarray]:
    """Beats, and their seconds, between which the tempo is steady."""
    beats, tempi = np.array([(bar.beat + at, bpm) for bar in bars for at, bpm in spans[bar.printed].tempi]).T
    changes = np.diff(tempi, prepend=0) != 0
    beats = np.r_[beats[changes], bars[-1].end_beat + 1]
    return beats, np.r_[0, np.cumsum(np.diff(beats) * 60 / tempi[changes])]


def _columns(
    sounded: list[NoteEvent], bars: tuple[Bar, ...], spans: list[Span], clock: tuple[np.ndarray, np.ndarray]
) -> tuple[Notes, torch.Tensor, torch.Tensor, Notation]:
    def column(values: list[int]) -> torch.Tensor:
        return torch.from_numpy(np.array(values, dtype=np.int64))

    beats = np.array([[note.start for note in sounded], [note.end for note in sounded]]).round(_DIGITS)
    onsets, offsets = torch.from_numpy(np.interp(beats, *clock).round(_DIGITS))
    velocities = column([note.head.velocity or note.chord.velocity for note in sounded])
    index = column([note.bar for note in sounded])
    lead = torch.tensor([spans[bar.printed].lead for bar in bars], dtype=torch.float64)[index]
    unit = torch.tensor([spans[bar.printed].unit for bar in bars], dtype=torch.float64)[index]
    times = column([bar.time for bar in bars])[index]
    slurs = column([note.chord.slur for note in sounded])
    notation = Notation(
        bars=index,
        bar_numbers=column([bar.number for bar in bars])[index],
        beats_in_bar=1 + (torch.tensor([note.offset for note in sounded], dtype=torch.float64) + lead) / unit,
        printed=column([note.head.printed for note in sounded]),
        times=times,
        letters=column([note.head.letter for note in sounded]),
        marks=column([note.marks for note in sounded]),
        slurs=slurs.where(slurs < 0, slurs + MOST_NOTES * (times - 1)),
        neighbours=column([side for note in sounded for side in note.head.neighbours]).reshape(-1, 2),
    )
    notes = Notes(onsets, offsets, column([note.head.pitch for note in sounded]), velocities)
    return notes, torch.from_numpy(beats[0]), torch.from_numpy(beats[1]), notation


def _passes(dynamics: list[Dynamic], starts: list[float], bars: tuple[Bar, ...]) -> tuple[Dynamic, ...]:
    """Each printed dynamic on every pass through its bar."""
    by_bar = defaultdict(list)
    for mark in dynamics:
        by_bar[bisect_right(starts, mark.beat + 1e-6) - 1].append(mark)
    shifted = ((mark, bar.beat - starts[bar.printed]) for bar in bars for mark in by_bar[bar.printed])
    return tuple(Dynamic(mark.text, mark.beat + shift, mark.end_beat + shift) for mark, shift in shifted)


def _pedal(
    kind: str, measures: list[Measure], bars: tuple[Bar, ...], clock: tuple[np.ndarray, np.ndarray]
) -> PedalMoves:
    """Seconds and positions, on every pass. Where it is lifted and pressed at once, the dampers get time to act."""
    marks = ((bar, mark) for bar in bars for mark in measures[bar.printed].directions if mark.kind == kind)
    printed = sorted({(float(np.interp(bar.beat + mark.start, *clock)), mark.value) for bar, mark in marks})
    moves = []
    for k, (time, position) in enumerate(printed):
        if k and printed[k - 1][0] == time:
            following = printed[k + 1][0] if k + 1 < len(printed) else np.inf
            time = min(time + _RETAKE, (time + following) / 2)
        moves.append((time, position))
    return tuple(moves)
