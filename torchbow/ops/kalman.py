"""Inference in linear Gaussian models: ``x[t + 1] = A[t] x[t] + N(0, Q[t])``, ``y[t] = H x[t] + N(0, R)``.

All four functions take the same arguments:

- ``observations``: ``(..., T, M)``. A NaN marks its whole frame as missing.
- ``transition``: ``(D, D)``, or ``(..., T, D, D)``, where row ``t`` takes the state from frame ``t`` to ``t + 1``
  and a time axis of length one repeats.
- ``process_cov``: as ``transition``. It may be singular.
- ``emission``: ``(M, D)`` or ``(..., T, M, D)``.
- ``observation_cov``: ``(M, M)`` or ``(..., T, M, M)``. It may be zero.
- ``initial_mean``, ``initial_cov``: ``(..., D)`` and ``(..., D, D)``, the state at frame 0 before it is observed.
- ``lengths``: frames in use of a padded batch, ``(...,)``. The padding counts as missing.
- ``backend``: ``"torch"`` forces the back end that other devices use.

The arithmetic is float64 whatever the input, and every result is differentiable.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._tensors import full_precision
from torchbow.ops import _kalman_numba, _kalman_torch
from torchbow.ops._backend import Backend, needs_gradient, uses_numba
from torchbow.ops._kalman_model import Model, ldl, make_model, solve, symmetric
from torchbow.ops._linear_recursion import recur


class Filtered(NamedTuple):
    """The state given the frames so far: ``(..., T, D)`` and ``(..., T, D, D)``."""

    log_likelihood: Tensor
    means: Tensor
    covariances: Tensor


class Smoothed(NamedTuple):
    """The state given all frames. ``cross_covariances[t]`` is ``Cov(x[t], x[t + 1])``, ``(..., T - 1, D, D)``."""

    log_likelihood: Tensor
    means: Tensor
    covariances: Tensor
    cross_covariances: Tensor


@full_precision
def kalman_log_likelihood(
    observations: Tensor,
    transition: Tensor,
    process_cov: Tensor,
    emission: Tensor,
    observation_cov: Tensor,
    initial_mean: Tensor,
    initial_cov: Tensor,
    *,
    lengths: Tensor | None = None,
    backend: Backend = None,
) -> Tensor:
    """Log density of the observed frames, ``(...,)``."""
    parameters = transition, process_cov, emission, observation_cov, initial_mean, initial_cov
    batch, model = make_model(observations, *parameters, lengths=lengths)
    return _filter(model, backend)[0].reshape(batch).to(observations.dtype)


@full_precision
def kalman_filter(
    observations: Tensor,
    transition: Tensor,
    process_cov: Tensor,
    emission: Tensor,
    observation_cov: Tensor,
    initial_mean: Tensor,
    initial_cov: Tensor,
    *,
    lengths: Tensor | None = None,
    backend: Backend = None,
) -> Filtered:
    """Each frame's state given that frame and those before it."""
    parameters = transition, process_cov, emission, observation_cov, initial_mean, initial_cov
    batch, model = make_model(observations, *parameters, lengths=lengths)
    return Filtered(*_restored(batch, observations, *_filter(model, backend)))


@full_precision
def kalman_smoother(
    observations: Tensor,
    transition: Tensor,
    process_cov: Tensor,
    emission: Tensor,
    observation_cov: Tensor,
    initial_mean: Tensor,
    initial_cov: Tensor,
    *,
    lengths: Tensor | None = None,
    backend: Backend = None,
) -> Smoothed:
    """Each frame's state given all frames, in the Bryson-Frazier form, which inverts no state covariance."""
    parameters = transition, process_cov, emission, observation_cov, initial_mean, initial_cov
    batch, model = make_model(observations, *parameters, lengths=lengths)
    run = _innovations(model, backend)
    pull = recur(run.closed_loop, run.weighted @ run.innovations, backend, reverse=True)
    stiffness = recur(run.closed_loop, run.weighted @ run.emission, backend, congruent=True, reverse=True)
    kept = torch.eye(pull.shape[-2], dtype=pull.dtype, device=pull.device) - stiffness @ run.covs
    means, covs = (run.means + run.covs @ pull)[..., 0], symmetric(run.covs @ kept)
    cross = run.covs[:, :-1] @ run.closed_loop.mT @ kept[:, 1:]
    return Smoothed(*_restored(batch, observations, run.log_likelihood, means, covs, cross))


