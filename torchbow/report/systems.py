"""A performance drawn like a score: one SVG system for every few seconds, with a lane for each aspect."""

import base64
import io
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from PIL import Image
from torch import Tensor

from torchbow._internal.tensors import interpolate, runs
from torchbow.expression.analysis import Performance
from torchbow.features.frames import averaging_filters, bin_hz, fft_size, loud_level, power, stft, to_samples
from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.music.units import midi_to_hz, pitch_name, power_to_db
from torchbow.report.lesson.facts import LARGE_SLIP, note_names, played_names

_LEFT, _WIDTH = 96, 1090
_GREY_RANGE_DB, _GREY_GAMMA = 100.0, 1.3  # from white to black, with the faint half kept pale
_RIGHT = 14
_PITCHES, _LEVELS, _SHAPES, _PACE, _SLIPS = (36, 220), (286, 84), (400, 54), (484, 60), (574, 56)  # top and height
_FOOT, _CLOCK_Y = 10, 28
_BAR_HEIGHT, _SLIP_WIDTH = 10, 5
_NOTES_A_SYSTEM, _FEWEST_SECONDS, _MOST_SECONDS = 30, 4, 14
_ROOM_BELOW, _ROOM_ABOVE = 3, 8  # semitones beyond the notes; their names stand above them
_LEVEL_RANGE_DB, _SHAPE_RANGE_DB = 40, (-20, 10)
_MOST_SLIP, _LEAST_PAUSE = 0.1, 0.1  # seconds
_OUTLYING = 0.02  # the share of tempi at either end that may leave their lane
_PICTURE_ROWS, _PICTURE_COLUMNS = 160, 700
_LOW_PITCH, _LOW_WINDOW, _WINDOW = 48, 0.09, 0.06  # under that pitch, the spectrogram needs more seconds
_LABELLED, _WIDE_RANGE = (0, 4, 7), 48  # C, E and G; over so many semitones, C alone
_LETTER_WIDTH, _LINE_HEIGHT = 8, 12  # the most that a label takes


class _Lane(NamedTuple):
    """A strip of the system that shows the seconds from ``start`` and the values from ``low`` to ``high``."""

    start: float
    scale: float
    top: float
    height: float
    low: float
    high: float

    def x(self, time: float) -> float:
        return round(_LEFT + min(max((time - self.start) * self.scale, 0), _WIDTH), 1)

    def y(self, value: float) -> float:
        return round(self.top + self.height * min(max((self.high - value) / (self.high - self.low), 0), 1), 1)

    def points(self, times: Tensor, values: Tensor) -> str:
        return " ".join(f"{self.x(time)},{self.y(value)}" for time, value in zip(times.tolist(), values.tolist()))

    def curve(self, kind: str, times: Tensor, values: Tensor) -> str:
        """A line that breaks at NaN."""
        pieces = (self.points(times[a:b], values[a:b]) for a, b in runs(values.isfinite()))
        return "".join(f'<polyline class="{kind}" points="{points}"/>' for points in pieces)

    def axis(self, title: str, labels: dict[float, str]) -> str:
        marks = (
            f'<path class="grid" d="M{_LEFT} {self.y(value)}h{_WIDTH}"/>'
            f'<text class="end" x="{_LEFT - 4}" y="{self.y(value) + 4}">{label}</text>'
            for value, label in labels.items()
        )
        return f'<text class="name" y="{self.top - 8}">{title}</text>' + "".join(marks)


class _Labels:
    """Places texts so that none prints over another, over a note, or beyond the system."""

    def __init__(self) -> None:
        self._boxes: list[tuple[float, float, float]] = []  # left, right and baseline

    def keep_clear(self, left: float, right: float, bottom: float) -> None:
        self._boxes.append((left, right, bottom))

    def place(self, text: str, kind: str, x: float, *baselines: float) -> str:
        """On the first baseline that is free, or else not at all."""
        width = _LETTER_WIDTH * len(text)
        x = min(x, _LEFT + _WIDTH + _RIGHT - width)
        for y in baselines:
            if not any(
                left < x + width and x < right and abs(y - at) < _LINE_HEIGHT for left, right, at in self._boxes
            ):
                self._boxes.append((x, x + width, y))
                return f'<text class="{kind}" x="{x:.1f}" y="{y:.1f}">{text}</text>'
        return ""


