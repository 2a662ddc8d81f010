"""A :class:`System` run forward: draws from it, and the moments of what is to come."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.devices import sample_like
from torchbow.ops.kalman.linear_recursion import recur
from torchbow.ssm.inference.chain import draw_path
from torchbow.ssm.system import System


class Trajectory(NamedTuple):
    """One draw: ``(..., T, M)``, ``(..., T, D)``, and the integer regimes ``(..., T)``."""

    observations: Tensor
    states: Tensor
    regimes: Tensor


class Forecast(NamedTuple):
    """The frames to come: their observations' ``(..., H, M)`` and ``(..., H, M, M)``, and regimes ``(..., H, K)``."""

    means: Tensor
    covariances: Tensor
    regimes: Tensor


def simulate(system: System, covariates: Tensor, generator: torch.Generator | None) -> Trajectory:
    """A draw for each item of ``covariates`` ``(B, T, 1 + U)``, differentiable given its regimes."""
    regimes, size = system.regimes, len(system.initial_mean)
    path = draw_path(regimes.log_transition, regimes.log_initial, covariates.shape[:2], generator)
    normal = sample_like(torch.randn, (*path.shape, size + len(system.noise), 1), covariates, generator)
    weights = regimes.weights[path[:, 1:]]
    roots = torch.linalg.cholesky_ex(regimes.process_cov).L[path[:, 1:]]
    first = system.initial_mean[:, None] + torch.linalg.cholesky_ex(system.initial_cov).L @ normal[:, :1, :size]
    pushes = weights[..., size:] @ covariates[:, :-1, :, None] + roots @ normal[:, 1:, :size]
    states = recur(weights[..., :size], torch.cat([first, pushes], 1), None)[..., 0]
    noise = system.noise.sqrt() * normal[..., size:, 0]
    return Trajectory(torch.cat([states, covariates], -1) @ system.emission.T + noise, states, path)


def moments_ahead(system: System, responsibilities: Tensor, mean: Tensor, cov: Tensor, covariates: Tensor) -> Forecast:
    """The exact mean and covariance of each later frame, over all the ways in which the regimes may go.

    Args:
        system: The model.
        shares: The last frame's regime probabilities, ``(B, K)``.
        mean: Its state's mean, ``(B, D)``.
        cov: Its state's covariance, ``(B, D, D)``.
        covariates: Of the last frame and those to come, ``(B, 1 + H, 1 + U)``.
    """
    regimes, size = system.regimes, len(system.initial_mean)
    switches, matrices = regimes.log_transition.exp(), regimes.weights[..., :size]
    means, covs = mean[:, None].expand(-1, len(switches), -1), cov[:, None]
    rows = []
    for before, now in zip(covariates[:, :-1].unbind(1), covariates[:, 1:].unbind(1)):
        joint = responsibilities[:, None, :] * switches.T  # (B, next regime, last regime)
        responsibilities = joint.sum(-1)
        means, covs = _mixture(joint / responsibilities[..., None].clamp(min=1e-300), means[:, None], covs[:, None])
        means = (matrices @ means[..., None] + regimes.weights[..., size:] @ before[:, None, :, None])[..., 0]
        covs = matrices @ covs @ matrices.mT + regimes.process_cov

        mean, cov = _mixture(responsibilities, means, covs)
        spread = system.emission[:, :size] @ cov @ system.emission[:, :size].T + system.noise.diag()
        rows.append((torch.cat([mean, now], -1) @ system.emission.T, spread, responsibilities))
    return Forecast(*(torch.stack(column, 1) for column in zip(*rows)))


def _mixture(weights: Tensor, means: Tensor, covs: Tensor) -> tuple[Tensor, Tensor]:
    """The moments of a mixture over the last axis of ``weights``."""
    mean = (weights[..., None] * means).sum(-2)
    offsets = means - mean[..., None, :]
    return mean, (weights[..., None, None] * (covs + offsets[..., None] * offsets[..., None, :])).sum(-3)
