"""A :class:`System` run forward: draws from it, its filter, and the moments of what is to come."""

import math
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


def check_horizon(horizon: int) -> None:
    if horizon < 1:
        raise ValueError(f"the horizon is a number of frames, at least one, not {horizon}")


def simulate(system: System, covariates: Tensor, generator: torch.Generator | None) -> Trajectory:
    """A draw for each item of ``covariates`` ``(B, T, 1 + U)``, differentiable given its regimes."""
    size, channels = len(system.initial_mean), system.noise.shape[1]
    path = draw_path(system.log_transition, system.log_initial, covariates.shape[:2], generator)
    normal = sample_like(torch.randn, (*path.shape, size + channels, 1), covariates, generator)
    roots = torch.linalg.cholesky_ex(system.process_cov).L
    first = system.initial_mean[:, None] + torch.linalg.cholesky_ex(system.initial_cov).L @ normal[:, :1, :size]
    if system.switching is not None:
        path = _recurrent_path(system, covariates, path[:, 0], first[:, 0, :, 0], normal[..., :size, :], generator)
    weights = system.weights[path[:, 1:]]
    pushes = weights[..., size:] @ covariates[:, :-1, :, None] + roots[path[:, 1:]] @ normal[:, 1:, :size]
    states = recur(weights[..., :size], torch.cat([first, pushes], 1), None)[..., 0]
    emitting = path if len(system.emission) > 1 else path[:1, :1] * 0
    clean = system.emission[emitting] @ torch.cat([states, covariates], -1)[..., None]
    return Trajectory(clean[..., 0] + system.noise[emitting].sqrt() * normal[..., size:, 0], states, path)


@torch.no_grad()
def _recurrent_path(
    system: System, covariates: Tensor, regime: Tensor, state: Tensor, normal: Tensor, generator: torch.Generator | None
) -> Tensor:
    """Where the state decides the next regime, the two are drawn in turn."""
    roots, items = torch.linalg.cholesky_ex(system.process_cov).L, torch.arange(len(state), device=state.device)
    uniform, path = sample_like(torch.rand, (*covariates.shape[:2], 1), covariates, generator), [regime]
    for t in range(1, covariates.shape[1]):
        edges = system.switches(state, covariates[:, t - 1])[items, path[-1]].exp().cumsum(-1)
        path.append((edges[:, :-1] < uniform[:, t]).sum(-1))
        before = torch.cat([state, covariates[:, t - 1]], -1)[..., None]
        state = (system.weights[path[-1]] @ before + roots[path[-1]] @ normal[:, t])[..., 0]
    return torch.stack(path, 1)


class Belief(NamedTuple):
    """One Gaussian for each regime: ``(B, K)``, ``(B, K, D)`` and ``(B, K, D, D)``."""

    shares: Tensor
    means: Tensor
    covs: Tensor


def predicted(system: System, belief: Belief, covariates: Tensor) -> Belief:
    """One step on, from a frame's ``covariates`` ``(B, 1 + U)``. The first two moments are kept.

    Switches that depend on the state are taken at each regime's mean.
    """
    size, regimes = len(system.initial_mean), len(system.weights)
    means, covs = belief.means.expand(-1, regimes, -1), belief.covs
    switches = system.switches(means, covariates[:, None].expand(-1, regimes, -1)).exp()
    joint = (belief.shares[..., None] * (switches if switches.ndim == 2 else switches.diagonal(0, 1, 2).mT)).mT
    shares, matrices = joint.sum(-1), system.weights[..., :size]
    means, covs = mixture(joint / shares[..., None].clamp(min=1e-300), means[:, None], covs[:, None])
    means = (matrices @ means[..., None] + system.weights[..., size:] @ covariates[:, None, :, None])[..., 0]
    return Belief(shares, means, matrices @ covs @ matrices.mT + system.process_cov)


def emitted(system: System, belief: Belief, covariates: Tensor) -> tuple[Tensor, Tensor]:
    """The observation's mean and covariance in each regime."""
    matrices, offsets = system.emission.tensor_split([len(system.initial_mean)], -1)
    means = matrices @ belief.means[..., None] + offsets @ covariates[:, None, :, None]
    return means[..., 0], matrices @ belief.covs @ matrices.mT + system.noise.diag_embed()


def updated(system: System, belief: Belief, y: Tensor, covariates: Tensor) -> tuple[Belief, Tensor]:
    """A Kalman update in each regime, by one frame ``(B, M)``; and that frame's log-likelihood."""
    (means, covs), seen = emitted(system, belief, covariates), ~y.isnan()[:, None, :, None]
    root = torch.linalg.cholesky_ex(covs.where(seen & seen.mT, torch.eye(y.shape[-1]).to(y))).L
    errors, along = y.nan_to_num()[:, None] - means, system.emission[..., : len(system.initial_mean)] @ belief.covs
    white = torch.linalg.solve_triangular(root, torch.cat([errors[..., None], along], -1) * seen, upper=False)
    errors, gains = white[..., :1], white[..., 1:]
    surprise = (errors.square() + seen * math.log(2 * math.pi)).sum((-2, -1)) / 2 + root.diagonal(0, -2, -1).log().sum(
        -1
    )
    logs = belief.shares.clamp(min=1e-300).log() - surprise
    after = Belief(logs.softmax(-1), belief.means + (gains.mT @ errors)[..., 0], belief.covs - gains.mT @ gains)
    return after, logs.logsumexp(-1)


def moments_ahead(system: System, shares: Tensor, mean: Tensor, cov: Tensor, covariates: Tensor) -> Forecast:
    """The mean and covariance of each later frame, over all the ways in which the regimes may go.

    Args:
        system: The model.
        shares: The last frame's regime probabilities, ``(B, K)``.
        mean: Its state's mean, ``(B, D)``.
        cov: Its state's covariance, ``(B, D, D)``.
        covariates: Of the last frame and those to come, ``(B, 1 + H, 1 + U)``.
    """
    belief, rows = Belief(shares, mean[:, None], cov[:, None]), []
    for before, now in zip(covariates[:, :-1].unbind(1), covariates[:, 1:].unbind(1)):
        belief = predicted(system, belief, before)
        rows.append((*mixture(belief.shares, *emitted(system, belief, now)), belief.shares))
    return Forecast(*(torch.stack(column, 1) for column in zip(*rows)))


def mixture(weights: Tensor, means: Tensor, covs: Tensor) -> tuple[Tensor, Tensor]:
    """The moments of a mixture over the last axis of ``weights``."""
    mean = (weights[..., None] * means).sum(-2)
    offsets = means - mean[..., None, :]
    return mean, (weights[..., None, None] * (covs + offsets[..., None] * offsets[..., None, :])).sum(-3)
