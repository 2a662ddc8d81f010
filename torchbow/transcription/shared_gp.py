"""The sparse variational GP that all keys share."""

from typing import NamedTuple

import gpytorch
import torch
from torch import Tensor

from torchbow._devices import narrow, wide
from torchbow.transcription.kernel import rbf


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
        whitened = rbf(x, self.points, self.lengthscale) @ self.whitening
        changes = torch.stack([((whitened @ change) * whitened).sum(-1) for change in self.covariance_changes], -1)
        return self.prior_mean + whitened @ self.mean.T, (self.prior_variance + changes).clamp(min=0)


class SharedGP(gpytorch.models.ApproximateGP):
    """Three latent functions (frame, onset, velocity) with one RBF kernel and one set of inducing points."""

    def __init__(self, inputs: int, inducing: int) -> None:
        outputs = torch.Size([3])
        belief = gpytorch.variational.CholeskyVariationalDistribution(inducing, outputs)
        super().__init__(
            gpytorch.variational.VariationalStrategy(self, torch.randn(inducing, inputs), belief, jitter_val=1e-3)
        )
        self.variational_strategy.variational_params_initialized.fill_(1)
        with torch.no_grad():
            belief.chol_variational_covar.mul_(0.1)
        self.mean = gpytorch.means.ConstantMean(batch_shape=outputs)
        self.mean.constant = torch.tensor([-1.5, -2.0, 0.0])
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
        self.kernel.outputscale, self.kernel.base_kernel.lengthscale = 4.0, 2 * inputs**0.5
        self.key_state, self.velocity = (
            gpytorch.likelihoods.BernoulliLikelihood(),
            gpytorch.likelihoods.GaussianLikelihood(),
        )

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))

    def predictive(self, like: Tensor) -> Predictive:
        """It gives what a call gives, without GPyTorch's caches and its float64."""
        strategy = self.variational_strategy
        belief = strategy._variational_distribution
        scale, lengthscale = self.kernel.outputscale.to(like), self.kernel.base_kernel.lengthscale[0].to(like)
        points = strategy.inducing_points.to(like)

        gram = wide(scale) * rbf(wide(points), wide(points), wide(lengthscale))
        eye = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        root = torch.linalg.cholesky_ex(gram + strategy.jitter_val * eye).L
        spread = belief.chol_variational_covar.to(like).tril()
        return Predictive(
            points=points,
            lengthscale=lengthscale,
            whitening=scale * narrow(torch.linalg.solve_triangular(root, eye, upper=False), like).T,
            prior_mean=self.mean.constant.to(like),
            prior_variance=scale + strategy.jitter_val,
            mean=belief.variational_mean.to(like),
            covariance_changes=spread @ spread.mT - narrow(eye, like),
        )

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.predictive(x).marginals(x)
