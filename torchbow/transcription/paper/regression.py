"""Gaussian-process regression from a frame's spectrum to its 88 velocities (Imamura 2017, chapter 4)."""

import math
from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor, nn

from torchbow._internal.dependencies import torchscript_optional
from torchbow._internal.devices import cast_like, to_float64
from torchbow._internal.precision import Layer, beyond_tf32, exact_product, full_precision
from torchbow.music.rolls import KEYS
from torchbow.transcription.base import Excerpt
from torchbow.transcription.kernel import rbf
from torchbow.transcription.paper.frames import ThesisModel, minimise, random_rows
from torchbow.transcription.prediction import Prediction

with torchscript_optional():
    import gpytorch
    from linear_operator.operators import LinearOperator, LowRankRootLinearOperator

_SUBSET = 1500  # frames behind each gradient of an exact likelihood
_FRAMES_A_POINT = 8  # behind each gradient of the sparse bound
_FIRST_NOISE = 0.12  # of the outputs' variance
_JITTER = 1e-4  # of the kernel's variance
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

    def variance(self, x: Tensor, seen: Tensor) -> Tensor:
        """Eq. 4.3.3 for ``(..., inputs)``, given the inputs ``seen`` of :meth:`condition`. It factorises anew."""
        rows, points, seen = (to_float64(a) for a in (x.flatten(0, -2), self.points, seen))
        lengthscale, scale, noise = map(to_float64, self.hyperparameters())
        eye = torch.eye(len(points)).to(points)
        diagonal = _JITTER * scale if self.sparse else noise
        root = torch.linalg.cholesky_ex(scale * rbf(points, points, lengthscale) + diagonal * eye).L

        def whitened(inputs: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(root, scale * rbf(points, inputs, lengthscale), upper=False)

        columns = whitened(rows)
        variance = scale + noise - columns.square().sum(0)
        if self.sparse:  # the values at the inducing points are themselves in doubt
            known = whitened(seen)
            posterior = torch.linalg.cholesky_ex(eye + known @ known.T / noise).L
            variance = variance + torch.linalg.solve_triangular(posterior, columns, upper=False).square().sum(0)
        return cast_like(variance, x).view(x.shape[:-1])

    def hyperparameters(self) -> tuple[Tensor, Tensor, Tensor]:
        """The length scale, the kernel's variance and the noise's."""
        return self.kernel.base_kernel.lengthscale[0, 0], self.kernel.outputscale, self.likelihood.noise[0]

    def prediction(self, x: Tensor, seen: Tensor) -> Prediction:
        mean = self(x)
        return Prediction(mean, self.variance(x, seen)[..., None].expand_as(mean).clone(), x.clone())

    def _covariance(self, x: Tensor) -> tuple[LinearOperator, Tensor | None]:
        """The prior covariance with its noise, and for a sparse GP the Cholesky factor of the inducing points'."""
        if not self.sparse:
            return self.kernel(x).evaluate_kernel().add_diagonal(self.likelihood.noise), None
        points = self.points.to(x.dtype)
        jitter = _JITTER * self.kernel.outputscale * torch.eye(len(self.points), device=x.device)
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
        self.gp = SharedKernelGP(self.dimensions, self.outputs, inducing or frames, sparse=inducing is not None)
        self.register_buffer("inputs", torch.zeros(frames, self.dimensions))
        self.register_buffer("targets", torch.zeros(frames, self.outputs))

    def estimate(self, audio: Tensor) -> Tensor:
        return self.gp(self.features(audio))

    @full_precision
    def predict(self, features: Tensor) -> Prediction:
        """The mean and the variance of eq. 4.3.2 and 4.3.3, for ``(..., frames, features)``."""
        return self.gp.prediction(features, self.inputs)

    def fit(self, features: Tensor, targets: Tensor, *, steps: int = 100, learning_rate: float = 0.05) -> Self:
        """Start from ``(frames, features)`` and ``(frames, outputs)``, descend :meth:`loss`, and condition on them."""
        self._keep(features, targets)
        self.gp.start(self.inputs, self.targets, reach=2)
        minimise(lambda: self._some_loss(None), self, steps, learning_rate)
        self.finish()
        return self

    def loss(self, features: Tensor, targets: Tensor) -> Tensor:
        """Minus the log marginal likelihood, or its bound, of any number of frames. It can train what makes them."""
        self._check_examples(features, targets)
        return self.gp.loss(features.flatten(0, -2), targets.flatten(0, -2))

    def condition(self, features: Tensor, targets: Tensor) -> None:
        """Predict from these ``frames`` examples from now on, as after a network's features have changed."""
        self._keep(features, targets)
        if not self.gp.sparse:
            self.gp.points.data.copy_(self.inputs)
        self.finish()

    def _keep(self, features: Tensor, targets: Tensor) -> None:
        self._check_examples(features, targets, len(self.inputs))
        self.inputs.copy_(features.detach())
        self.targets.copy_(targets.detach())

    def _some_loss(self, generator: torch.Generator | None) -> Tensor:
        count = _FRAMES_A_POINT * len(self.gp.points) if self.gp.sparse else _SUBSET
        rows = random_rows(self.inputs, count, generator)
        return self.gp.loss(self.inputs[rows], self.targets[rows])

    def prepare(self, excerpts: Iterator[Excerpt]) -> None:
        self.inputs, self.targets = self.draw(excerpts, len(self.inputs))
        self.gp.start(self.inputs, self.targets, reach=2)

    def learn(self, batch: Excerpt, generator: torch.Generator) -> Tensor:
        return self._some_loss(generator)

    def finish(self) -> None:
        self.gp.condition(self.inputs, self.targets)


class ExactRegression(_Regression):
    """An exact GP whose outputs share one RBF kernel (Imamura 2017, chapter 4).

    Args:
        frames: Examples that it keeps. Its kernel is learned on subsets of them.
        spectra: For a piano, how many frames of the thesis's spectrum it sees; with 0, a log-frequency one.
        features: Numbers a frame of your own features, which a call then takes in place of audio.
        outputs: Numbers a frame that are predicted from those.

    Example:
        >>> import torch
        >>> from torchbow import transcription
        >>> x = torch.linspace(0, 6, 40)[:, None]
        >>> gp = transcription.ExactRegression(frames=40, features=1, outputs=1).fit(x, x.sin())
        >>> mean, variance, _ = gp(torch.tensor([[1.57], [20.0]]))
        >>> round(mean[0].item(), 1), bool(variance[1] > 10 * variance[0])
        (1.0, True)
    """

    def __init__(self, *, frames: int = 5000, spectra: int = 0, features: int = 0, outputs: int = KEYS) -> None:
        super().__init__(frames=frames, spectra=spectra, features=features, outputs=outputs)


class SparseRegression(_Regression):
    """As :class:`ExactRegression`, through learned inducing points (Titsias 2009), for many more frames.

    Args:
        frames: Examples that it learns from.
        inducing: Inducing points.
        spectra: For a piano, how many frames of the thesis's spectrum it sees; with 0, a log-frequency one.
        features: Numbers a frame of your own features, which a call then takes in place of audio.
        outputs: Numbers a frame that are predicted from those.

    Example:
        >>> import torch
        >>> from torchbow import transcription
        >>> x = torch.linspace(0, 6, 200)[:, None]
        >>> gp = transcription.SparseRegression(frames=200, inducing=12, features=1, outputs=1).fit(x, x.sin())
        >>> round(gp(torch.tensor([[1.57]])).mean.item(), 1)
        1.0
    """

    def __init__(
        self, *, frames: int = 20000, inducing: int = 500, spectra: int = 0, features: int = 0, outputs: int = KEYS
    ) -> None:
        if inducing > frames:
            raise ValueError(f"{inducing} inducing points need as many frames, not {frames}: lower inducing")
        super().__init__(frames=frames, inducing=inducing, spectra=spectra, features=features, outputs=outputs)
