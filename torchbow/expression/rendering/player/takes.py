"""What a player did in a recording, as the terms and the curves that the two steps are to predict."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import Samples
from torchbow._internal.tensors import interpolate, windows
from torchbow.expression.analysis import analyze_notes, run_front_end
from torchbow.expression.notes.details import without_trend
from torchbow.expression.notes.measures import EarAnalysis, MeasuredNotes
from torchbow.expression.rendering.player.curves import Curves
from torchbow.expression.rendering.player.strokes import SHORTEST_FRAMES, Strokes, as_written, strokes_of
from torchbow.expression.rendering.player.terms import Terms
from torchbow.expression.rendering.strings import on_two_strings
from torchbow.features.vibrato import demodulate_vibrato
from torchbow.fitting.learned.examples import dereverberation_db
from torchbow.music.notes import Score
from torchbow.music.units import db_to_power, hz_to_midi, power_to_db
from torchbow.pitch.one_voice import keys_between, track_activations
from torchbow.synth.controls import FRAME_RATE
from torchbow.synth.reverb import Room

_LONGEST_GAP = 15  # frames of silence that a score would count to the note before
_SNAP = 3  # frames by which a boundary may move into the dip between two notes
_DEEPEST_DB = 25.0  # under a note's level
_STRAY = 0.7  # semitones from a note's median, beyond which a frame is of something else
_SLIDE_REACH, _SHORTEST_SLIDE = 15, 3  # frames
_BETWEEN = 0.4  # semitones from both notes, from which a pitch is on its way
_FLOOR_DB = -75.0  # against the loudest frame


class Take(NamedTuple):
    strokes: Strokes
    terms: Terms
    curves: Curves

    def excerpt(self, start: int, stop: int) -> "Take":
        """By strokes."""
        first, count = int(self.strokes.lengths[:start].sum()), int(self.strokes.lengths[start:stop].sum())
        strokes, terms = Strokes(*(x[start:stop] for x in self.strokes)), Terms(*(x[start:stop] for x in self.terms))
        return Take(strokes, terms, Curves(*(x[first : first + count] for x in self.curves)))


@torch.no_grad()
def observe(audio: Samples, sample_rate: int, score: Score | None, room: Room | None) -> Take | None:
    """The playing in a recording, without the reverb of its ``room``. None if it has no clear note."""
    front_end = run_front_end(audio, sample_rate, "default", None)
    notes, score, measured = analyze_notes(front_end, score)
    if not measured.details.level.isfinite().any():
        return None
    level_db = _dry_level_db(measured.loudness, room)
    strokes = strokes_of(on_two_strings(notes, broken=False), notes.pitches).closed_up(_LONGEST_GAP)
    strokes = strokes._replace(stops=strokes.stops.clamp(max=len(level_db)))
    strokes = Strokes(*(column[strokes.lengths > 0] for column in strokes))
    strokes = _snapped(strokes if score is None else as_written(strokes, score), level_db)
    deviations, shares_db, slopes, noises = _own_cells(strokes, measured)
    levels_db = (level_db[strokes.cells.frames] + shares_db).split(strokes.lengths.tolist())

    details, own = measured.details, strokes.sources
    alone = ~strokes.doubled  # beside another string, a vibrato is easily missed, and the levels beat
    dry = torch.stack([levels.median() for levels in levels_db])
    edges = torch.stack([levels[0] for levels in levels_db])
    terms = Terms(
        level=(details.level - details.level.nanmedian())[own],
        attack=(details.attack_end - notes.onsets)[own].float(),
        release=(strokes.stops / FRAME_RATE - details.release_start[own]).float().clamp(min=0),
        intonation=details.intonation[own],
        vibrato_rate=details.vibrato_rate[own],
        vibrato_depth=details.vibrato_depth[own].where(alone | (details.vibrato_depth[own] > 0), math.nan),
        brightness=measured.brightness[own],
        dip=((dry + dry.roll(1)) / 2 - edges).clamp(0, _DEEPEST_DB).where(strokes.joined, math.nan),
        slide=_slides(strokes, front_end),
    )
    each = zip(levels_db, deviations.split(strokes.lengths.tolist()), slopes.split(strokes.lengths.tolist()))
    curves = [_curves(a, b, c, Terms(*(term[k] for term in terms))) for k, (a, b, c) in enumerate(each)]
    level, pitch, brightness, depth, rate = map(torch.cat, zip(*curves))
    owners = strokes.cells.notes
    noisiness = without_trend(
        noises.where(alone[owners], math.nan), strokes.pitches[owners], details.level[own][owners]
    )
    return Take(strokes, terms, Curves(level.where(alone[owners], math.nan), pitch, brightness, depth, rate, noisiness))


def _dry_level_db(loudness: Tensor, room: Room | None) -> Tensor:
    if room is None or room.response is not None:
        return loudness
    floor = db_to_power(loudness.max() + _FLOOR_DB)
    return loudness + dereverberation_db(loudness[None], room.at_rate(room.sample_rate).cpu(), FRAME_RATE, floor)[0]


def _snapped(strokes: Strokes, level_db: Tensor) -> Strokes:
    """Joined strokes meet at the lowest level near their boundary, so that the mean dip is as sharp as each one."""
    spare = ((strokes.lengths - SHORTEST_FRAMES) // 2).clamp(min=0)
    moves = torch.arange(-_SNAP, _SNAP + 1)
    allowed = (moves <= spare[:, None]) & (-moves <= spare.roll(1)[:, None])
    lowest = strokes.starts + moves[windows(level_db, _SNAP)[strokes.starts].where(allowed, math.inf).argmin(-1)]
    starts = lowest.where(strokes.joined, strokes.starts)
    return strokes._replace(starts=starts, stops=starts.roll(-1).where(strokes.joined.roll(-1), strokes.stops))


def _own_cells(strokes: Strokes, measured: MeasuredNotes) -> tuple[Tensor, ...]:
    """For each cell: the pitch's deviation, its share in dB of all the strokes, its slope and its noise."""
    owners, frames = strokes.cells
    counts = measured.cells.notes.bincount(minlength=len(measured.notes))
    first, count = (counts.cumsum(0) - counts)[strokes.sources[owners]], counts[strokes.sources[owners]]
    first = first.clamp(max=len(measured.cells.frames) - 1)
    since = frames - measured.cells.frames[first]
    rows, inside = first + since.minimum(count - 1).clamp(min=0), (since >= 0) & (since < count)
    partials = measured.partials
    powers = db_to_power(partials.level[rows])
    shares_db = power_to_db(powers / frames.bincount(powers).float()[frames])
    deviation, slope, noise = (
        x[rows].where(inside, math.nan) for x in (partials.deviation, partials.slope, partials.noise)
    )
    return deviation, shares_db, slope, noise


