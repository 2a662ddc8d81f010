"""A sparse Gaussian process whose posterior is updated in closed form, or by Newton's method, without gradients."""

import math

import torch
from torch import Tensor, nn

from torchbow._internal.precision import Layer, exact_product, full_precision
from torchbow.transcription.kernel import rbf

_JITTER = 1e-3
_CLUSTERING_ROUNDS, _NEWTON_STEPS = 4, 7
_STEP_SHARES = 1, 0.5, 0.2, 0.05, 0.01, 0  # of a Newton step, of which the best is taken


class CorrectionGP(Layer):
    """Functions ``f(x) = φ(x) · w`` with a Gaussian belief in ``w``, where ``φ`` is the whitened RBF kernel column.

    The prior is ``w ~ N(0, I)``, so the correction is zero at first, and stays so far from what was observed.

    Args:
        inputs: Dimensions in.
        outputs: Functions, which share the kernel.
        inducing: Inducing points.
    """

    centre: Tensor
    scale: Tensor
    points: Tensor
    whitening: Tensor
    mean: Tensor
    precision: Tensor

    def __init__(self, inputs: int, outputs: int, inducing: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("scale", torch.ones(inputs))
        self.register_buffer("points", torch.zeros(inducing, inputs))
        self.register_buffer("whitening", torch.zeros(inducing, inducing))
        self.register_buffer("mean", torch.zeros(outputs, inducing))
        self.register_buffer("precision", torch.eye(inducing).repeat(outputs, 1, 1))

    @torch.no_grad()
    def place(self, x: Tensor, *, reach: float, height: float, relevance: Tensor | float = 1.0) -> None:
        """Put the inducing points at the centres of clusters of ``x``.

        The length scale is ``reach`` times the spread of ``x``, and ``height`` is the prior's deviation.
        ``relevance`` shortens it for each input.
        """
        self.centre.copy_(x.mean(0))
        self.scale.copy_(reach * math.sqrt(x.shape[1]) * (x.std(0, correction=0) + 1e-3) / relevance)
        x = (x - self.centre) / self.scale
        points = x[torch.linspace(0, len(x) - 1, len(self.points), device=x.device).long()]
        for _ in range(_CLUSTERING_ROUNDS):
            nearest = (x @ points.T - points.square().sum(-1) / 2).argmax(-1)
            counts = torch.ones_like(points[:, :1]).index_add(0, nearest, torch.ones_like(x[:, :1]))
            points = points.index_add(0, nearest, x) / counts
        self.points.copy_(points)
        points = points.cpu().double()
        root = torch.linalg.cholesky(rbf(points, points, 1.0) + _JITTER * torch.eye(len(points)))
        self.whitening.copy_(height * root.inverse().T.float())

    def _column(self, x: Tensor) -> Tensor:
        return rbf((x - self.centre) / self.scale, self.points, 1.0)

    @full_precision
    def forward(self, x: Tensor) -> Tensor:
        """The posterior means, ``(..., outputs)``."""
        return exact_product(self._column(x), exact_product(self.whitening, self.mean.T).to(x.dtype))

    def basis(self, x: Tensor) -> Tensor:
        return exact_product(self._column(x), self.whitening)

    def unexplained(self, x: Tensor) -> Tensor:
        """The prior variance that is left at ``x`` once the function is known at the inducing points, if it was one."""
        return 1 - self.basis(x).square().sum(-1)

    @torch.no_grad()
    def observe_values(self, output: int, basis: Tensor, values: Tensor, weights: Tensor) -> None:
        """Condition on noisy values of one function. ``weights`` are the precisions of their noise."""
        precision = self.precision[output] + basis.T @ (weights[:, None] * basis)
        self.mean[output] += _solved(precision, basis.T @ (weights * (values - basis @ self.mean[output])))
        self.precision[output] = precision

    @torch.no_grad()
    def observe_labels(self, output: int, basis: Tensor, logits: Tensor, labels: Tensor, weights: Tensor) -> None:
        """Laplace's approximation, for labels whose probability is ``sigmoid(logits + f)``."""
        prior, start = self.precision[output].clone(), self.mean[output].clone()

        def cost(mean: Tensor) -> Tensor:
            misfit = nn.functional.binary_cross_entropy_with_logits(
                logits + basis @ mean, labels, weights, reduction="sum"
            )
            return misfit + (mean - start) @ prior @ (mean - start) / 2

        mean = start
        for _ in range(_NEWTON_STEPS):
            chances = (logits + basis @ mean).sigmoid()
            precision = prior + basis.T @ ((weights * chances * (1 - chances))[:, None] * basis)
            step = _solved(precision, basis.T @ (weights * (labels - chances)) - prior @ (mean - start))
            tried = [mean + share * step for share in _STEP_SHARES]
            mean = min(tried, key=lambda moved: float(cost(moved)))
        self.mean[output], self.precision[output] = mean, precision


def _solved(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.linalg.solve(matrix.cpu().double(), vector.cpu().double()).float().to(vector)
