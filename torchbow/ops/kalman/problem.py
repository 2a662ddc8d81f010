"""From the arguments of the public functions to a :class:`Model`: checks, missing values and independent channels."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import warn, with_time_axis
from torchbow._internal.devices import cast_like, is_known_true, to_float64
from torchbow._internal.tensors import length_mask
from torchbow.ops.bridge import flatten_batch, is_differentiated, nan_where_invalid
from torchbow.ops.kalman.model import LEAST_PIVOT, Model, is_covariance, ldl, symmetric

Missing = Literal["frame", "channel"]

_WELL_CONDITIONED = 1e-6  # least ratio of two pivots of a matrix that is safe to factor and to differentiate


class Drive(NamedTuple):
    """What moves a linear Gaussian model besides its noise: ``x' = A x + b + B u`` and ``y = H x + d + F u``.

    Attributes:
        transition_bias: ``b``, ``(D,)`` or ``(..., T, D)``. Row ``t`` acts on the step from frame ``t`` to ``t + 1``.
        emission_bias: ``d``, ``(M,)`` or ``(..., T, M)``.
        inputs: The controls ``u``, ``(..., T, U)``.
        transition_weights: ``B``, ``(D, U)`` or ``(..., T, D, U)``.
        emission_weights: ``F``, ``(M, U)`` or ``(..., T, M, U)``.
    """

    transition_bias: Tensor | None = None
    emission_bias: Tensor | None = None
    inputs: Tensor | None = None
    transition_weights: Tensor | None = None
    emission_weights: Tensor | None = None


class Problem(NamedTuple):
    """A model, and the way from its results back to the caller's.

    Attributes:
        model: What the back ends run.
        valid: Which items have a sensor that is possible. The back ends check the rest.
        aside: The log density of whatever in the observations says nothing of the state, ``(B,)``.
        batch: The caller's leading axes.
        like: The caller's observations.
    """

    model: Model
    valid: Tensor
    aside: Tensor
    batch: torch.Size
    like: Tensor

    def restored(self, log_likelihood: Tensor, *results: Tensor) -> list[Tensor]:
        valid = self.valid & ~log_likelihood.isnan()
        return [
            cast_like(nan_where_invalid(x, valid), self.like).reshape((*self.batch, *x.shape[1:]))
            for x in (log_likelihood + self.aside, *results)
        ]


def make_problem(
    observations: Tensor, *parameters: Tensor, drive: Drive | None, missing: Missing, lengths: Tensor | None
) -> Problem:
    """Check the public arguments, in the order in which the public functions take them."""
    *matrices, mean, cov = map(to_float64, parameters)
    if observations.ndim < 2 or 0 in observations.shape[-2:] or mean.ndim < 1:
        shapes = f"{tuple(observations.shape)} and {tuple(mean.shape)}"
        raise ValueError(f"need observations (..., T, M) and initial_mean (..., D), not {shapes}")
    (frames, m), d = observations.shape[-2:], mean.shape[-1]
    if cov.shape[-2:] != (d, d):
        raise ValueError(f"initial_cov must be (..., {d}, {d}), not {tuple(cov.shape)}")
    wanted = {"transition": (d, d), "process_cov": (d, d), "emission": (m, d), "observation_cov": (m, m)}
    timed = [with_time_axis(name, x, shape, observations) for (name, shape), x in zip(wanted.items(), matrices)]
    y = to_float64(observations)
    bias, offset = _offsets(drive or Drive(), y, d)
    seen = _observed_mask(y, missing)
    if lengths is not None:  # the padding may hold anything
        inside = length_mask(lengths, frames, y.device)
        seen = seen & inside[..., None]
        moving = length_mask(lengths - 1, frames, y.device)
        timed = [_cleared(x, used, 2) for x, used in zip(timed, (moving, moving, inside, inside))]
        bias = _cleared(bias, moving, 1)
    transition, process_cov, emission, observation_cov = timed

    y = (y if offset is None else y - offset).where(seen, 0)
    finite = (y.detach().sum((-2, -1)) + emission.detach().sum((-3, -2, -1))).isfinite()
    collapsed = _collapsed(y, seen, emission, observation_cov)
    if collapsed is None:
        valid, aside = finite & is_covariance(observation_cov).all(-1), y.new_zeros(())
        y, emission, noise = _decorrelated(y, seen, emission, observation_cov)
    else:
        y, emission, aside = collapsed
        valid = finite
        seen = seen[..., :1]
        noise = torch.ones_like(emission[..., 0])
    parts = (y.where(seen, torch.nan), 2), (transition, 3), (bias, 2), (process_cov, 3), (emission, 3), (noise, 2)
    batch, (*flat, valid, aside) = flatten_batch(*parts, (mean, 1), (cov, 2), (valid, 0), (aside, 0))
    return Problem(Model(*flat), valid, aside, batch, observations)


def _offsets(drive: Drive, y: Tensor, states: int) -> tuple[Tensor, Tensor | None]:
    """What is added to each step and to each observation, with a time axis."""
    if (drive.inputs is None) != (drive.transition_weights is None and drive.emission_weights is None):
        raise ValueError("a drive needs both inputs and weights for them, or neither")

    def total(side: str, size: int, bias: Tensor | None, weights: Tensor | None) -> Tensor | None:
        terms = [] if bias is None else [with_time_axis(f"{side}_bias", to_float64(bias), (size,), y)]
        if weights is not None and drive.inputs is not None:
            inputs = with_time_axis("inputs", to_float64(drive.inputs), (weights.shape[-1],), y)
            weights = with_time_axis(f"{side}_weights", to_float64(weights), (size, inputs.shape[-1]), y)
            terms.append(_applied(weights, inputs))
        return sum(terms[1:], terms[0]) if terms else None

    bias = total("transition", states, drive.transition_bias, drive.transition_weights)
    offset = total("emission", y.shape[-1], drive.emission_bias, drive.emission_weights)
    return y.new_zeros(1, states) if bias is None else bias, offset


def _applied(matrices: Tensor, rows: Tensor) -> Tensor:
    """``(..., T or 1, A, B)`` on ``(..., T, B)``. A constant matrix takes one product, not one a frame."""
    return rows @ matrices[..., 0, :, :].mT if matrices.shape[-3] == 1 else (matrices @ rows[..., None])[..., 0]


def _observed_mask(y: Tensor, missing: Missing) -> Tensor:
    """Which values count: ``(..., T, M)``, or ``(..., T, 1)`` if whole frames go together."""
    if missing not in ("frame", "channel"):
        raise ValueError(f"missing must be 'frame' or 'channel', not {missing!r}")
    present = ~y.isnan()
    if missing == "channel" or y.shape[-1] == 1:
        return present
    whole = present.all(-1, keepdim=True)
    if _holds_on_cpu((~whole.any((-2, -1)) & present.any((-2, -1))).any()):
        warn('every frame has a NaN, so nothing is observed: pass missing="channel" to use the other values')
    return whole


def _cleared(parameter: Tensor, used: Tensor, own: int) -> Tensor:
    if parameter.shape[-own - 1] == 1:
        return parameter
    return parameter.where(used.reshape(*used.shape, *[1] * own), 0)


def _decorrelated(y: Tensor, seen: Tensor, emission: Tensor, cov: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Observations, emission and variances of channels that each hold only what the earlier ones do not."""
    variances = cov.diagonal(0, -2, -1)
    if y.shape[-1] == 1 or (not is_differentiated(cov) and _holds_on_cpu(cov == variances.diag_embed())):
        return y, emission, variances
    eye = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
    if not _in_whole_frames(seen):
        cov = cov.where(seen[..., None] & seen[..., None, :], eye)
    root = _safe_root(cov)
    if root is None:
        mixing, noise = ldl(cov)
    else:
        deviations = root.diagonal(0, -2, -1)
        mixing, noise = root / deviations[..., None, :], deviations.square()
    unmixing = torch.linalg.solve_triangular(mixing, eye, upper=False)
    return _applied(unmixing, y), unmixing @ emission, noise


