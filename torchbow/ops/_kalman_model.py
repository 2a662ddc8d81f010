"""A linear Gaussian model's inputs, checked and laid out as both back ends want them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._tensors import length_mask
from torchbow.ops._backend import flatten_batch


class Model(NamedTuple):
    """Float64 inputs with one batch axis, and a time axis that has length one on constants.

    The observation channels are independent, with variances ``noise``; a missing frame is all NaN.
    """

    y: Tensor
    transition: Tensor
    process_cov: Tensor
    emission: Tensor
    noise: Tensor
    initial_mean: Tensor
    initial_cov: Tensor

    def observed(self) -> tuple[Tensor, Tensor, Tensor]:
        """Columns ``y``, emission and noise covariance, in which a missing frame is one that says nothing."""
        seen = ~self.y.isnan()
        noise = torch.where(seen, self.noise, 1).diag_embed()
        return torch.where(seen, self.y, 0)[..., None], self.emission * seen[..., None], noise

    def steps(self, matrix: Tensor) -> Tensor:
        """One of ``transition`` and ``process_cov`` for each of the ``T - 1`` steps."""
        return matrix.expand(-1, self.y.shape[1], -1, -1)[:, :-1]

    def predict(self, means: Tensor, covs: Tensor) -> tuple[Tensor, Tensor]:
        """Each frame's mean (a column) and covariance before it is observed, from the filtered ones."""
        transition = self.steps(self.transition)
        spread = transition @ covs[:, :-1] @ transition.mT + self.steps(self.process_cov)
        means = torch.cat([self.initial_mean[:, None, :, None], transition @ means[:, :-1, :, None]], 1)
        return means, symmetric(torch.cat([self.initial_cov[:, None], spread], 1))


def symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """``matrix⁻¹ right``, without the error check that would make a GPU wait."""
    return right / matrix if matrix.shape[-1] == 1 else torch.linalg.solve_ex(matrix, right).result


def ldl(cov: Tensor) -> tuple[Tensor, Tensor]:
    """``cov = L diag(d) Lᵀ`` with ``L`` unit lower triangular. Unlike Cholesky's, it allows zeros in ``d``."""
    eye = torch.eye(cov.shape[-1], dtype=cov.dtype, device=cov.device)
    rest, columns, pivots = symmetric(cov), [], []
    for k in range(cov.shape[-1]):
        pivot = rest[..., k, k, None]
        positive = pivot > 1e-13 * cov[..., k, k, None]
        column = eye[k] + rest[..., k] * (1 - eye[: k + 1].sum(0)) * positive / torch.where(positive, pivot, 1)
        rest = rest - column[..., None] * column[..., None, :] * pivot[..., None]
        columns.append(column)
        pivots.append(pivot * positive)
    return torch.stack(columns, -1), torch.cat(pivots, -1)


def make_model(observations: Tensor, *parameters: Tensor, lengths: Tensor | None) -> tuple[torch.Size, Model]:
    """Check the public arguments, and return their batch shape with the model."""
    *matrices, mean, cov = (x.double() for x in parameters)
    if observations.ndim < 2 or 0 in observations.shape[-2:] or mean.ndim < 1:
        shapes = f"{tuple(observations.shape)} and {tuple(mean.shape)}"
        raise ValueError(f"need observations (..., T, M) and initial_mean (..., D), not {shapes}")
    (frames, m), d = observations.shape[-2:], mean.shape[-1]
    if cov.shape[-2:] != (d, d):
        raise ValueError(f"initial_cov must be (..., {d}, {d}), not {tuple(cov.shape)}")
    wanted = {"transition": (d, d), "process_cov": (d, d), "emission": (m, d), "observation_cov": (m, m)}
    for (name, (rows, columns)), x in zip(wanted.items(), matrices):
        if x.shape[-2:] != (rows, columns) or x.shape[-3:-2] not in ((), (1,), (frames,)):
            row = f"{rows}, {columns}"
            raise ValueError(f"{name} must be ({row}) or (..., {frames} or 1, {row}), not {tuple(x.shape)}")
    transition, process_cov, emission, noise = (x[None] if x.ndim == 2 else x for x in matrices)
    y = observations.double()
    if lengths is not None:
        y = torch.where(length_mask(lengths, frames)[..., None], y, torch.nan)
    if m == 1:
        noise = noise[..., 0]
    else:
        missing = y.isnan().any(-1, keepdim=True)
        mixing, noise = ldl(noise)
        eye = torch.eye(m, dtype=y.dtype, device=y.device)
        unmixing = torch.linalg.solve_triangular(mixing, eye, upper=False)
        y = torch.where(missing, torch.nan, (unmixing @ torch.where(missing, 0, y)[..., None])[..., 0])
        emission = unmixing @ emission
    batch, flat = flatten_batch(
        (y, 2), (transition, 3), (process_cov, 3), (emission, 3), (noise, 2), (mean, 1), (cov, 2)
    )
    return batch, Model(*flat)