@full_precision
def kalman_sample(
    observations: Tensor,
    transition: Tensor,
    process_cov: Tensor,
    emission: Tensor,
    observation_cov: Tensor,
    initial_mean: Tensor,
    initial_cov: Tensor,
    *,
    lengths: Tensor | None = None,
    generator: torch.Generator | None = None,
    backend: Backend = None,
) -> Tensor:
    """One reparameterised path of states from the posterior, ``(..., T, D)``. Expand the batch to draw more.

    This is Durbin and Koopman's (2002) simulation smoother. It simulates the filter's error and not the
    state, since the error stays bounded where the dynamics do not.
    """
    parameters = transition, process_cov, emission, observation_cov, initial_mean, initial_cov
    batch, model = make_model(observations, *parameters, lengths=lengths)
    y, size = model.y, model.initial_mean.shape[-1]
    draws = torch.randn(*y.shape[:2], size + y.shape[2], generator=generator, dtype=y.dtype, device=y.device)
    if uses_numba(backend, y) and not needs_gradient(*model):
        filtered = _kalman_numba.kalman_filter(*model, [0] * size)[1:]
        states = _kalman_numba.kalman_simulate(
            *model[1:5], model.initial_cov, *filtered, draws[..., :size], draws[..., size:], [0] * size
        )
        return _restored(batch, observations, states)[0]

    def scaled(standard: Tensor, variances: Tensor) -> Tensor:
        return (standard * torch.where(variances > 0, variances, 1).sqrt() * (variances > 0))[..., None]

    run = _innovations(model, backend)
    mixing, variances = ldl(torch.cat([model.initial_cov[:, None], model.steps(model.process_cov)], 1))
    shocks, sensor = mixing @ scaled(draws[..., :size], variances), scaled(draws[..., size:], model.noise)
    misled = model.steps(model.transition) @ (run.covs @ run.weighted @ sensor)[:, :-1]
    error = recur(run.closed_loop, torch.cat([shocks[:, :1], shocks[:, 1:] - misled], 1), backend)
    pull = recur(
        run.closed_loop, run.weighted @ (run.innovations - run.emission @ error - sensor), backend, reverse=True
    )
    return _restored(batch, observations, (run.means + error + run.covs @ pull)[..., 0])[0]


class _Innovations(NamedTuple):
    """A filter run: predicted states, ``v``, ``H``, ``HᵀS⁻¹`` and ``A (I - K H)``. Vectors are columns."""

    log_likelihood: Tensor
    means: Tensor
    covs: Tensor
    innovations: Tensor
    emission: Tensor
    weighted: Tensor
    closed_loop: Tensor


def _innovations(model: Model, backend: Backend) -> _Innovations:
    log_likelihood, *filtered = _filter(model, backend)
    means, covs = model.predict(*filtered)
    y, emission, noise = model.observed()
    weighted = solve(emission @ covs @ emission.mT + noise, emission).mT
    transition = model.steps(model.transition)
    closed_loop = transition - transition @ (covs @ weighted)[:, :-1] @ emission[:, :-1]
    return _Innovations(log_likelihood, means, covs, y - emission @ means, emission, weighted, closed_loop)


def _restored(batch: torch.Size, like: Tensor, *results: Tensor) -> list[Tensor]:
    return [x.reshape((*batch, *x.shape[1:])).to(like.dtype) for x in results]


def _filter(model: Model, backend: Backend) -> tuple[Tensor, Tensor, Tensor]:
    if not uses_numba(backend, model.y):
        return _kalman_torch.run_filter(model)
    log_likelihood, means, covs = _kalman_numba.Filter.apply(*model)
    return log_likelihood[:, 0], means, covs
