"""Variational EM for the loudness model, which also finds how many primitives a performance needs."""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.expression.dynamics.frames import Frames
from torchbow.expression.dynamics.inference import (
    SWELL,
    MeanField,
    first_moments,
    mean_field_step,
    primitive_table,
    sequences,
)
from torchbow.expression.dynamics.jumps import shock_moments
from torchbow.expression.dynamics.model import ORDER, PRIOR, Conjugate, Primitives, evidence
from torchbow.expression.dynamics.outline import BEND, NOTE, SLOPE, Outline, measure_strokes, refine_outline
from torchbow.ops import Smoothed
from torchbow.ssm.inference.chain import ChainPosterior, chain_e_step, chain_m_step
from torchbow.ssm.inference.em import merge_by_bic, run_em
from torchbow.ssm.inference.partly_switching import infer_states

_UNEVENNESS = 0.02, 100.0  # the range of the variances of levels and swells, in dB²
_BENDS = 0.1, 5.0  # in units of BEND: more would let the dynamics follow single notes
_IMAGINED = 0.03  # shocks of variance one that are counted too, so that a performance without any is defined


class _State(NamedTuple):
    primitives: Primitives
    field: MeanField
    swelling: Tensor
    chain: ChainPosterior
    used: Tensor
    bound: float  # its part that the chain decides


def fit_primitives(
    primitives: Primitives, frames: Frames, unevenness: Tensor, rounds: int
) -> tuple[Primitives, Tensor, int]:
    """The primitives, the unevenness, and the number of primitives in use. The later rounds merge primitives."""
    levels, swelling, bend = unevenness
    outline, levels, bend = _fit_outline(frames, levels, bend, rounds)
    model = sequences(frames, outline, swelling)
    field = mean_field_step(primitives, frames, model, first_moments(model))
    state = _e_step(primitives, frames, field, swelling, torch.ones_like(primitives.noise, dtype=torch.bool))
    step = partial(_em_round, frames, outline)
    merging = [number for number in range(rounds // 2, rounds) if (rounds - number) % 2]
    for start, stop in pairwise([0, *merging, rounds]):
        state, _ = run_em(step, state, stop - start)
        state = _prune(frames, state) if stop < rounds else state
    return state.primitives, torch.stack([levels, state.swelling, bend]), int(state.used.sum())


def _em_round(frames: Frames, outline: Outline, state: _State) -> _State:
    primitives, responsibilities = _m_step(frames, state), state.chain.responsibilities
    model = sequences(frames, outline, state.swelling)
    field = MeanField(model, infer_states(primitives.regimes(), model, responsibilities), responsibilities)
    scales = 1 - model.shared.transition[..., SWELL, SWELL].square()
    swelling = _variance(field.states.smoothed, model.shared.transition, SWELL, state.swelling, scales)
    return _e_step(primitives, frames, field, swelling.clamp(*_UNEVENNESS), state.used)


def _fit_outline(frames: Frames, levels: Tensor, bend: Tensor, rounds: int) -> tuple[Outline, Tensor, Tensor]:
    strokes, ones = measure_strokes(frames), torch.ones_like(frames.loudness)
    outline = refine_outline(None, frames, strokes, levels, bend)
    for _ in range(rounds):
        run = outline.states, strokes.transition
        levels = _variance(*run, NOTE, levels, ones * frames.entering).clamp(*_UNEVENNESS)
        bend = _variance(*run, SLOPE, bend, ones * BEND).clamp(*_BENDS)
        outline = refine_outline(outline, frames, strokes, levels, bend)
    return outline, levels, bend


def _variance(states: Smoothed, transition: Tensor, row: int, last: Tensor, scales: Tensor) -> Tensor:
    """MacKay's update of ``last``, where a state's shocks have the variances ``last * scales``. It outruns EM's."""
    mean, variance = shock_moments(states, transition[:, :-1, row], row)
    weights = scales[:, :-1].reciprocal().nan_to_num(posinf=0)
    determined = ((weights > 0).to(weights.dtype) - weights * variance / last).sum().clamp(min=0)
    return ((weights * mean.square()).sum() + _IMAGINED) / (determined + _IMAGINED)


def _e_step(primitives: Primitives, frames: Frames, field: MeanField, swelling: Tensor, used: Tensor) -> _State:
    """Of the chain, given the states."""
    table, regimes = primitive_table(primitives, frames, field.model, field.states.moments), primitives.regimes()
    chain = chain_e_step(table, regimes.log_transition, regimes.log_initial, None)
    return _State(primitives, field, swelling, chain, used, float(chain.log_likelihood.sum()))


def _m_step(frames: Frames, state: _State) -> Primitives:
    weights = (state.chain.responsibilities * frames.sounding[..., None]).flatten(0, 1)
    statistics = evidence(state.field.states.moments, frames.timbre).flatten(0, 1)
    posterior = Conjugate.after(weights.sum(0), weights.T @ statistics)
    coefficients, noise_rate = posterior.forgetful()
    return Primitives(
        coefficients=coefficients,
        noise=noise_rate / posterior.noise_shape,
        timbre_mean=posterior.timbre_mean,
        timbre_variance=posterior.timbre_rate / posterior.timbre_shape,
        log_transition=chain_m_step(state.chain, PRIOR, state.used)[0],
    )


def _prune(frames: Frames, state: _State) -> _State:
    """The BIC counts independent frames. Timbre drifts slowly, so in full every further primitive would seem to pay."""

    def refit(now: _State) -> _State:
        return _e_step(_m_step(frames, now), frames, now.field, now.swelling, now.used)

    def table(now: _State) -> Tensor:
        return primitive_table(now.primitives, frames, now.field.model, now.field.states.moments)

    def penalty(now: _State) -> float:
        parameters = ORDER + 2 * frames.timbre.shape[-1] + 2 * int(now.used.sum()) - 1
        return span * parameters * math.log(max(int(frames.sounding.sum()) / span, math.e)) / 2

    state = refit(state)
    errors = frames.timbre - state.chain.responsibilities @ state.primitives.timbre_mean
    span = _correlated_frames(errors * frames.sounding[..., None])
    return merge_by_bic(state, refit, table, penalty, tries=1)


def _correlated_frames(errors: Tensor) -> float:
    """How many frames are worth one independent frame, as for a first-order process."""
    correlation = float((errors[:, 1:] * errors[:, :-1]).sum() / errors.square().sum().clamp(min=1e-12))
    return max((1 + correlation) / (1 - correlation + 1e-3), 1.0)
