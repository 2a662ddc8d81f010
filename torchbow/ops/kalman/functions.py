"""Inference in linear Gaussian models: ``x[t + 1] = A[t] x[t] + N(0, Q[t])``, ``y[t] = H x[t] + N(0, R)``.

The arithmetic is float64 whatever the input, and every result is differentiable. An item with a parameter
that is not finite, or a covariance that is not positive semi-definite, has NaN throughout its results.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.devices import is_known_true, sample_like
from torchbow._internal.precision import full_precision
from torchbow.ops.bridge import Backend, is_differentiated, uses_kernel
from torchbow.ops.kalman import operators
from torchbow.ops.kalman.linear_recursion import recur
from torchbow.ops.kalman.model import Model, ldl, regular, solve, symmetric
from torchbow.ops.kalman.problem import Drive, Missing, make_problem

_VAGUE, _ROUNDING = 1e5, 1e-15  # a variance over a later one, from which it is vague; and under which that one is zero
_LATER = 512  # frames at the end, in whose second half those are looked for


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
    drive: Drive | None = None,
    missing: Missing = "frame",
    lengths: Tensor | None = None,
    backend: Backend = None,
) -> Tensor:
    """The log density of the observed frames under the model of :func:`kalman_filter`.

    Args:
        observations: ``(..., T, M)``. NaN marks what is missing.
        transition: ``A``: ``(D, D)``, or ``(..., T, D, D)``, where row ``t`` leads from frame ``t`` to ``t + 1``.
        process_cov: ``Q``, shaped likewise. It may be singular.
        emission: ``H``: ``(M, D)`` or ``(..., T, M, D)``.
        observation_cov: ``R``: ``(M, M)`` or ``(..., T, M, M)``. It may be zero.
        initial_mean: Of the state at frame 0 before it is observed, ``(..., D)``.
        initial_cov: ``(..., D, D)``.
        drive: Biases and control inputs.
        missing: Whether a NaN takes out its whole ``"frame"``, or its own ``"channel"`` alone.
        lengths: Frames in use of a padded batch, ``(...,)``.
        backend: ``"torch"`` forces the torch form.

    Returns:
        ``(...,)``, with gradients to every argument.

    Example:
        >>> import torch
        >>> from torchbow import ops
        >>> one, y = torch.eye(1), torch.randn(8, 100, 1)
        >>> ops.kalman_log_likelihood(y, one, one, one, one, torch.zeros(1), one).shape
        torch.Size([8])
    """
    parameters = transition, process_cov, emission, observation_cov, initial_mean, initial_cov
    problem = make_problem(observations, *parameters, drive=drive, missing=missing, lengths=lengths)
    return problem.restored(filtered(problem.model, backend)[0])[0]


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
    drive: Drive | None = None,
    missing: Missing = "frame",
    lengths: Tensor | None = None,
    backend: Backend = None,
) -> Filtered:
    """The Kalman filter for ``x[t + 1] = A x[t] + N(0, Q)`` and ``y[t] = H x[t] + N(0, R)``.

    Args:
        observations: ``(..., T, M)``. NaN marks what is missing.
        transition: ``A``: ``(D, D)``, or ``(..., T, D, D)``, where row ``t`` leads from frame ``t`` to ``t + 1``.
        process_cov: ``Q``, shaped likewise. It may be singular.
        emission: ``H``: ``(M, D)`` or ``(..., T, M, D)``.
        observation_cov: ``R``: ``(M, M)`` or ``(..., T, M, M)``. It may be zero.
        initial_mean: Of the state at frame 0 before it is observed, ``(..., D)``.
        initial_cov: ``(..., D, D)``.
        drive: Biases and control inputs.
        missing: Whether a NaN takes out its whole ``"frame"``, or its own ``"channel"`` alone.
        lengths: Frames in use of a padded batch, ``(...,)``.
        backend: ``"torch"`` forces the torch form.

    Returns:
        The log-likelihood, and each frame's state given that frame and those before it.

    Example:
        >>> import torch
        >>> from torchbow import ops
        >>> one, y = torch.eye(1), torch.full((3, 1), 12.0)
        >>> ops.kalman_filter(y, one, 0 * one, one, one, torch.zeros(1), one).means.flatten().tolist()
        [6.0, 8.0, 9.0]
    """
    parameters = transition, process_cov, emission, observation_cov, initial_mean, initial_cov
    problem = make_problem(observations, *parameters, drive=drive, missing=missing, lengths=lengths)
    return Filtered(*problem.restored(*filtered(problem.model, backend)))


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
    drive: Drive | None = None,
    missing: Missing = "frame",
    lengths: Tensor | None = None,
    backend: Backend = None,
) -> Smoothed:
    """The Kalman smoother for the model of :func:`kalman_filter`.

    It has the Bryson-Frazier form, which inverts no state covariance.

    Args:
        observations: ``(..., T, M)``. NaN marks what is missing.
        transition: ``A``: ``(D, D)``, or ``(..., T, D, D)``, where row ``t`` leads from frame ``t`` to ``t + 1``.
        process_cov: ``Q``, shaped likewise. It may be singular.
        emission: ``H``: ``(M, D)`` or ``(..., T, M, D)``.
        observation_cov: ``R``: ``(M, M)`` or ``(..., T, M, M)``. It may be zero.
        initial_mean: Of the state at frame 0 before it is observed, ``(..., D)``.
        initial_cov: ``(..., D, D)``.
        drive: Biases and control inputs.
        missing: Whether a NaN takes out its whole ``"frame"``, or its own ``"channel"`` alone.
        lengths: Frames in use of a padded batch, ``(...,)``.
        backend: ``"torch"`` forces the torch form.

    Returns:
        The log-likelihood, and each frame's state given all frames.

    Example:
        >>> import torch
        >>> from torchbow import ops
        >>> one, y = torch.eye(1), torch.tensor([[0.0], [torch.nan], [4.0]])
        >>> ops.kalman_smoother(y, one, one, one, 0 * one, torch.zeros(1), one).means.flatten().tolist()
        [0.0, 2.0, 4.0]
    """
    parameters = transition, process_cov, emission, observation_cov, initial_mean, initial_cov
    problem = make_problem(observations, *parameters, drive=drive, missing=missing, lengths=lengths)
    return Smoothed(*problem.restored(*after_vague_start(problem.model, smoothed(problem.model, backend), backend)))


def after_vague_start(model: Model, found: Smoothed, backend: Backend = None) -> Smoothed:
    """While the filter still has a huge first variance, the Bryson-Frazier form loses all its digits.

    Those frames are done again by Rauch, Tung and Striebel's form, as a sum of positive terms.
    """
    first, later = model.initial_cov.detach().diagonal(0, -2, -1), found.covariances.detach()[:, -_LATER:]
    least = later[:, later.shape[1] // 2 :].diagonal(0, -2, -1).abs().amin(1)
    is_doubtful = (first > _VAGUE * least) & (least > _ROUNDING * first)
    if model.y.shape[1] == 1 or (first.device.type == "cpu" and is_known_true(~is_doubtful.any())):
        return found
    covs = filtered(model, backend)[2][:, :-1]
    is_vague = ((covs.detach().diagonal(0, -2, -1) > _VAGUE * least[:, None]) & is_doubtful[:, None]).any(-1)
    is_vague = torch.cat([is_doubtful.any(-1, keepdim=True), is_vague[:, :-1]], 1)  # as the frame was predicted
    is_vague = (is_vague.long().cummin(1).values > 0)[..., None, None]
    transition, noise = model.steps(model.transition), symmetric(model.steps(model.process_cov))
    eye = torch.eye(covs.shape[-1], dtype=covs.dtype, device=covs.device)
    ahead = regular(transition @ covs @ transition.mT + noise).where(is_vague, eye)
    ahead, shared = ahead * (1 + _ROUNDING * eye), transition @ covs * is_vague
    rough = solve(ahead, shared)
    gains = (rough + solve(ahead, shared - ahead @ rough)).mT  # a step of iterative refinement
    kept = eye - gains @ transition
    own = (kept @ covs @ kept.mT + gains @ noise @ gains.mT).where(is_vague, found.covariances[:, :-1])
    mended = recur(gains.mT, torch.cat([own, found.covariances[:, -1:]], 1), backend, congruent=True, reverse=True)
    cross = (gains @ mended[:, 1:]).where(is_vague, found.cross_covariances)
    return found._replace(covariances=symmetric(mended), cross_covariances=cross)


def smoothed(model: Model, backend: Backend = None) -> Smoothed:
    """:func:`kalman_smoother` on a model that is laid out already. Of the results, only the likelihood shows faults."""
    if uses_kernel(backend, model.y) and not is_differentiated(*model):
        size = operators.unrolled_size(model)
        total, *tables = operators.run_filter(*model, size)
        return Smoothed(total[:, 0], *operators.smooth(model.transition, model.emission, *tables, size))
    run = _innovations(model, backend)
    pull = recur(run.closed_loop, run.weighted @ run.innovations, backend, reverse=True)
    stiffness = recur(run.closed_loop, run.weighted @ run.emission, backend, congruent=True, reverse=True)
    kept = torch.eye(pull.shape[-2], dtype=pull.dtype, device=pull.device) - stiffness @ run.covs
    means, covs = (run.means + run.covs @ pull)[..., 0], symmetric(run.covs @ kept)
    cross = run.covs[:, :-1] @ run.closed_loop.mT @ kept[:, 1:]
    return Smoothed(run.log_likelihood, means, covs, cross)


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
    drive: Drive | None = None,
    missing: Missing = "frame",
    lengths: Tensor | None = None,
    generator: torch.Generator | None = None,
    backend: Backend = None,
) -> Tensor:
    """Draw a path of states from the posterior of :func:`kalman_smoother`. Expand the batch to draw more.

    This is Durbin and Koopman's (2002) simulation smoother. It simulates the filter's error and not the
    state, since the error stays bounded where the dynamics do not.

    Args:
        observations: ``(..., T, M)``. NaN marks what is missing.
        transition: ``A``: ``(D, D)``, or ``(..., T, D, D)``, where row ``t`` leads from frame ``t`` to ``t + 1``.
        process_cov: ``Q``, shaped likewise. It may be singular.
        emission: ``H``: ``(M, D)`` or ``(..., T, M, D)``.
        observation_cov: ``R``: ``(M, M)`` or ``(..., T, M, M)``. It may be zero.
        initial_mean: Of the state at frame 0 before it is observed, ``(..., D)``.
        initial_cov: ``(..., D, D)``.
        drive: Biases and control inputs.
        missing: Whether a NaN takes out its whole ``"frame"``, or its own ``"channel"`` alone.
        lengths: Frames in use of a padded batch, ``(...,)``.
        generator: The source of randomness.
        backend: ``"torch"`` forces the torch form.

    Returns:
        The states, reparameterised, ``(..., T, D)``.

    Example:
        >>> import torch
        >>> from torchbow import ops
        >>> one, y = torch.eye(1), torch.randn(100, 1).expand(5, 100, 1)
        >>> ops.kalman_sample(y, one, one, one, one, torch.zeros(1), one).shape
        torch.Size([5, 100, 1])
    """
    parameters = transition, process_cov, emission, observation_cov, initial_mean, initial_cov
    problem = make_problem(observations, *parameters, drive=drive, missing=missing, lengths=lengths)
    model = problem.model
    (batch, frames, channels), size = model.y.shape, model.initial_mean.shape[-1]
    draws = sample_like(torch.randn, (batch, frames, size + observations.shape[-1]), model.y, generator)
    process_draws, sensor_draws = draws[..., :size], draws[..., size : size + channels]
    if uses_kernel(backend, model.y) and not is_differentiated(*model):
        unrolled = operators.unrolled_size(model)
        total, *tables = operators.run_filter(*model, unrolled)
        spreads = model.transition, model.process_cov, model.emission, model.noise, model.initial_cov
        states = operators.simulate(*spreads, *tables, process_draws, sensor_draws, unrolled)
        return problem.restored(total[:, 0], states)[1]

    def scaled(standard: Tensor, variances: Tensor) -> Tensor:
        return (standard * torch.where(variances > 0, variances, 1).sqrt() * (variances > 0))[..., None]

    run = _innovations(model, backend)
    mixing, variances = ldl(torch.cat([model.initial_cov[:, None], model.steps(model.process_cov)], 1))
    shocks = mixing @ scaled(process_draws, variances)
    sensor = scaled(sensor_draws, model.noise)
    misled = model.steps(model.transition) @ (run.covs @ run.weighted @ sensor)[:, :-1]
    error = recur(run.closed_loop, torch.cat([shocks[:, :1], shocks[:, 1:] - misled], 1), backend)
    pull = recur(
        run.closed_loop, run.weighted @ (run.innovations - run.emission @ error - sensor), backend, reverse=True
    )
    return problem.restored(run.log_likelihood, (run.means + error + run.covs @ pull)[..., 0])[1]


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
    log_likelihood, *tables = filtered(model, backend)
    means, covs = model.predict(*tables)
    y, emission, noise = model.observed()
    weighted = solve(regular(emission @ covs @ emission.mT + noise), emission).mT
    transition = model.steps(model.transition)
    closed_loop = transition - transition @ (covs @ weighted)[:, :-1] @ emission[:, :-1]
    return _Innovations(log_likelihood, means, covs, y - emission @ means, emission, weighted, closed_loop)


def filtered(model: Model, backend: Backend) -> tuple[Tensor, Tensor, Tensor]:
    size = operators.unrolled_size(model)
    log_likelihood, means, covs = operators.FILTER(*model, size, on_kernel=uses_kernel(backend, model.y))
    return log_likelihood[:, 0], means, covs
