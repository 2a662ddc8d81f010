"""A performance drawn like a score: one SVG system for every few seconds, with a lane for each aspect."""

import base64
import io
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from PIL import Image
from torch import Tensor

from torchbow._tensors import interpolate, runs
from torchbow.expression.analysis import Performance
from torchbow.features.frames import averaging_filters, bin_hz, fft_size, loud_level, power, spectrum, to_samples
from torchbow.music.units import midi_to_hz, pitch_name, power_to_db
from torchbow.report.lesson import LARGE_SLIP, note_names

_LEFT, _WIDTH = 96, 1090
_GREY_RANGE_DB, _GREY_GAMMA = 100.0, 1.3  # from white to black, with the faint half kept pale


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


def systems(played: Performance, audio: Tensor, sample_rate: int) -> Iterator[str]:
    """The SVG of each system. Fast music gets fewer seconds a system, so that every note has room."""
    notes = played.notes[played.notes.onsets.isfinite()]
    duration = len(audio) / sample_rate
    most = min(max(30 * float((notes.offsets - notes.onsets).median()), 4), 14)
    count, heard = math.ceil(duration / most), played.loudness[played.sounding]
    seconds = duration / count
    loud_db = float(power_to_db(loud_level(audio, sample_rate).square()))
    top_db = 10 * math.ceil(float(heard.max()) / 10)
    names = note_names(played)
    for k in range(count):
        start, scale = k * seconds, _WIDTH / seconds
        frames = (played.times >= start) & (played.times <= start + seconds)
        pitches = _Lane(start, scale, 36, 220, float(notes.pitches.min()) - 3, float(notes.pitches.max()) + 8)
        levels = _Lane(start, scale, 286, 84, top_db - 40, top_db)
        shapes = _Lane(start, scale, 400, 54, -20, 10)
        excerpt = audio[round(start * sample_rate) : round((start + seconds) * sample_rate)]
        parts = [
            _spectrogram(pitches, excerpt, sample_rate, played.tuning, loud_db),
            *(
                f'<text class="middle" x="{pitches.x(t)}" y="28">{t // 60}:{t % 60:02}</text>'
                for t in range(math.ceil(start), math.ceil(start + seconds))
            ),
            *_notes(pitches, played, names, start + seconds),
            pitches.curve(
                "pitch",
                played.times[frames],
                played.pitch.where(
                    played.sounding & (played.pitch > pitches.low) & (played.pitch < pitches.high), torch.nan
                )[frames],
            ),
            _loudness(levels, shapes, played, frames),
            _tempo(start, scale, played) if played.tempo else "",
        ]
        height = 640 if played.tempo else 464
        yield (
            f'<svg viewBox="0 0 {_LEFT + _WIDTH + 14} {height}" data-from="{start}" data-to="{start + seconds}" '
            f'data-left="{_LEFT}" data-scale="{scale}">{"".join(parts)}'
            f'<path class="cursor" d="M0 36V{height}" transform="translate(-10)"/></svg>'
        )


def _spectrogram(lane: _Lane, audio: Tensor, sample_rate: int, tuning: float, loud_db: float) -> str:
    size = fft_size(to_samples(0.09 if lane.low < 48 else 0.06, sample_rate))
    centres = midi_to_hz(torch.linspace(lane.low, lane.high, 160) + tuning)
    frames = power(spectrum(audio, torch.hann_window(size), max(len(audio) // 700, 1), 2 * size))
    levels = power_to_db(frames @ averaging_filters(bin_hz(2 * size, sample_rate).float(), centres))
    picture = io.BytesIO()
    darkness = ((levels.T.flip(0) - loud_db) / _GREY_RANGE_DB + 0.5).clamp(0, 1) ** _GREY_GAMMA
    Image.fromarray((255 * (1 - darkness)).byte().contiguous().numpy()).save(picture, "jpeg")
    labels = {float(p): pitch_name(p) for p in range(math.ceil(lane.low), math.floor(lane.high)) if p % 12 in (0, 4, 7)}
    return (
        f'<image x="{_LEFT}" y="{lane.top}" width="{_WIDTH}" height="{lane.height}" preserveAspectRatio="none" '
        f'href="data:image/jpeg;base64,{base64.b64encode(picture.getvalue()).decode()}"/>{lane.axis("Notes", labels)}'
    )


def _notes(lane: _Lane, played: Performance, names: list[str], stop: float) -> Iterator[str]:
    notes, details = played.notes, played.details
    for k in ((notes.offsets > lane.start) & (notes.onsets < stop)).nonzero()[:, 0].tolist():
        times = [float(x[k]) for x in (notes.onsets, details.attack_end, details.release_start, notes.offsets)]
        edges, y, name = list(map(lane.x, times)), lane.y(int(notes.pitches[k])), names[k]
        bars = (
            f'<rect class="{phase}" x="{a}" y="{y - 5:.1f}" width="{max(b - a, 0):.1f}" height="10" opacity=".8"/>'
            for phase, a, b in zip(("attack", "sustain", "release"), edges, edges[1:])
        )
        yield (
            f'<g data-start="{times[0]:.3f}" data-stop="{times[-1]:.3f}"><title>Note {k + 1}: {name}</title>'
            f'{"".join(bars)}<text class="name" x="{edges[0]}" y="{y - 9:.1f}">{name}</text></g>'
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
    low = 10 * math.floor(float(curve.bpm.quantile(0.02)) / 10)
    high = 10 * math.ceil(float(curve.bpm.quantile(0.98)) / 10 + 0.01)
    pace = _Lane(start, scale, 484, 60, low, high)
    slips = _Lane(start, scale, 574, 56, -0.1, 0.1)
    inside = (curve.intended >= start) & (curve.intended <= start + _WIDTH / scale)
    edges = torch.tensor([start, start + _WIDTH / scale]).double().clamp(curve.intended[0], curve.intended[-1])
    times = torch.cat([edges[:1], curve.intended[inside], edges[1:]])
    parts = [
        pace.axis("Tempo", {low: f"{low} bpm", high: f"{high} bpm"}),
        pace.curve("tempo", times, interpolate(times, curve.intended, curve.bpm)),
        slips.axis("Slips", {0.1: "100 ms late", 0: "on time", -0.1: "100 ms early"}),
    ]
    for time, slip, pause in zip(
        *(x[inside].tolist() for x in (curve.intended, curve.slips.nan_to_num(), curve.pauses))
    ):
        top, bottom = sorted([slips.y(0), slips.y(slip)])
        kind = "off" if abs(slip) > LARGE_SLIP else "slip"
        parts.append(
            f'<rect class="{kind}" x="{slips.x(time) - 2:.1f}" y="{top}" width="5" height="{bottom - top:.1f}"/>'
        )
        if pause:
            parts.append(f'<text class="middle" x="{pace.x(time)}" y="{pace.top - 8}">{pause:.1f} s pause</text>')
    return "".join(parts)
