"""Variational EM for the loudness model, which also finds how many primitives a performance needs."""

import math

import torch
from torch import Tensor

from torchbow.expression import phrasing, splitting
from torchbow.expression.jumps import shock_moments
from torchbow.expression.loudness_model import ORDER, PRIOR, Conjugate, Primitives, evidence
from torchbow.expression.played_frames import Frames
from torchbow.expression.splitting import SWELL, Belief, primitive_table
from torchbow.ops import Smoothed
from torchbow.ssm.chain import Visits, closest_pairs, expected_visits, maximised_chain, merged
from torchbow.ssm.mean_field import infer_states

_UNEVENNESS = 0.02, 100.0  # the range of the variances of levels and swells, in dB²
_BENDS = 0.1, 5.0  # in units of BEND: more would let the dynamics follow single notes
_IMAGINED = 0.03  # shocks of variance one that are counted too, so that a performance without any is defined


def adapted(primitives: Primitives, frames: Frames, unevenness: Tensor, rounds: int) -> tuple[Primitives, Tensor, int]:
    """The primitives, the unevenness, and the number of primitives in use. The later rounds merge primitives."""
    levels, swelling, bend = unevenness
    outline, levels, bend = _adapted_outline(frames, levels, bend, rounds)
    model = splitting.sequences(frames, outline, swelling)
    belief = splitting.one_round(primitives, frames, model, splitting.first_moments(model))
    used = torch.ones_like(primitives.noise, dtype=torch.bool)
    for number in range(rounds):
        visits = _visits(primitives, frames, belief)
        if number >= rounds // 2 and (rounds - number) % 2:
            visits, used = _pruned(visits, used, frames, belief)
        primitives = _maximised(visits, used, frames, belief)
        model = splitting.sequences(frames, outline, swelling)
        belief = Belief(model, infer_states(primitives.regimes(), model, visits.shares), visits.shares)
        scales = 1 - model.shared.transition[..., SWELL, SWELL].square()
        swelling = _variance(belief.states.smoothed, model.shared.transition, SWELL, swelling, scales)
        swelling = swelling.clamp(*_UNEVENNESS)
    return primitives, torch.stack([levels, swelling, bend]), int(used.sum())


def _adapted_outline(
    frames: Frames, levels: Tensor, bend: Tensor, rounds: int
) -> tuple[phrasing.Outline, Tensor, Tensor]:
    strokes, ones = phrasing.measure_strokes(frames), torch.ones_like(frames.loudness)
    outline = phrasing.refined(None, frames, strokes, levels, bend)
    for _ in range(rounds):
        run = outline.states, strokes.transition
        levels = _variance(*run, phrasing.NOTE, levels, ones * frames.entering).clamp(*_UNEVENNESS)
        bend = _variance(*run, phrasing.SLOPE, bend, ones * phrasing.BEND).clamp(*_BENDS)
        outline = phrasing.refined(outline, frames, strokes, levels, bend)
    return outline, levels, bend


def _variance(states: Smoothed, transition: Tensor, row: int, last: Tensor, scales: Tensor) -> Tensor:
    """MacKay's update of ``last``, where a state's shocks have the variances ``last * scales``. It outruns EM's."""
    mean, variance = shock_moments(states, transition[:, :-1, row], row)
    weights = scales[:, :-1].reciprocal().nan_to_num(posinf=0)
    determined = ((weights > 0).to(weights.dtype) - weights * variance / last).sum().clamp(min=0)
    return ((weights * mean.square()).sum() + _IMAGINED) / (determined + _IMAGINED)


def _visits(primitives: Primitives, frames: Frames, belief: Belief) -> Visits:
    table = primitive_table(primitives, frames, belief.model, belief.states.moments)
    regimes = primitives.regimes()
    return expected_visits(table, regimes.log_transition, regimes.log_initial, None)


def _maximised(visits: Visits, used: Tensor, frames: Frames, belief: Belief) -> Primitives:
    shares = (visits.shares * frames.sounding[..., None]).flatten(0, 1)
    posterior = Conjugate.after(shares.sum(0), shares.T @ evidence(belief.states.moments, frames.timbre).flatten(0, 1))
    coefficients, noise_rate = posterior.forgetful()
    return Primitives(
        coefficients=coefficients,
        noise=noise_rate / posterior.noise_shape,
        timbre_mean=posterior.timbre_mean,
        timbre_variance=posterior.timbre_rate / posterior.timbre_shape,
        log_transition=maximised_chain(visits, PRIOR, used)[0],
    )


def _pruned(visits: Visits, used: Tensor, frames: Frames, belief: Belief) -> tuple[Visits, Tensor]:
    """Merge the closest primitives for as long as one is not worth its parameters.

    The Bayesian information criterion counts independent frames. Real timbre drifts slowly within a primitive,
    and if its frames counted in full, every further primitive would seem to pay.
    """
    primitives = _maximised(visits, used, frames, belief)
    visits = _visits(primitives, frames, belief)
    span = _correlated_frames((frames.timbre - visits.shares @ primitives.timbre_mean) * frames.sounding[..., None])
    independent = max(int(frames.sounding.sum()) / span, math.e)
    while used.sum() > 1:
        table = primitive_table(primitives, frames, belief.model, belief.states.moments)
        joined, left = merged(visits, used, *closest_pairs(visits, table, used)[0])
        fewer = _maximised(joined, left, frames, belief)
        joined = _visits(fewer, frames, belief)
        parameters = ORDER + 2 * frames.timbre.shape[-1] + 2 * int(used.sum()) - 1
        if (visits.log_likelihood - joined.log_likelihood).sum() / span > parameters * math.log(independent) / 2:
            break
        primitives, visits, used = fewer, joined, left
    return visits, used


def _correlated_frames(errors: Tensor) -> float:
    """How many frames are worth one independent frame, as for a first-order process."""
    correlation = float((errors[:, 1:] * errors[:, :-1]).sum() / errors.square().sum().clamp(min=1e-12))
    return max((1 + correlation) / (1 - correlation + 1e-3), 1.0)
