"""From the terms and the curves of each stroke to an instrument's controls on each string."""

import math

import torch
from torch import Tensor

from torchbow.expression.rendering.marks import Written
from torchbow.expression.rendering.player.curves import Curves
from torchbow.expression.rendering.player.strokes import Strokes
from torchbow.expression.rendering.player.terms import Terms
from torchbow.fitting.learned.gestures import ATTACK, leap_dips_db
from torchbow.music.units import midi_to_hz
from torchbow.synth.controls import FRAME_RATE, OFF_DB, InstrumentControls

RING = 25  # frames that a string sounds on after a note

_RING_DB = 2.5  # a frame
_FULL_BOW_DB, _LEAST_SCRAPE = 6.0, 0.5  # the dip before a note from which its start scrapes fully; and a slur's share
_STEADY_WANDER = 0.15  # of a finger's, which an open string's pitch has from the bow
_FASTEST, _DEEPEST = 0.3, 0.9  # the most by which a vibrato's rate and depth stray from its note's, as shares
_VIBRATO_RISE = 6  # frames
_PLUCK_DB, _PLUCK_DECAY_DB, _PLUCK_PITCH, _PLUCK_DOUBLING = 6.0, 32.0, 67, 24  # the decay is a second's, at that pitch
_PLUCK_DULLING, _PLUCK_SECONDS, _PLUCK_NOISE_DB = 7.0, 0.15, -20.0
_APART = 1e4  # more than any curve spans


def controls_of(strokes: Strokes, terms: Terms, curves: Curves, written: Written, frames: int) -> InstrumentControls:
    """Each ``(strings, frames)``. The ``level`` among the terms is the RMS level in dB here."""
    like = terms.level
    owners, ages = strokes.cells.notes.to(like.device), strokes.ages.to(like)
    written = Written(*(x.to(like) if x.is_floating_point() else x.to(like.device) for x in written))
    own = Terms(*(term.index_select(0, owners) for term in terms))
    pitches = strokes.pitches.to(like)[owners]

    wander = _centred(curves.pitch, strokes) * torch.where(written.steady | written.plucked, _STEADY_WANDER, 1)
    vibrato = _vibrato(strokes, own, curves, written)
    pitch = pitches + own.intonation / 100 + wander + vibrato + written.semitones + _glides(strokes, terms)

    seconds = ages / FRAME_RATE
    decay_db = _PLUCK_DB - _PLUCK_DECAY_DB * 2 ** ((pitches - _PLUCK_PITCH) / _PLUCK_DOUBLING) * seconds
    level_db = own.level + written.gain_db + decay_db.where(written.plucked, _centred(curves.level, strokes))
    dulling = _PLUCK_DULLING * torch.expm1(-seconds / _PLUCK_SECONDS)
    brightness = own.brightness + written.brightness + dulling.where(written.plucked, curves.brightness)

    scrapes = (own.dip / _FULL_BOW_DB).clamp(_LEAST_SCRAPE, 1).where(strokes.joined.to(like.device)[owners], 1)
    attack = scrapes * like.new_tensor([*ATTACK[1:], 0])[ages.long().clamp(max=len(ATTACK) - 1)]
    sustained = curves.noisiness.clamp(max=0)  # more noise than usual is the attack's, which the instrument knows
    noisiness = (_PLUCK_NOISE_DB * (1 - attack)).where(written.plucked, sustained)
    cells = InstrumentControls.of(
        midi_to_hz(pitch), level_db, brightness=brightness, noisiness=noisiness, attack=attack, warmth=written.warmth
    )
    return _on_strings(cells, strokes, frames)


def _centred(curve: Tensor, strokes: Strokes) -> Tensor:
    """Less each stroke's median, which is what its term says."""
    owners, lengths = strokes.cells.notes, strokes.lengths
    order = (curve.detach().cpu().double() + _APART * owners.double()).argsort()
    medians = order[lengths.cumsum(0) - lengths + (lengths - 1) // 2]
    return curve - curve.index_select(0, medians[owners].to(curve.device))


def _vibrato(strokes: Strokes, own: Terms, curves: Curves, written: Written) -> Tensor:
    """In semitones. Its phase starts anew with each stroke."""
    rate = own.vibrato_rate * (1 + _centred(curves.rate, strokes).clamp(-_FASTEST, _FASTEST))
    turns = (rate.cpu().double() / FRAME_RATE).cumsum(0)
    turns = turns - turns[torch.arange(len(turns)) - strokes.ages]
    depth = own.vibrato_depth * (1 + _centred(curves.depth, strokes).clamp(-_DEEPEST, _DEEPEST))
    depth = depth.where(written.vibrato_cents.isnan(), written.vibrato_cents.nan_to_num() * ~written.steady)
    rise = (strokes.ages / _VIBRATO_RISE).clamp(max=1).to(depth)
    return depth / 100 * rise * torch.sin(2 * math.pi * (turns % 1)).to(depth)


def _glides(strokes: Strokes, terms: Terms) -> Tensor:
    """In semitones. A slide takes the end of the stroke before, so that each note has its own pitch on time."""
    owners, frames = strokes.cells
    slides = (FRAME_RATE * terms.slide.roll(-1)).minimum(strokes.lengths.to(terms.slide) - 1)
    left = (strokes.stops[owners] - frames).to(slides)
    done = (1 - left / (1 + slides[owners.to(slides.device)])).clamp(min=0)
    return strokes.intervals.roll(-1)[owners].to(slides) * (1 - torch.cos(math.pi * done)) / 2


def _on_strings(cells: InstrumentControls, strokes: Strokes, frames: int) -> InstrumentControls:
    """After a stroke the string rings on. In the rest that follows, it waits at the next stroke's pitch."""
    owners, times = strokes.cells
    numbers = torch.full((int(strokes.strings.max()) + 1, frames), -1)
    numbers[strokes.strings[owners], times] = torch.arange(len(times))
    last = numbers.cummax(-1).values
    coming = numbers.where(numbers >= 0, len(times) - 1).flip(-1).cummin(-1).values.flip(-1)
    since = (torch.arange(frames) - times[last]).where(last >= 0, frames + RING)
    rows = last.where(since <= RING, coming).to(cells.f0_hz.device)
    controls = InstrumentControls(*(control.index_select(0, rows.flatten()).view(rows.shape) for control in cells))
    since = since.to(controls.level_db)
    level_db = controls.level_db - _RING_DB * since - leap_dips_db(controls.f0_hz)
    level_db = level_db.clamp(min=OFF_DB).where(since <= RING, OFF_DB)
    return controls._replace(level_db=level_db, attack=controls.attack * (since == 0))
