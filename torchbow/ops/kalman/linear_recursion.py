"""The linear recursion under the Kalman smoother and sampler. Its adjoint is itself, run backwards."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbow.ops.bridge import Backend, Gradients, Recursion, operator, uses_kernel
from torchbow.ops.kalman import smoothing_kernels
from torchbow.ops.scan import Parts, scan


def recur(left: Tensor, drive: Tensor, backend: Backend, *, congruent: bool = False, reverse: bool = False) -> Tensor:
    """``X[t + 1] = L[t] X[t] + drive[t + 1]`` from ``X[0] = drive[0]``, with time on axis 1.

    Args:
        left: ``L``, ``(B, T - 1, D, D)``.
        drive: Columns ``(B, T, D, 1)``, or matrices ``(B, T, D, D)`` if ``congruent``.
        backend: As in the public functions.
        congruent: Use ``L X Lᵀ``, as for a covariance.
        reverse: Run ``X[t] = L[t]ᵀ X[t + 1] + drive[t]`` from the last frame.
    """
    if reverse:
        return recur(left.flip(1).mT, drive.flip(1), backend, congruent=congruent).flip(1)
    right = left.view_as(left) if congruent else torch.ones_like(left[..., :1, :1])
    return _RECURSION(left, right, drive, on_kernel=uses_kernel(backend, drive))


def _scanned(left: Tensor, right: Tensor, drive: Tensor) -> Tensor:
    return scan((drive[:, :1],), (left, right, drive[:, 1:]), _compose, _apply)[0]


def _apply(state: Parts, step: Parts) -> Parts:
    left, right, drive = step
    return (left @ state[0] @ right.mT + drive,)


def _compose(earlier: Parts, later: Parts) -> Parts:
    return later[0] @ earlier[0], later[1] @ earlier[1], *_apply(earlier[2:], later)


@operator("linear_recursion", smoothing_kernels.recur)
def _forward(left: Tensor, right: Tensor, drive: Tensor) -> Tensor:
    return drive.new_empty(drive.shape)


def _adjoint(arguments: Sequence[Any], outputs: Sequence[Tensor], gradients: Sequence[Any]) -> Gradients:
    (left, right, _), (states,), (d_states,) = arguments, outputs, gradients
    d_drive = _forward(left.flip(1).mT, right.flip(1).mT, d_states.flip(1)).flip(1)
    return d_drive[:, 1:] @ right @ states[:, :-1].mT, d_drive[:, 1:].mT @ left @ states[:, :-1], d_drive


_RECURSION = Recursion(_forward, _adjoint, _scanned)
