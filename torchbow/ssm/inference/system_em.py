"""The M steps of a :class:`System`: of its emission, its first state, and switches that depend on state or inputs."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow.ops import Smoothed
from torchbow.ops.kalman.model import symmetric
from torchbow.ssm.data import Data
from torchbow.ssm.inference.em import LEAST_NOISE, Values
from torchbow.ssm.inference.mean_field import expected_switches
from torchbow.ssm.inference.regression import regression
from torchbow.ssm.system import System

SWITCHES = "switch_logits", "switch_state_weights", "switch_input_weights"

_BORROWED = 2.0  # frames of the common emission that a regime's own counts, for each of its regressors
_SWITCH_STEPS, _SWITCH_RIDGE = 10, 0.01


def emission_m_step(data: Data, states: Smoothed, shares: Tensor | None, fixed: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each channel is regressed on the states, over the frames in which it was seen.

    With ``shares`` ``(B, T, K)`` that is done for each regime. ``fixed`` is as in :func:`regression`.
    """
    mean, variance = data.channel_moments()
    y = (data.y - mean).flatten(0, 1)
    seen, y = (~y.isnan()).to(y.dtype), y.nan_to_num()
    regressors = torch.cat([states.means, data.covariates], -1).flatten(0, 1)
    size, width = states.means.shape[-1], regressors.shape[-1]
    squares = regressors[:, :, None] * regressors[:, None] + pad(
        states.covariances.flatten(0, 1), (0, width - size) * 2
    )

    def moments_of(weights: Tensor) -> Tensor:
        gram = (weights.T @ squares.flatten(1)).view(-1, width, width)
        first_row = torch.cat([(weights * y.square()).sum(0)[:, None], (weights * y).T @ regressors], 1)
        return torch.cat([first_row[:, None], torch.cat([first_row[:, 1:, None], gram], 2)], 1)

    moments, one = moments_of(seen), 1 + size
    if shares is not None:
        common = moments * (_BORROWED * width / moments[:, one, one, None, None].clamp(min=1))
        moments = torch.stack([moments_of(seen * share[:, None]) for share in shares.flatten(0, 1).T]) + common
    centre = pad(mean[:, None], (size, width - size - 1))
    weights, scatter = regression(moments, 1, None if fixed is None else (fixed - centre)[..., None, :])
    counts = moments[..., one, one]
    noise = torch.where(counts > width, scatter[..., 0, 0] / counts.clamp(min=1), variance)
    return weights[..., 0, :] + centre, noise.maximum(LEAST_NOISE * variance)


def initial_m_step(data: Data, states: Smoothed) -> tuple[Tensor, Tensor]:
    """The first frames, and all frames together as one more: from a single start, no spread could be learned."""
    weights = data.inside.to(data.y.dtype) / data.inside.sum()
    weights[:, 0] += 1
    weights = weights.flatten() / weights.sum()
    mean = weights @ states.means.flatten(0, 1)
    centred = states.means.flatten(0, 1) - mean
    cov = torch.tensordot(weights, states.covariances.flatten(0, 1), 1) + (centred.T * weights) @ centred
    return mean, symmetric(cov) + (LEAST_NOISE * cov.diag() + 1e-12).diag()


def switch_m_step(
    values: Values, free: list[str], data: Data, states: Smoothed, moves: Tensor, imagined: Tensor
) -> Values:
    """A few steps of logistic regression, on the expected ``moves`` ``(B, T, K, K)`` and a prior's ``(K, K)``."""
    with torch.inference_mode(False), torch.enable_grad():
        values = {name: value.clone().requires_grad_(name in free) for name, value in values.items()}
        states, moves = Smoothed(*(x.clone() for x in states)), moves + imagined / moves.shape[:2].numel()
        optimiser = torch.optim.LBFGS([values[x] for x in free], max_iter=_SWITCH_STEPS, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimiser.zero_grad()
            ridge = sum(values[name].square().sum() for name in free if name != "switch_logits")
            total = _SWITCH_RIDGE * ridge - (moves * expected_switches(System.of(values), data, states)).sum()
            total.backward()
            return total

        optimiser.step(loss)
    return {name: values[name].detach() for name in free}
