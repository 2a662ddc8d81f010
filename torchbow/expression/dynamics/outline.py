"""The outline of the dynamics, from the levels of whole notes.

A note's level is the dynamics, plus an offset for its pitch (a body and a room make some pitches louder), plus an
unevenness of its own. The dynamics keep a slope, and may jump at an onset. Within their notes all strokes share one
shape, without which strokes that each die away would pass for a diminuendo broken by jumps.

Variances are in dB², for frames 10 ms apart. They were chosen on rendered phrases under known gain curves.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow.expression.dynamics.frames import Frames
from torchbow.expression.dynamics.jumps import shock_moments, sparse_variance
from torchbow.expression.dynamics.model import moving_average
from torchbow.ops import Smoothed
from torchbow.ops.kalman.functions import smoothed
from torchbow.ops.kalman.model import Model

DYNAMICS, SLOPE, NOTE, _SIZE = range(4)
BEND = 2e-6  # the unit of the slope's steps

_WALK, _SLOPE_MEMORY = 1e-4, 0.997  # a slope lasts about 3 s
_FIRST_DYNAMICS, _FIRST_SLOPE = 400.0, 1e-3
_SUBITO_CHANCE, _SUBITO_VARIANCE = 0.06, 50.0  # at each onset
_FIRST_JUMP, _NO_JUMP = 2.0, 1e-3
_PITCH_VARIANCE, _MOMENTUM = 3.0, 0.5
_AGE_STEP, _AGES, _UNSHAPED = 3, 21, 6.0  # the shared shape: frames a step, steps, and imagined frames without any
_NEARBY, _RIPPLE_FRAMES, _LEAST_RIPPLE = 60, 3.0, 0.05  # frames round which it is measured, and for which it lasts


class Strokes(NamedTuple):
    """What the rounds share: the loudness less the shared shape, its noise ``(B, 1)``, and the notes' lengths."""

    levels: Tensor
    ripple: Tensor
    lengths: Tensor
    transition: Tensor


class Outline(NamedTuple):
    """The states after a round, and for the next: each step's variance, and the pitches' offsets and their trend."""

    states: Smoothed
    steps: Tensor
    offsets: Tensor
    trend: Tensor


def measure_strokes(frames: Frames) -> Strokes:
    times = torch.arange(frames.loudness.shape[1], device=frames.loudness.device)
    notes = pad(torch.where(frames.entering, times + 1, 0).cummax(1).values[:, :-1], (1, 0))  # named by their starts
    ages = ((times - notes) // _AGE_STEP).clamp(max=_AGES - 1)
    ones = torch.ones_like(frames.loudness)
    lengths = frames.pooled(ones, notes, len(times)).clamp(min=1)

    def within_notes(values: Tensor) -> Tensor:
        return values - frames.pooled(values, notes, len(times)) / lengths

    shape = 0 * ones
    weight = frames.entering.any(1, keepdim=True) / (frames.pooled(ones, ages, _AGES) + _UNSHAPED)
    for _ in range(3):  # notes differ in length, so their means and the shape are found in turn
        shape = shape + weight * frames.pooled(within_notes(frames.loudness - shape), ages, _AGES)
    levels = frames.loudness - shape + frames.mean(shape)

    about_note = frames.mean(within_notes(levels).square())
    about_average = frames.mean((levels - moving_average(levels, frames.sounding, _NEARBY)).square())
    entries = {(DYNAMICS, DYNAMICS): 1.0, (DYNAMICS, SLOPE): 1.0, (SLOPE, SLOPE): _SLOPE_MEMORY}
    transition = frames.matrix(_SIZE, {**entries, (NOTE, NOTE): ~frames.entering})
    return Strokes(levels, _RIPPLE_FRAMES * about_note.minimum(about_average) + _LEAST_RIPPLE, lengths, transition)


def refine_outline(last: Outline | None, frames: Frames, strokes: Strokes, unevenness: Tensor, bend: Tensor) -> Outline:
    """One round: smooth, and then judge the jumps and move the offsets."""
    zero, once = torch.zeros_like(strokes.levels), frames.first()
    steps, offsets, trend = last[1:] if last else (_WALK + _FIRST_JUMP * (zero + frames.entering), zero, zero)
    variances = {DYNAMICS: steps, SLOPE: BEND * bend, NOTE: unevenness * frames.entering}
    first: dict[int, Tensor | float] = {DYNAMICS: _FIRST_DYNAMICS, SLOPE: _FIRST_SLOPE, NOTE: unevenness}
    model = Model(
        y=(strokes.levels - offsets).where(frames.sounding, torch.nan)[..., None],
        transition=strokes.transition,
        bias=once.vector(_SIZE, {}),
        process_cov=frames.vector(_SIZE, variances).diag_embed(),
        emission=once.vector(_SIZE, {DYNAMICS: 1.0, NOTE: 1.0})[:, None],
        noise=strokes.ripple[..., None],
        initial_mean=once.vector(_SIZE, {DYNAMICS: frames.mean(strokes.levels)})[:, 0],
        initial_cov=once.vector(_SIZE, first)[:, 0].diag_embed(),
    )
    states = smoothed(model)

    jumps = shock_moments(states, strokes.transition[:, :-1, DYNAMICS], DYNAMICS)
    wanted = sparse_variance(steps[:, :-1], *jumps, math.log(_SUBITO_CHANCE / (1 - _SUBITO_CHANCE)), _SUBITO_VARIANCE)
    halfway = (steps * pad(wanted + _NO_JUMP**2, (0, 1), value=_WALK)).sqrt()  # neighbours would claim one jump in turn
    steps = (halfway + _NO_JUMP).where(frames.entering, _WALK)

    if frames.pitches is not None:  # a step of Newton's method, with a bound on the curvature
        errors = strokes.levels - offsets - states.means[..., DYNAMICS] - states.means[..., NOTE]
        slope = frames.pooled(errors / strokes.ripple, frames.pitches, 128) - offsets / _PITCH_VARIANCE
        curvature = frames.pooled(1 / (unevenness * strokes.lengths + strokes.ripple), frames.pitches, 128)
        trend = _MOMENTUM * trend + slope / (curvature + 1 / _PITCH_VARIANCE)
    return Outline(states, steps, offsets + trend, trend)
