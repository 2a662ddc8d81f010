"""The moments of a Gaussian chain in information form, ``p(x) ∝ exp(hᵀx - xᵀJx / 2)`` with ``J`` block tridiagonal.

Where every noise has full rank, this is the Kalman smoother in a few operations, and any evidence adds up in it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from torchbow.ops.bridge import Backend, Gradients, Recursion, operator, uses_kernel
from torchbow.ops.compiling import kernel
from torchbow.ops.kalman.model import symmetric
from torchbow.ops.scan import interleave

_MOST_DENSE = 512  # rows of a J that is inverted whole
_COMPLEX_STEP = 1e-60

Moments = tuple[Tensor, Tensor, Tensor, Tensor]


def chain_moments(diagonal: Tensor, upper: Tensor, linear: Tensor, backend: Backend = None) -> Moments:
    """``log det J`` ``(B, 1)``, the means, the covariances, and ``Cov(x[t], x[t + 1])``.

    Args:
        diagonal: ``J[t, t]``, symmetric, ``(B, T, D, D)``.
        upper: ``J[t, t + 1]``, ``(B, T - 1, D, D)``.
        linear: ``h``, ``(B, T, D)``.
        backend: As in the public functions.
    """
    return _MOMENTS(diagonal, upper, linear, on_kernel=uses_kernel(backend, linear))


@kernel
def _eliminate(
    diagonal: ndarray, upper: ndarray, linear: ndarray, log_det: ndarray, means: ndarray, covs: ndarray, cross: ndarray
) -> None:
    """Block elimination, and back. On the way, ``cross[t]`` holds the slope of ``x[t]`` on ``x[t + 1]``."""
    frames, n = linear.shape
    pushed, before, slope = linear[0].copy(), linear[0].copy(), diagonal[0].copy()
    log_det[0] = 0
    for t in range(frames):
        cov = covs[t]
        for i in range(n):
            pushed[i] = linear[t, i]
            for j in range(n):
                cov[i, j] = (diagonal[t, i, j] + diagonal[t, j, i]) / 2
            for k in range(n if t else 0):
                pushed[i] += cross[t - 1, k, i] * before[k]
                for j in range(n):
                    cov[i, j] += upper[t - 1, k, i] * cross[t - 1, k, j]
        for k in range(n):  # Gauss-Jordan, in place
            log_det[0] += np.log(cov[k, k])
            pivot, cov[k, k] = 1 / cov[k, k], 1
            for j in range(n):
                cov[k, j] *= pivot
            for i in range(n):
                if i != k:
                    factor, cov[i, k] = cov[i, k], 0
                    for j in range(n):
                        cov[i, j] -= factor * cov[k, j]
        for i in range(n):
            before[i], means[t, i] = pushed[i], 0
            for j in range(i):
                cov[i, j] = cov[j, i] = (cov[i, j] + cov[j, i]) / 2
        for i in range(n):
            for j in range(n if t + 1 < frames else 0):
                cross[t, i, j] = 0
            for k in range(n):
                means[t, i] += cov[i, k] * pushed[k]
                for j in range(n if t + 1 < frames else 0):
                    cross[t, i, j] -= cov[i, k] * upper[t, k, j]
    for t in range(frames - 2, -1, -1):
        for i in range(n):
            for j in range(n):
                slope[i, j], cross[t, i, j] = cross[t, i, j], 0
            for k in range(n):
                means[t, i] += slope[i, k] * means[t + 1, k]
                for j in range(n):
                    cross[t, i, j] += slope[i, k] * covs[t + 1, k, j]
        for i in range(n):
            for j in range(i + 1):
                for k in range(n):
                    covs[t, i, j] += cross[t, i, k] * slope[j, k]
                covs[t, j, i] = covs[t, i, j]


def _differentiate(
    diagonal: ndarray, upper: ndarray, d_diagonal: ndarray, d_upper: ndarray, linear: ndarray, *outputs: ndarray
) -> None:
    """The means, and how the covariances change along a direction, exactly, by a complex step."""
    moved = diagonal + 1j * _COMPLEX_STEP * d_diagonal, upper + 1j * _COMPLEX_STEP * d_upper
    means, covs, cross = (np.empty(x.shape, complex) for x in outputs)
    _eliminate(*moved, linear + 0j, np.empty(1, complex), means, covs, cross)
    for output, value in zip(outputs, (means.real, covs.imag / _COMPLEX_STEP, cross.imag / _COMPLEX_STEP)):
        output[...] = value


@operator("chain_moments", _eliminate)
def _forward(diagonal: Tensor, upper: Tensor, linear: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    means, covs, cross = (x.new_empty(x.shape) for x in (linear, diagonal, upper))
    return linear.new_empty(linear.shape[0], 1), means, covs, cross


@operator("chain_moments_tangent", _differentiate)
def _tangent(
    diagonal: Tensor, upper: Tensor, d_diagonal: Tensor, d_upper: Tensor, linear: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    return linear.new_empty(linear.shape), diagonal.new_empty(diagonal.shape), upper.new_empty(upper.shape)


def _adjoint(arguments: Sequence[Any], outputs: Sequence[Tensor], gradients: Gradients) -> Gradients:
    """The moments are the gradient of the log normaliser. Its Hessian is symmetric, so the adjoint is a tangent."""
    (diagonal, upper, _), (_, means, covs, cross) = arguments, outputs
    d_log_det, d_means, d_covs, d_cross = (torch.zeros_like(y) if x is None else x for x, y in zip(gradients, outputs))
    pull, by_covs, by_cross = _tangent(diagonal, upper, d_covs, d_cross / 2, d_means)
    weight = d_log_det[..., None, None]
    d_diagonal = by_covs + weight * covs - symmetric(pull[..., None] * means[..., None, :])
    by_means = pull[:, :-1, :, None] * means[:, 1:, None] + means[:, :-1, :, None] * pull[:, 1:, None]
    return d_diagonal, 2 * (by_cross + weight * cross) - by_means, pull


def _inverted(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses, and the summed log determinants ``(B, 1)``."""
    log_roots = torch.linalg.cholesky_ex(matrices).L.diagonal(0, -2, -1).log()
    return torch.linalg.inv_ex(matrices).inverse, 2 * log_roots.flatten(1).sum(1, keepdim=True)


