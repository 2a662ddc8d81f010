"""Prediction with the shared GP in plain torch, without the caches, the float64 or the slow import of GPyTorch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.devices import cast_like, to_float64
from torchbow._internal.precision import exact_product
from torchbow.transcription.kernel import rbf

JITTER = 1e-3


class Predictive(NamedTuple):
    """What prediction needs of the posterior, as plain tensors."""

    points: Tensor
    lengthscale: Tensor
    whitening: Tensor
    prior_mean: Tensor
    prior_variance: Tensor
    mean: Tensor
    covariance_changes: Tensor

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Means and variances, each ``(..., 3)``."""
        whitened = exact_product(rbf(x, self.points, self.lengthscale), self.whitening)
        changes = torch.stack([((whitened @ change) * whitened).sum(-1) for change in self.covariance_changes], -1)
        return self.prior_mean + whitened @ self.mean.T, (self.prior_variance + changes).clamp(min=0)


class Posterior(NamedTuple):
    """The GP's parameters. The belief in its whitened values at the ``points`` is ``N(mean, root @ root.T)``."""

    points: Tensor
    lengthscale: Tensor
    prior_mean: Tensor
    prior_variance: Tensor
    mean: Tensor
    root: Tensor

    def predictive(self, like: Tensor) -> Predictive:
        points, lengthscale, prior_mean, scale, mean, root = (x.to(like) for x in self)
        gram = to_float64(scale) * rbf(to_float64(points), to_float64(points), to_float64(lengthscale))
        eye = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        gram_root = torch.linalg.cholesky_ex(gram + JITTER * eye).L
        return Predictive(
            points=points,
            lengthscale=lengthscale,
            whitening=scale * cast_like(torch.linalg.solve_triangular(gram_root, eye, upper=False), like).T,
            prior_mean=prior_mean,
            prior_variance=scale + JITTER,
            mean=mean,
            covariance_changes=root.tril() @ root.tril().mT - cast_like(eye, like),
        )


class SavedGP(nn.Module):
    """Takes the place of a ``SharedGP`` that is only to be loaded and asked.

    It reads GPyTorch's keys, which the saved formats have fixed, so that ``transcribe`` need not import GPyTorch.
    benchmarks/start.py shows what that saves.
    """

    def predictive(self, like: Tensor) -> Predictive:
        return self.posterior.predictive(like)

    def _load_from_state_dict(self, weights: Mapping[str, Tensor], prefix: str, *_: Any) -> None:
        belief = f"{prefix}variational_strategy._variational_distribution"
        self.posterior = Posterior(
            points=weights[f"{prefix}variational_strategy.inducing_points"],
            lengthscale=nn.functional.softplus(weights[f"{prefix}kernel.base_kernel.raw_lengthscale"][0]),
            prior_mean=weights[f"{prefix}mean.raw_constant"],
            prior_variance=nn.functional.softplus(weights[f"{prefix}kernel.raw_outputscale"]),
            mean=weights[f"{belief}.variational_mean"],
            root=weights[f"{belief}.chol_variational_covar"],
        )
