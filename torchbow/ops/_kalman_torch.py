"""The Kalman filter in plain torch, as a log-depth scan (Särkkä and García-Fernández 2021).

A step from ``x`` to ``x'`` past one observation ``y`` is five tensors: ``p(x' | x, y) = N(F x + b, C)``,
and ``p(y | x) ∝ exp(ηᵀx - xᵀJx / 2)``. Vectors are columns.
"""

import math

import torch
from torch import Tensor

from torchbow.ops._kalman_model import Model, solve, symmetric
from torchbow.ops._scan import Parts, scan


def run_filter(model: Model) -> tuple[Tensor, Tensor, Tensor]:
    """Log-likelihood, filtered means and filtered covariances."""
    y, emission, noise = model.observed()
    size = model.initial_mean.shape[-1]
    # The first frame is a step from a known state, the initial mean, by the identity.
    eye = torch.eye(size, dtype=y.dtype, device=y.device)
    transition = torch.cat([eye.expand(len(y), 1, -1, -1), model.steps(model.transition)], 1)
    spread = symmetric(torch.cat([model.initial_cov[:, None], model.steps(model.process_cov)], 1))
    # A step must leave its observation some doubt, even where the process and the sensor have none.
    doubt = 1e-11 * spread.detach().diagonal(0, -2, -1).sum(-1, keepdim=True) + 1e-150
    along, seen = emission @ spread, emission @ transition
    innovation_cov = along @ emission.mT + noise + doubt.expand(y.shape[:-1]).diag_embed()
    gain, weighted = solve(innovation_cov, torch.cat([along, seen], -1)).mT.split(size, -2)
    steps = transition - gain @ seen, gain @ y, spread - gain @ along, weighted @ y, weighted @ seen
    first = steps[0][:, :1] @ model.initial_mean[:, None, :, None] + steps[1][:, :1], steps[2][:, :1]
    means, covs = scan(first, tuple(part[:, 1:] for part in steps), _compose, _apply)
    means, covs = means[..., 0], symmetric(covs)

    predicted_means, predicted_covs = model.predict(means, covs)
    innovation, innovation_cov = y - emission @ predicted_means, emission @ predicted_covs @ emission.mT + noise
    log_det = innovation_cov[..., 0, 0].log() if y.shape[-2] == 1 else innovation_cov.logdet()
    surprise = (innovation * solve(innovation_cov, innovation)).sum((1, 2, 3)) + log_det.sum(1)
    return -(surprise + (~model.y.isnan()).sum((1, 2), dtype=y.dtype) * math.log(2 * math.pi)) / 2, means, covs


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
