"""The switching model of loudness round the outline of :mod:`.outline`, and its mean-field rounds.

Less the outline and its note's level, loudness is the sum of:

- the articulation: the paper's switching AR(3) process, which is forgotten in a rest;
- a swell, which begins anew with each note;
- a correction of the dynamics, as large as the outline is unsure.

The last two are stationary, so neither can hold a trend. Variances are in dB², for frames 10 ms apart.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.expression.dynamics.frames import Frames
from torchbow.expression.dynamics.model import ORDER, REST_VARIANCE, Primitives, lag_moments
from torchbow.expression.dynamics.outline import DYNAMICS, NOTE, Outline, measure_strokes, refine_outline
from torchbow.ops.kalman.model import Model
from torchbow.ssm.inference.partly_switching import Sequences, States, infer_regimes, infer_states, regime_table

ARTICULATION, SWELL, CORRECTION, _SIZE = 0, *range(ORDER, ORDER + 3)
SWELL_MEMORY = 0.985  # what a frame keeps: for about 0.7 s

_CORRECTION_MEMORY = 0.995  # for about 2 s
_METER_NOISE = 1e-4


class MeanField(NamedTuple):
    """The model, its ``q(x)``, and the marginals of the ``q(z)`` that led to it."""

    model: Sequences
    states: States
    responsibilities: Tensor


def sequences(frames: Frames, outline: Outline, swelling: Tensor) -> Sequences:
    """All of the model but the primitives. ``swelling`` is the variance of the swells."""
    means, once = outline.states.means, frames.first()
    rest = frames.loudness - means[..., DYNAMICS] - means[..., NOTE] - outline.offsets
    doubt = frames.mean(outline.states.covariances[..., DYNAMICS, DYNAMICS])
    kept = SWELL_MEMORY * (~frames.entering).to(rest.dtype)
    lags = {(lag, lag - 1): 1.0 for lag in range(1, ORDER)}
    steps: dict[int, Tensor | float] = {
        ARTICULATION: REST_VARIANCE,
        SWELL: swelling * (1 - kept.square()),
        CORRECTION: doubt * (1 - _CORRECTION_MEMORY**2),
    }
    first: dict[int, Tensor | float] = {
        **dict.fromkeys(range(ORDER), REST_VARIANCE),
        SWELL: swelling,
        CORRECTION: doubt,
    }
    shared = Model(
        y=rest.where(frames.sounding, torch.nan)[..., None],
        transition=frames.matrix(_SIZE, {**lags, (SWELL, SWELL): kept, (CORRECTION, CORRECTION): _CORRECTION_MEMORY}),
        bias=once.vector(_SIZE, {}),
        process_cov=frames.vector(_SIZE, steps).diag_embed(),
        emission=once.vector(_SIZE, {ARTICULATION: 1.0, SWELL: 1.0, CORRECTION: 1.0})[:, None],
        noise=once.vector(1, {0: _METER_NOISE}),
        initial_mean=once.vector(_SIZE, {})[:, 0],
        initial_cov=once.vector(_SIZE, first)[:, 0].diag_embed(),
    )
    stepped = frames.sounding & (torch.arange(rest.shape[1], device=rest.device) > 0)
    return Sequences(shared, rest[..., None][..., :0], stepped, frames.lengths)


def first_moments(model: Sequences) -> Tensor:
    """As if all that the outline leaves were articulation."""
    rest = model.shared.y[..., 0]
    return lag_moments(rest.where(~rest.isnan(), 0)) * model.switching[..., None, None]


def primitive_table(primitives: Primitives, frames: Frames, model: Sequences, moments: Tensor) -> Tensor:
    """Eq. 5.10: how well each primitive explains each frame's articulation and timbre."""
    timbre = primitives.timbre_table(frames.timbre) * frames.sounding[..., None]
    return regime_table(primitives.regimes(), model, moments) + timbre


def mean_field_step(primitives: Primitives, frames: Frames, model: Sequences, moments: Tensor) -> MeanField:
    responsibilities = infer_regimes(primitives.regimes(), model, primitive_table(primitives, frames, model, moments))
    return MeanField(model, infer_states(primitives.regimes(), model, responsibilities), responsibilities)


def infer(primitives: Primitives, frames: Frames, unevenness: Tensor, rounds: int) -> tuple[Outline, MeanField]:
    """``rounds`` of the outline, and then half as many of the switching model, which settles sooner."""
    levels, swelling, bend = unevenness
    strokes = measure_strokes(frames)
    outline = refine_outline(None, frames, strokes, levels, bend)
    for _ in range(1, rounds):
        outline = refine_outline(outline, frames, strokes, levels, bend)
    model = sequences(frames, outline, swelling)
    belief = mean_field_step(primitives, frames, model, first_moments(model))
    for _ in range(1, rounds // 2):
        belief = mean_field_step(primitives, frames, model, belief.states.moments)
    return outline, belief