def _dense(diagonal: Tensor, upper: Tensor, linear: Tensor) -> Moments:
    batch, frames, size = linear.shape
    halves = (diagonal / 2).movedim(1, -1).diag_embed(0, 1, 3) + upper.movedim(1, -1).diag_embed(1, 1, 3)
    half = halves.reshape(batch, frames * size, frames * size)
    cov, log_det = _inverted(half + half.mT)
    blocks, means = cov.reshape(halves.shape), (cov @ linear.flatten(1)[..., None]).reshape(batch, frames, size)
    return log_det, means, blocks.diagonal(0, 1, 3).movedim(-1, 1), blocks.diagonal(1, 1, 3).movedim(-1, 1)


def _cyclic_reduction(diagonal: Tensor, upper: Tensor, linear: Tensor) -> Moments:
    """The odd frames are integrated out, the even ones solved likewise, and the odd ones found from those."""
    _, frames, size = linear.shape
    if frames * size <= _MOST_DENSE or frames == 1:
        return _dense(diagonal, upper, linear)
    odds, evens = frames // 2, (frames + 1) // 2

    def shifted(x: Tensor, before: int, count: int) -> Tensor:
        return pad(x, (0, 0, 0, 0, before, 1))[:, :count]

    upper, columns = shifted(upper, 0, frames), linear[..., None]
    coupling = torch.cat([upper[:, : 2 * odds : 2].mT, upper[:, 1::2]], -1)  # to the frames before and after
    spread, log_det = _inverted(symmetric(diagonal[:, 1::2]))
    slopes = -spread @ coupling
    change, push = coupling.mT @ slopes, slopes.mT @ columns[:, 1::2]
    rest, means, covs, cross = _cyclic_reduction(
        diagonal[:, ::2] + shifted(change[..., :size, :size], 0, evens) + shifted(change[..., size:, size:], 1, evens),
        change[:, : evens - 1, :size, size:],
        (columns[:, ::2] + shifted(push[..., :size, :], 0, evens) + shifted(push[..., size:, :], 1, evens))[..., 0],
    )
    means, covs, cross = (shifted(x, 0, odds + 1) for x in (means[..., None], covs, cross))
    cross = cross[:, :odds]
    joint = torch.cat([torch.cat([covs[:, :-1], cross], -1), torch.cat([cross.mT, covs[:, 1:]], -1)], -2)
    odd_means = spread @ columns[:, 1::2] + slopes @ torch.cat([means[:, :-1], means[:, 1:]], -2)
    with_both = slopes @ joint

    return (
        log_det + rest,
        interleave(means, odd_means)[:, :frames, :, 0],
        interleave(covs, spread + with_both @ slopes.mT)[:, :frames],
        interleave(with_both[..., :size].mT, with_both[..., size:])[:, : frames - 1],
    )


_MOMENTS = Recursion(_forward, _adjoint, _cyclic_reduction, results=4)