def _collapsed(y: Tensor, seen: Tensor, emission: Tensor, cov: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
    """Trade many constant channels for as few as there are states, if that is safe (Jungbacker and Koopman 2015).

    Returns their observations and emission, with noise of variance one, and the log density of what is left.
    """
    channels, states = emission.shape[-2:]
    if channels < 2 * states or emission.shape[-3] > 1 or cov.shape[-3] > 1 or not _in_whole_frames(seen):
        return None
    root = _safe_root(cov)
    if root is None:
        return None
    unmixing = torch.linalg.solve_triangular(root, torch.eye(channels, dtype=y.dtype, device=y.device), upper=False)
    basis, reduced = torch.linalg.qr(unmixing @ emission)
    pivots = reduced.diagonal(0, -2, -1).abs()
    if not _holds_on_cpu(pivots.amin(-1) > _WELL_CONDITIONED * pivots.amax(-1)):
        return None
    inner = _applied(basis.mT @ unmixing, y)
    energy = (unmixing @ (y.mT @ y)[..., None, :, :] * unmixing).sum((-3, -2, -1))
    each_frame = 2 * root.diagonal(0, -2, -1).log().sum((-2, -1)) + (channels - states) * math.log(2 * math.pi)
    return inner, reduced, (inner.square().sum((-2, -1)) - energy - seen[..., 0].sum(-1) * each_frame) / 2


def _holds_on_cpu(condition: Tensor) -> bool:
    """For the short cuts. Only a CPU is asked, since a GPU would have to wait."""
    return condition.device.type == "cpu" and is_known_true(condition.all())


def _in_whole_frames(seen: Tensor) -> bool:
    return seen.shape[-1] == 1 or _holds_on_cpu(seen == seen[..., :1])


def _safe_root(cov: Tensor) -> Tensor | None:
    """The Cholesky factors, if all the matrices are seen to be far from singular."""
    if cov.device.type != "cpu":
        return None
    root, failed = torch.linalg.cholesky_ex(symmetric(cov))
    sound = root.diagonal(0, -2, -1).square() > LEAST_PIVOT * cov.diagonal(0, -2, -1)
    return root if _holds_on_cpu(sound & (failed == 0)[..., None]) else None
