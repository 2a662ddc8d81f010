"""The Kalman kernels as torch operators. Arguments come in the order of :class:`Model`."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchbow.ops import _kalman_kernels as kernels
from torchbow.ops._backend import cpu_op


@cpu_op(kernels.simulate)
def kalman_simulate(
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


@cpu_op(kernels.run_filter)
def kalman_filter(
    y: Tensor, a: Tensor, q: Tensor, h: Tensor, r: Tensor, mean: Tensor, cov: Tensor, size: list[int]
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    (batch, frames, channels), d = y.shape, len(size)
    shapes = (1,), (frames, d), (frames, d, d), (frames, channels, d + 2)
    log_likelihood, means, covs, tape = (y.new_empty(batch, *shape) for shape in shapes)
    return log_likelihood, means, covs, tape


@cpu_op(kernels.filter_adjoint)
def _kalman_filter_adjoint(
    a: Tensor,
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
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    dy, da, dq, dh, dr, dx, dp = (x.new_zeros(x.shape) for x in (tape[..., 0], a, q, h, r, means[:, 0], covs[:, 0]))
    return dy, da, dq, dh, dr, dx, dp


class Filter(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, y: Tensor, a: Tensor, q: Tensor, h: Tensor, r: Tensor, mean: Tensor, cov: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        log_likelihood, means, covs, tape = kalman_filter(y, a, q, h, r, mean, cov, [0] * mean.shape[-1])
        ctx.save_for_backward(a, q, h, r, means, covs, tape)
        ctx.set_materialize_grads(False)
        return log_likelihood, means, covs

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_total: Tensor | None, d_means: Tensor | None, d_covs: Tensor | None) -> tuple[Tensor, ...]:
        *_, means, covs, _ = ctx.saved_tensors
        return _kalman_filter_adjoint(
            *ctx.saved_tensors,
            means.new_zeros(len(means), 1) if d_total is None else d_total,
            means[:, :0] if d_means is None else d_means,
            covs[:, :0] if d_covs is None else d_covs,
            [0] * means.shape[-1],
        )
