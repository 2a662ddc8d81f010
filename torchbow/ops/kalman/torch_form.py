"""The Kalman filter in plain torch, as a log-depth scan (Särkkä and García-Fernández 2021).

A step from ``x`` to ``x'`` past one observation ``y`` is five tensors: ``p(x' | x, y) = N(F x + b, C)``,
and ``p(y | x) ∝ exp(ηᵀx - xᵀJx / 2)``. Vectors are columns.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchbow.ops.bridge import nan_where_invalid
from torchbow.ops.kalman.model import EXACT, Model, is_covariance, regular, solve, symmetric
from torchbow.ops.scan import Parts, scan


def run_filter(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Log-likelihood ``(B, 1)``, filtered means and filtered covariances, from the arguments of the kernel."""
    model = Model(*arguments[:-1])
    y, emission, noise = model.observed()
    size = model.initial_mean.shape[-1]
    # The first frame is a step from nowhere, with the initial mean as its bias.
    transition = torch.nn.functional.pad(model.steps(model.transition), (0, 0, 0, 0, 1, 0))
    spread = symmetric(torch.cat([model.initial_cov[:, None], model.steps(model.process_cov)], 1))
    # A step must leave its observation some doubt, even where the process and the sensor have none.
    doubt = 1e-11 * spread.detach().diagonal(0, -2, -1).sum(-1, keepdim=True) + 1e-150
    along, seen = emission @ spread, emission @ transition
    innovation_cov = along @ emission.mT + noise + doubt.expand(y.shape[:-1]).diag_embed()
    gain, weighted = solve(innovation_cov, torch.cat([along, seen], -1)).mT.split(size, -2)
    bias = torch.cat([model.initial_mean[:, None], model.steps(model.bias)], 1)[..., None]
    surprise = y - emission @ bias
    steps = (
        transition - gain @ seen,
        bias + gain @ surprise,
        spread - gain @ along,
        weighted @ surprise,
        weighted @ seen,
    )
    first = steps[1][:, :1], steps[2][:, :1]
    means, covs = scan(first, tuple(part[:, 1:] for part in steps), _compose, _apply)
    means, covs = means[..., 0], symmetric(covs)
    stated = torch.cat([model.initial_cov[:, None], model.process_cov[:, : y.shape[1] - 1]], 1)
    valid = is_covariance(stated).all(1) & means[:, -1].sum(-1).isfinite()
    return nan_where_invalid(_log_likelihood(model, means, covs), valid)[:, None], means, covs


def _log_likelihood(model: Model, means: Tensor, covs: Tensor) -> Tensor:
    y, emission, noise = model.observed()
    means, covs = model.predict(means, covs)
    innovation, cov = y - emission @ means, emission @ covs @ emission.mT + noise
    certain = cov.diagonal(0, -2, -1) <= 0
    contradicted = certain & (innovation.abs() > EXACT * (1 + y.abs()))[..., 0]
    if y.shape[-2] == 1:
        root = regular(cov).sqrt()
        white = innovation / root
    else:
        root, failed = torch.linalg.cholesky_ex(symmetric(regular(cov)))
        white = solve(root, innovation)
        contradicted = contradicted | (failed != 0)[..., None]
    counted = (~model.y.isnan() & ~certain).sum((1, 2), dtype=y.dtype)
    surprise = white.square().sum((1, 2, 3)) + 2 * root.diagonal(0, -2, -1).log().sum((1, 2))
    return (-(surprise + counted * math.log(2 * math.pi)) / 2).masked_fill(contradicted.any((1, 2)), -torch.inf)


def _conditioner(cov: Tensor, information: Tensor) -> Tensor:
    """``(I + C J)⁻¹``, which conditions a Gaussian on the information of a later step."""
    eye = torch.eye(cov.shape[-1], dtype=cov.dtype, device=cov.device)
    return torch.linalg.inv_ex(eye + cov @ information).inverse


def _apply(state: Parts, step: Parts) -> Parts:
    (mean, cov), (f, b, c, eta, j) = state, step
    carry = f @ _conditioner(cov, j)
    return carry @ (mean + cov @ eta) + b, carry @ cov @ f.mT + c


def _compose(earlier: Parts, later: Parts) -> Parts:
    (f1, b1, c1, eta1, j1), (f2, b2, c2, eta2, j2) = earlier, later
    conditioner = _conditioner(c1, j2)
    carry, back = f2 @ conditioner, (conditioner @ f1).mT
    return (
        carry @ f1,
        carry @ (b1 + c1 @ eta2) + b2,
        carry @ c1 @ f2.mT + c2,
        back @ (eta2 - j2 @ b1) + eta1,
        back @ j2 @ f1 + j1,
    )
