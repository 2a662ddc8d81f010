"""Gaussian-process regression from a frame's spectrum to its 88 velocities (Imamura 2017, chapter 4)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchbow._internal.dependencies import torchscript_optional
from torchbow._internal.devices import cast_like, to_float64
from torchbow._internal.precision import Layer, beyond_tf32, exact_product, full_precision
from torchbow.music.rolls import KEYS
from torchbow.transcription.base import Excerpt
from torchbow.transcription.kernel import rbf
from torchbow.transcription.paper.frames import ThesisModel, random_rows

with torchscript_optional():
    import gpytorch
    from linear_operator.operators import LinearOperator, LowRankRootLinearOperator

_SUBSET = 1500  # frames behind each gradient of an exact likelihood
_FRAMES_A_POINT = 8  # behind each gradient of the sparse bound
_FIRST_NOISE = 0.12  # of the outputs' variance
_ALWAYS = 1 << 30  # the size up to which GPyTorch factorises: its iterative solves are too rough here


class SharedKernelGP(Layer):
    """GPs for many outputs with one RBF kernel (eq. 4.3.1) and one noise, so that one factorisation serves all.

    Its likelihoods run on GPyTorch's kernels and operators. Prediction needs only ``points`` and ``weights``,
    which :meth:`condition` sets: the mean is ``k(x, points) @ weights + offset`` (eq. 4.3.2).

    Args:
        inputs: Dimensions in.
        outputs: Dimensions out.
        points: Training points if exact, and otherwise inducing points.
        sparse: Use Titsias's (2009) bound, with inducing points that are learned.
    """

    weights: Tensor
    offset: Tensor

    def __init__(self, inputs: int, outputs: int, points: int, *, sparse: bool) -> None:
        super().__init__()
        self.sparse = sparse
        self.points = nn.Parameter(torch.zeros(points, inputs), requires_grad=sparse)
        positive = gpytorch.constraints.Positive(torch.exp, torch.log)
        self.kernel = gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.RBFKernel(lengthscale_constraint=positive), outputscale_constraint=positive
        )
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood(
            noise_constraint=gpytorch.constraints.GreaterThan(1e-5, torch.exp, torch.log)
        )
        self.register_buffer("weights", torch.zeros(points, outputs))
        self.register_buffer("offset", torch.zeros(outputs))

    @torch.no_grad()
    def start(self, x: Tensor, y: Tensor, reach: float = 1.0) -> None:
        """Points from the data, and a kernel to suit its spread."""
        self.points.copy_(x[torch.randperm(len(x))[: len(self.points)]] if self.sparse else x)
        self.offset.copy_(y.mean(0))
        variance = y.var(0).mean() + 1e-4
        self.kernel.base_kernel.lengthscale = reach * (x.var(0).sum() + 1e-6).sqrt()
        self.kernel.outputscale = variance * reach**2
        self.likelihood.noise = _FIRST_NOISE * variance

    def forward(self, x: Tensor) -> Tensor:
        return exact_product(rbf(x, self.points, self.kernel.base_kernel.lengthscale[0]), self.weights) + self.offset

    def _covariance(self, x: Tensor) -> tuple[LinearOperator, Tensor | None]:
        """The prior covariance with its noise, and for a sparse GP the Cholesky factor of the inducing points'."""
        if not self.sparse:
            return self.kernel(x).evaluate_kernel().add_diagonal(self.likelihood.noise), None
        points = self.points.to(x.dtype)
        jitter = 1e-4 * self.kernel.outputscale * torch.eye(len(self.points), device=x.device)
        root = cast_like(torch.linalg.cholesky(to_float64(self.kernel(points).to_dense() + jitter)), x)
        whitened = torch.linalg.solve_triangular(root, self.kernel(points, x).to_dense(), upper=False)
        return LowRankRootLinearOperator(whitened.T).add_diagonal(self.likelihood.noise), root

    @full_precision
    def loss(self, x: Tensor, y: Tensor) -> Tensor:
        """Minus the log marginal likelihood, or its bound, for each value of ``y``."""
        x, y = beyond_tf32(x), beyond_tf32(y)
        covariance, _ = self._covariance(x)
        with gpytorch.settings.max_cholesky_size(_ALWAYS):
            misfit, log_det = covariance.inv_quad_logdet(y - self.offset, logdet=True)
        noise = self.likelihood.noise[0]
        unexplained = (self.kernel.outputscale + noise - covariance.diagonal().mean()) / noise if self.sparse else 0
        return (misfit / y.numel() + log_det / len(x) + unexplained + math.log(2 * math.pi)).to(noise.dtype) / 2

    @torch.no_grad()
    @full_precision
    def condition(self, x: Tensor, y: Tensor) -> None:
        x, y = beyond_tf32(x), beyond_tf32(y)
        covariance, root = self._covariance(x)
        with gpytorch.settings.max_cholesky_size(_ALWAYS):
            weights = covariance.solve(y - self.offset)
        if root is not None:
            projected = self.kernel(self.points.to(x.dtype), x).to_dense() @ weights
            weights = cast_like(torch.cholesky_solve(to_float64(projected), to_float64(root)), x)
        self.weights.copy_(self.kernel.outputscale * weights)


class _Regression(ThesisModel):
    inputs: Tensor
    targets: Tensor

    def __init__(self, **options: int) -> None:
        super().__init__(**options)
        frames, inducing = options["frames"], options.get("inducing")
        self.gp = SharedKernelGP(self.dimensions, KEYS, inducing or frames, sparse=inducing is not None)
        self.register_buffer("inputs", torch.zeros(frames, self.dimensions))
        self.register_buffer("targets", torch.zeros(frames, KEYS))

    def estimate(self, audio: Tensor) -> Tensor:
        return self.gp(self.features(audio))

    def prepare(self, excerpts: Iterator[Excerpt]) -> None:
        self.inputs, self.targets = self.draw(excerpts, len(self.inputs))
        self.gp.start(self.inputs, self.targets, reach=2)

    def learn(self, batch: Excerpt, generator: torch.Generator) -> Tensor:
        count = _FRAMES_A_POINT * len(self.gp.points) if self.gp.sparse else _SUBSET
        rows = random_rows(self.inputs, count, generator)
        return self.gp.loss(self.inputs[rows], self.targets[rows])

    def finish(self) -> None:
        self.gp.condition(self.inputs, self.targets)


class ExactRegression(_Regression):
    """An exact GP on ``frames`` random frames, whose kernel is learned on subsets of them."""

    def __init__(self, *, frames: int = 5000, spectra: int = 0) -> None:
        super().__init__(frames=frames, spectra=spectra)


class SparseRegression(_Regression):
    """A sparse GP with ``inducing`` learned points, which can take many more ``frames``."""

    def __init__(self, *, frames: int = 20000, inducing: int = 500, spectra: int = 0) -> None:
        super().__init__(frames=frames, inducing=inducing, spectra=spectra)
