"""The Kalman kernels as torch operators. Arguments come in the order of :class:`Model`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchbow._internal.devices import is_traced
from torchbow.ops.bridge import Gradients, Recursion, operator
from torchbow.ops.kalman import kernels, smoothing_kernels, torch_form
from torchbow.ops.kalman.model import Model

_FEWEST_UNROLLED = 1000  # frames of a batch; with fewer, the time goes to Python and not to the kernel


def unrolled_size(model: Model) -> list[int]:
    """The kernels' ``size``."""
    states = model.initial_mean.shape[-1]
    is_long = is_traced() or model.y.shape[:2].numel() >= _FEWEST_UNROLLED  # a traced length may be any
    return [0] * states if is_long and states <= kernels.MOST_UNROLLED else []


@operator("kalman_filter", kernels.run_filter)
def run_filter(
    y: Tensor, a: Tensor, b: Tensor, q: Tensor, h: Tensor, r: Tensor, mean: Tensor, cov: Tensor, size: list[int]
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    (batch, frames, channels), d = y.shape, mean.shape[-1]
    shapes = (1,), (frames, d), (frames, d, d), (frames, channels, d + 2)
    log_likelihood, means, covs, tape = (y.new_empty(batch, *shape) for shape in shapes)
    return log_likelihood, means, covs, tape


@operator("kalman_filter_adjoint", kernels.filter_adjoint)
def _filter_adjoint(
    a: Tensor,
    b: Tensor,
    q: Tensor,
    h: Tensor,
    r: Tensor,
    means: Tensor,
    covs: Tensor,
    tape: Tensor,
    d_log_likelihood: Tensor,
    d_means: Tensor,
    d_covs: Tensor,
    size: list[int],
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    inputs = tape[..., 0], a, b, q, h, r, means[:, 0], covs[:, 0]
    dy, da, db, dq, dh, dr, dx, dp = (x.new_zeros(x.shape) for x in inputs)
    return dy, da, db, dq, dh, dr, dx, dp


def _adjoint(arguments: Sequence[Any], outputs: Sequence[Tensor], gradients: Gradients) -> Gradients:
    (total, means, covs, tape), (d_total, d_means, d_covs) = outputs, gradients
    return _filter_adjoint(
        *arguments[1:6],
        means,
        covs,
        tape,
        total.new_zeros(total.shape) if d_total is None else d_total,
        means[:, :0] if d_means is None else d_means,
        covs[:, :0] if d_covs is None else d_covs,
        arguments[-1],
    )


FILTER = Recursion(run_filter, _adjoint, torch_form.run_filter, results=3)


@operator("kalman_smooth", smoothing_kernels.smooth)
def smooth(
    a: Tensor, h: Tensor, means: Tensor, covs: Tensor, tape: Tensor, size: list[int]
) -> tuple[Tensor, Tensor, Tensor]:
    return means.new_empty(means.shape), covs.new_empty(covs.shape), covs.new_empty(covs[:, 1:].shape)


@operator("kalman_simulate", smoothing_kernels.simulate)
def simulate(
    a: Tensor,
    q: Tensor,
    h: Tensor,
    r: Tensor,
    cov: Tensor,
    means: Tensor,
    covs: Tensor,
    tape: Tensor,
    shocks: Tensor,
    sensor: Tensor,
    size: list[int],
) -> Tensor:
    return means.new_empty(means.shape)