def systems(played: Performance, audio: Tensor, sample_rate: int) -> Iterator[str]:
    """The SVG of each system. Fast music gets fewer seconds a system, so that every note has space."""
    notes = played.notes[played.notes.onsets.isfinite()]
    duration = len(audio) / sample_rate
    most = min(max(_NOTES_A_SYSTEM * float((notes.offsets - notes.onsets).median()), _FEWEST_SECONDS), _MOST_SECONDS)
    count = math.ceil(duration / most)
    seconds = duration / count
    loud_db = float(power_to_db(loud_level(audio, sample_rate).square()))
    top_db = 10 * math.ceil(float(played.loudness[played.sounding].max()) / 10)
    names = [heard or written for heard, written in zip(played_names(played), note_names(played))]
    lowest, highest = float(notes.pitches.min()) - _ROOM_BELOW, float(notes.pitches.max()) + _ROOM_ABOVE
    for k in range(count):
        start, scale = k * seconds, _WIDTH / seconds
        frames = (played.times >= start) & (played.times <= start + seconds)
        pitches = _Lane(start, scale, *_PITCHES, lowest, highest)
        levels = _Lane(start, scale, *_LEVELS, top_db - _LEVEL_RANGE_DB, top_db)
        shapes = _Lane(start, scale, *_SHAPES, *_SHAPE_RANGE_DB)
        excerpt = audio[round(start * sample_rate) : round((start + seconds) * sample_rate)]
        parts = [
            _spectrogram(pitches, excerpt, sample_rate, played.tuning, loud_db),
            *(
                f'<text class="middle" x="{pitches.x(t)}" y="{_CLOCK_Y}">{t // 60}:{t % 60:02}</text>'
                for t in range(math.ceil(start), math.ceil(start + seconds))
            ),
            *_notes(pitches, played, names, start + seconds),
            _loudness(levels, shapes, played, frames),
            _tempo(start, scale, played) if played.tempo else "",
        ]
        height = sum(_SLIPS if played.tempo else _SHAPES) + _FOOT
        yield (
            f'<svg viewBox="0 0 {_LEFT + _WIDTH + _RIGHT} {height}" data-from="{start}" data-to="{start + seconds}" '
            f'data-left="{_LEFT}" data-scale="{scale}">{"".join(parts)}'
            f'<path class="cursor" d="M0 {pitches.top}V{height}" transform="translate(-10)"/></svg>'
        )


