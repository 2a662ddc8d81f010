"""The square-root cubature Kalman filter (Arasaratnam and Haykin 2009)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.precision import Layer, full_precision
from torchbow.ops.bridge import is_differentiated

Model = Callable[[Tensor], tuple[Tensor, ...]]


class Gaussian(NamedTuple):
    """A mean ``(..., n)``, and a square root ``(..., n, n)`` of the covariance: ``root @ root.mT``."""

    mean: Tensor
    root: Tensor


def _points(state: Gaussian) -> Tensor:
    offsets = math.sqrt(state.mean.shape[-1]) * state.root.mT
    return state.mean[..., None, :] + torch.cat([offsets, -offsets], -2)


def _centred(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean over the points, and rows whose outer products add up to the covariance."""
    mean = values.mean(-2, keepdim=True)
    return mean[..., 0, :], (values - mean) / math.sqrt(values.shape[-2])


def _triangular(rows: Tensor) -> Tensor:
    return torch.linalg.qr(rows, "reduced" if is_differentiated(rows) else "r").R.mT


class CubatureKalmanFilter(Layer):
    """Filters a nonlinear model whose noise may depend on the state. No covariance is ever formed.

    Both models take the cubature points, ``(..., 2 n, n)``, and return a row for each; noises are averaged.

    It is the square-root filter of Arasaratnam and Haykin (2009).

    Args:
        transition: Gives the next state's mean and the variances of its noise.
        observation: Gives the observation's mean and the variances of its noise, and optionally a vector ``e`` that
            adds ``e eᵀ`` to the noise's covariance. The cost is linear in the size of the observation.

    Example:
        >>> import torch
        >>> from torchbow import transcription
        >>> walk = transcription.CubatureKalmanFilter(lambda x: (x, 0.01 + 0 * x), lambda x: (x**3, 0.1 + 0 * x))
        >>> means, _ = walk(torch.full((20, 1), 8.0), torch.ones(1), 0.5 * torch.eye(1))
        >>> round(means[-1].item(), 1)
        2.0
    """

    def __init__(self, transition: Model, observation: Model) -> None:
        super().__init__()
        self.transition, self.observation = transition, observation

    def predict(self, state: Gaussian) -> Gaussian:
        """Move the state on by one frame.

        Args:
            state: Its mean ``(..., n)``, and a square root of its covariance.

        Returns:
            The next state, likewise.
        """
        values, variances = self.transition(_points(state))
        mean, rows = _centred(values)
        return Gaussian(
            mean, _triangular(torch.cat([rows, variances.expand_as(values).mean(-2).sqrt().diag_embed()], -2))
        )

    def update(self, state: Gaussian, observed: Tensor) -> Gaussian:
        """Condition on ``(..., m)``, in which NaN marks a value that is missing."""
        points = _points(state)
        values, variances, *direction = self.observation(points)
        (expected, spread), rows = _centred(values), _centred(points)[1]
        if direction:  # one more source of spread, which moves the observation and not the state
            spread = torch.cat([spread, direction[0].expand_as(values).mean(-2, keepdim=True)], -2)
            rows = nn.functional.pad(rows, (0, 0, 0, 1))
        scale = variances.expand_as(values).mean(-2).rsqrt() * ~observed.isnan()
        spread = spread * scale[..., None, :]
        surprise = (observed.nan_to_num() - expected) * scale
        eye = torch.eye(spread.shape[-2], dtype=spread.dtype, device=spread.device)
        factor = torch.linalg.cholesky_ex(eye + spread @ spread.mT).L
        solved = torch.linalg.solve_triangular(factor, torch.cat([rows, spread @ surprise[..., None]], -1), upper=False)
        return Gaussian(state.mean + (solved[..., :-1] * solved[..., -1:]).sum(-2), _triangular(solved[..., :-1]))

    @full_precision
    def forward(self, observations: Tensor, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """Filter a sequence.

        Args:
            observations: ``(..., T, m)``, NaN where missing.
            mean: Of the state at frame 0 before it is observed, ``(..., n)``.
            root: A square root of its covariance, ``(..., n, n)``.

        Returns:
            The filtered means and variances, each ``(..., T, n)``.
        """
        batch = torch.broadcast_shapes(observations.shape[:-2], mean.shape[:-1], root.shape[:-2])
        state, means, variances = Gaussian(mean.expand(*batch, -1), root.expand(*batch, -1, -1)), [], []
        for t, observed in enumerate(observations.unbind(-2)):
            state = self.update(self.predict(state) if t else state, observed)
            means.append(state.mean)
            variances.append(state.root.square().sum(-1))
        return torch.stack(means, -2), torch.stack(variances, -2)
