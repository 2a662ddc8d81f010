"""The sparse variational GP that all keys share."""

import torch
from torch import Tensor

from torchbow._internal.dependencies import torchscript_optional
from torchbow._internal.devices import widest_float
from torchbow.transcription.deep_kernel.predictive import JITTER, Posterior, Predictive

with torchscript_optional():
    import gpytorch
    from linear_operator.operators import DiagLinearOperator


class SharedGP(gpytorch.models.ApproximateGP):
    """Three latent functions (frame, onset, velocity) with one RBF kernel and one set of inducing points."""

    def __init__(self, inputs: int, inducing: int) -> None:
        outputs = torch.Size([3])
        belief = gpytorch.variational.CholeskyVariationalDistribution(inducing, outputs)
        super().__init__(
            gpytorch.variational.VariationalStrategy(self, torch.randn(inducing, inputs), belief, jitter_val=JITTER)
        )
        self.variational_strategy.variational_params_initialized.fill_(1)
        with torch.no_grad():
            belief.chol_variational_covar.mul_(0.1)
        self.mean = gpytorch.means.ConstantMean(batch_shape=outputs)
        self.mean.constant = torch.tensor([-1.5, -2.0, 0.0])
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
        self.kernel.outputscale, self.kernel.base_kernel.lengthscale = 4.0, 2 * inputs**0.5
        self.key_state = gpytorch.likelihoods.BernoulliLikelihood()
        self.velocity = gpytorch.likelihoods.GaussianLikelihood()

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))

    def expected_log_likelihoods(self, x: Tensor, targets: Tensor) -> Tensor:
        """Of each cell's frame, onset and velocity ``(cells, 3)``, as ``(3, cells)``. Labels may be soft."""
        with gpytorch.settings.linalg_dtypes(widest_float(x.device)):
            latent = self(x)
            means, variances = latent.mean, latent.variance
        states = gpytorch.distributions.MultivariateNormal(means[:2], DiagLinearOperator(variances[:2]))
        velocity = gpytorch.distributions.MultivariateNormal(means[2], DiagLinearOperator(variances[2]))
        on = self.key_state.expected_log_prob(torch.ones_like(means[:2]), states)
        off = self.key_state.expected_log_prob(torch.zeros_like(means[:2]), states)
        of_velocity = self.velocity.expected_log_prob(targets[:, 2], velocity)
        return torch.cat([torch.lerp(off, on, targets[:, :2].T), of_velocity[None]])

    def predictive(self, like: Tensor) -> Predictive:
        """It gives what a call gives."""
        belief = self.variational_strategy._variational_distribution
        return Posterior(
            points=self.variational_strategy.inducing_points,
            lengthscale=self.kernel.base_kernel.lengthscale[0],
            prior_mean=self.mean.constant,
            prior_variance=self.kernel.outputscale,
            mean=belief.variational_mean,
            root=belief.chol_variational_covar,
        ).predictive(like)

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.predictive(x).marginals(x)