def _spectrogram(lane: _Lane, audio: Tensor, sample_rate: int, tuning: float, loud_db: float) -> str:
    size = fft_size(to_samples(_LOW_WINDOW if lane.low < _LOW_PITCH else _WINDOW, sample_rate))
    centres = midi_to_hz(torch.linspace(lane.low, lane.high, _PICTURE_ROWS) + tuning)
    frames = power(stft(audio, torch.hann_window(size), max(len(audio) // _PICTURE_COLUMNS, 1), 2 * size))
    levels = power_to_db(frames @ averaging_filters(bin_hz(2 * size, sample_rate).float(), centres))
    picture = io.BytesIO()
    darkness = ((levels.T.flip(0) - loud_db) / _GREY_RANGE_DB + 0.5).clamp(0, 1) ** _GREY_GAMMA
    Image.fromarray((255 * (1 - darkness)).byte().contiguous().numpy()).save(picture, "jpeg")
    named = _LABELLED if lane.high - lane.low < _WIDE_RANGE else _LABELLED[:1]
    labels = {float(p): pitch_name(p) for p in range(math.ceil(lane.low), math.floor(lane.high)) if p % 12 in named}
    return (
        f'<image x="{_LEFT}" y="{lane.top}" width="{_WIDTH}" height="{lane.height}" preserveAspectRatio="none" '
        f'href="data:image/jpeg;base64,{base64.b64encode(picture.getvalue()).decode()}"/>{lane.axis("Notes", labels)}'
    )


def _notes(lane: _Lane, played: Performance, names: list[str], stop: float) -> Iterator[str]:
    """Each note's bar, with a line of its own for its pitch unless that is doubtful."""
    assert played.played_pitches is not None
    notes, details, labels = played.notes, played.details, _Labels()
    rows = ((notes.offsets > lane.start) & (notes.onsets < stop)).nonzero()[:, 0].tolist()
    heights = played.played_pitches.where(played.played_pitches.isfinite(), notes.pitches).tolist()
    for k in rows:
        left, right = lane.x(float(notes.onsets[k])), lane.x(float(notes.offsets[k]))
        labels.keep_clear(left, right, lane.y(heights[k]) + _BAR_HEIGHT / 2)
    for k in rows:
        times = [float(x[k]) for x in (notes.onsets, details.attack_end, details.release_start, notes.offsets)]
        edges = list(map(lane.x, times))
        top = lane.y(heights[k]) - _BAR_HEIGHT / 2
        label = labels.place(names[k], "name", edges[0], top - 4, top + _BAR_HEIGHT + _LINE_HEIGHT + 1)
        clock = times[0] + ANALYSIS_HOP * torch.arange(len(played.bends[k]))
        pitch = (played.played_pitches[k] + played.bends[k]).where((clock >= lane.start) & (clock <= stop), torch.nan)
        bars = (
            f'<rect class="{phase}" x="{a}" y="{top:.1f}" width="{max(b - a, 0):.1f}" '
            f'height="{_BAR_HEIGHT}" opacity=".8"/>'
            for phase, a, b in zip(("attack", "sustain", "release"), edges, edges[1:])
        )
        yield (
            f'<g data-start="{times[0]:.3f}" data-stop="{times[-1]:.3f}"><title>Note {k + 1}: {names[k]}</title>'
            f"{''.join(bars)}{label}</g>{lane.curve('pitch', clock, pitch)}"
        )


def _loudness(levels: _Lane, shapes: _Lane, played: Performance, frames: Tensor) -> str:
    times, split = played.times[frames], played.split
    band = levels.points(
        torch.cat([times[::4], times[::4].flip(0)]),
        torch.cat([split.low[frames][::4], split.high[frames][::4].flip(0)]),
    )
    return (
        levels.axis("Dynamics", {value: f"{value:.0f} dB" for value in (levels.high, levels.high - 20, levels.low)})
        + f'<polygon class="band" points="{band}"/>'
        + levels.curve("loudness", times, played.loudness[frames])
        + levels.curve("dynamics", times, split.dynamics.where(played.sounding, torch.nan)[frames])
        + shapes.axis("Articulation", {0: "0 dB", -20: "-20 dB"})
        + shapes.curve("articulation", times, split.articulation.where(played.sounding, torch.nan)[frames])
    )


def _tempo(start: float, scale: float, played: Performance) -> str:
    assert played.tempo
    curve = played.tempo.curve
    low = 10 * math.floor(float(curve.bpm.quantile(_OUTLYING)) / 10)
    high = 10 * math.ceil(float(curve.bpm.quantile(1 - _OUTLYING)) / 10 + 0.01)
    pace = _Lane(start, scale, *_PACE, low, high)
    slips = _Lane(start, scale, *_SLIPS, -_MOST_SLIP, _MOST_SLIP)
    inside = (curve.intended >= start) & (curve.intended <= start + _WIDTH / scale)
    edges = torch.tensor([start, start + _WIDTH / scale]).double().clamp(curve.intended[0], curve.intended[-1])
    times = torch.cat([edges[:1], curve.intended[inside], edges[1:]])
    most = f"{1000 * _MOST_SLIP:.0f} ms"
    parts = [
        pace.axis("Tempo", {low: f"{low} bpm", high: f"{high} bpm"}),
        pace.curve("tempo", times, interpolate(times, curve.intended, curve.bpm)),
        slips.axis("Slips", {_MOST_SLIP: f"{most} late", 0: "on time", -_MOST_SLIP: f"{most} early"}),
    ]
    columns, labels = (curve.intended, curve.slips.nan_to_num(), curve.pauses), _Labels()
    for time, slip, pause in zip(*(column[inside].tolist() for column in columns)):
        top, bottom = sorted([slips.y(0), slips.y(slip)])
        kind = "off" if abs(slip) > LARGE_SLIP else "slip"
        parts.append(
            f'<rect class="{kind}" x="{slips.x(time) - 2:.1f}" y="{top}" '
            f'width="{_SLIP_WIDTH}" height="{bottom - top:.1f}"/>'
        )
        if pause >= _LEAST_PAUSE:
            parts.append(labels.place(f"{pause:.1f} s pause", "pause", pace.x(time - pause), pace.top - 8))
    return "".join(parts)
