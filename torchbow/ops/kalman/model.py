"""A linear Gaussian model, laid out as both back ends want it."""

from typing import NamedTuple

import torch
from torch import Tensor

LEAST_PIVOT = 1e-13  # of a variance: less than this of it, given the others, is rounding
ROUNDING, FLOOR = 1e-5, 1e-10  # a covariance may be short of positive by these shares of a variance and of its trace
EXACT = 1e-9  # an observation that leaves no doubt must be met to within this share of its size


class Model(NamedTuple):
    """Float64 inputs with one batch axis, and a time axis that has length one on constants.

    The observation channels are independent, with variances ``noise``. A NaN in ``y`` is one missing value.
    """

    y: Tensor
    transition: Tensor
    bias: Tensor
    process_cov: Tensor
    emission: Tensor
    noise: Tensor
    initial_mean: Tensor
    initial_cov: Tensor

    def observed(self) -> tuple[Tensor, Tensor, Tensor]:
        """Columns ``y``, emission and noise covariance, in which a missing value is one that says nothing."""
        seen = ~self.y.isnan()
        noise = torch.where(seen, self.noise, 1).diag_embed()
        return torch.where(seen, self.y, 0)[..., None], self.emission * seen[..., None], noise

    def steps(self, parameter: Tensor) -> Tensor:
        """One of ``transition``, ``bias`` and ``process_cov`` for each of the ``T - 1`` steps."""
        return parameter.expand(-1, self.y.shape[1], *parameter.shape[2:])[:, :-1]

    def predict(self, means: Tensor, covs: Tensor) -> tuple[Tensor, Tensor]:
        """Each frame's mean (a column) and covariance before it is observed, from the filtered ones."""
        transition = self.steps(self.transition)
        spread = transition @ covs[:, :-1] @ transition.mT + self.steps(self.process_cov)
        ahead = transition @ means[:, :-1, :, None] + self.steps(self.bias)[..., None]
        means = torch.cat([self.initial_mean[:, None, :, None], ahead], 1)
        return means, symmetric(torch.cat([self.initial_cov[:, None], spread], 1))


def symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """``matrix⁻¹ right``, without the error check that would make a GPU wait."""
    return right / matrix if matrix.shape[-1] == 1 else torch.linalg.inv_ex(matrix).inverse @ right


def regular(cov: Tensor) -> Tensor:
    """An innovation covariance in which a channel without any variance, which can teach nothing, has one."""
    return cov + (cov.diagonal(0, -2, -1) <= 0).diag_embed()


def is_covariance(cov: Tensor) -> Tensor:
    """Whether each matrix is finite and, but for rounding, positive semi-definite."""
    cov = symmetric(cov.detach())
    sizes = cov.diagonal(0, -2, -1).abs()
    trace = sizes.sum(-1, keepdim=True)
    factor, failed = torch.linalg.cholesky_ex(cov + (ROUNDING * sizes + FLOOR * trace + 1e-300).diag_embed())
    return (failed == 0) & factor.sum((-2, -1)).isfinite()


def ldl(cov: Tensor) -> tuple[Tensor, Tensor]:
    """``cov = L diag(d) Lᵀ`` with ``L`` unit lower triangular. Unlike Cholesky's, it allows zeros in ``d``."""
    eye = torch.eye(cov.shape[-1], dtype=cov.dtype, device=cov.device)
    rest, columns, pivots = symmetric(cov), [], []
    for k in range(cov.shape[-1]):
        pivot = rest[..., k, k, None]
        positive = pivot > LEAST_PIVOT * cov[..., k, k, None]
        column = eye[k] + rest[..., k] * (1 - eye[: k + 1].sum(0)) * positive / torch.where(positive, pivot, 1)
        rest = rest - column[..., None] * column[..., None, :] * pivot[..., None]
        columns.append(column)
        pivots.append(torch.where(positive, pivot, pivot - pivot.detach()))  # zero, but a variance can grow from there
    return torch.stack(columns, -1), torch.cat(pivots, -1)
