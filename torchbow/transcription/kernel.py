"""The kernel that every piano model uses."""

from torch import Tensor

from torchbow._internal.precision import exact_product


def rbf(a: Tensor, b: Tensor, lengthscale: Tensor | float) -> Tensor:
    """``exp(-|a - b|² / 2ℓ²)`` between the rows of ``a`` and of ``b``."""
    a, b = a / lengthscale, b.to(a.dtype) / lengthscale
    halves = (a.square().sum(-1, keepdim=True) + b.square().sum(-1)[..., None, :]) / 2
    return (exact_product(a, b.mT) - halves).clamp(-60, 0).exp()