def _slides(strokes: Strokes, front_end: EarAnalysis) -> Tensor:
    """The seconds for which the main voice lies between each stroke's pitch and the one before."""
    track = track_activations(front_end.audio, front_end.activations, keys_between())
    pitch = (hz_to_midi(track.f0_hz) - front_end.activations.tuning).where(track.voiced, math.nan).cpu()
    near = windows(pitch, _SLIDE_REACH)[strokes.starts.clamp(max=len(pitch) - 1)]
    ends = torch.stack([strokes.pitches, strokes.pitches - strokes.intervals])[..., None]
    offsets = torch.arange(-_SLIDE_REACH, _SLIDE_REACH + 1)
    within = (offsets < strokes.lengths[:, None] / 2) & (-offsets < strokes.lengths.roll(1)[:, None] / 2)
    gliding = (near.diff(prepend=near[:, :1]) * strokes.intervals.sign()[:, None]).nan_to_num() > 1 / FRAME_RATE
    frames = (within & gliding & (near > ends.amin(0) + _BETWEEN) & (near < ends.amax(0) - _BETWEEN)).sum(-1)
    return (frames * (frames >= _SHORTEST_SLIDE) / FRAME_RATE).where(strokes.may_slide, math.nan)


def _curves(level_db: Tensor, deviation: Tensor, slope: Tensor, terms: Terms) -> tuple[Tensor, ...]:
    """The first five of one stroke."""
    pitch = deviation - terms.intonation / 100
    pitch = pitch.where(pitch.abs() < _STRAY, math.nan)
    depth = rate = unknown = torch.full_like(level_db, math.nan)
    if terms.vibrato_depth > 0 and pitch.isfinite().sum() > 1:
        frames, known = torch.arange(len(pitch)).float(), pitch.isfinite()
        filled = interpolate(frames, frames[known], pitch[known])
        size, phase = demodulate_vibrato(filled, float(terms.vibrato_rate), FRAME_RATE)
        pitch = pitch - size * phase.cos()
        depth = 100 * size / terms.vibrato_depth - 1
        rate = torch.gradient(phase)[0] * FRAME_RATE / (2 * math.pi * terms.vibrato_rate) - 1
    level = (level_db - level_db.median()).clamp(min=-_DEEPEST_DB)
    if terms.level.isnan():
        return (unknown,) * 5
    return level, pitch, slope - slope.nanmedian(), depth, rate
