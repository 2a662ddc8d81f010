"""A Gaussian process that learns from one example at a time, in bounded memory (Csató and Opper 2002)."""

import math

import torch
from torch import Tensor, nn

from torchbow._internal.devices import cast_like, to_float64
from torchbow._internal.precision import Layer, full_precision
from torchbow.transcription.kernel import rbf

_NOVELTY = 1e-6  # the share of an input's prior variance that the basis must fail to explain for it to join


def _like(x: Tensor, other: Tensor) -> Tensor:
    """``x.to(other)``, in the order that never puts float64 on a device without it."""
    return x.to(other.device).to(other.dtype) if other.dtype == torch.float64 else x.to(other.dtype).to(other.device)


class OnlineGP(Layer):
    """A sparse online GP with an RBF kernel, whose outputs share the basis and ``C`` (Imamura 2017, eq. 6.4.9).

    Predictions are differentiable in the inputs and the kernel. What has been learned belongs to the
    kernel of its time, so set the kernel before the first :meth:`update`.

    Args:
        inputs: Dimensions in.
        outputs: Dimensions out.
        capacity: The most basis vectors. Beyond it, the one that matters least is pruned.
        lengthscale: Of the kernel.
        variance: Of the kernel.
        noise: Variance of the observations.

    Example:
        >>> import torch
        >>> from torchbow import transcription
        >>> gp = transcription.OnlineGP(1, 1)
        >>> for x in torch.linspace(0, 3, 10)[:, None]:
        ...     gp.update(x, x.sin())
        >>> round(gp(torch.tensor([1.57]))[0].item(), 1)
        1.0
    """

    basis: Tensor
    used: Tensor
    alpha: Tensor
    c: Tensor
    inverse_gram: Tensor

    def __init__(
        self,
        inputs: int,
        outputs: int,
        *,
        capacity: int = 200,
        lengthscale: float = 1.0,
        variance: float = 1.0,
        noise: float = 0.01,
    ) -> None:
        super().__init__()
        self.log_kernel = nn.Parameter(torch.tensor([math.log(x) for x in (lengthscale, variance, noise)]))
        slots = capacity + 1  # one is always free for a newcomer
        shapes = {"basis": (inputs,), "used": (), "alpha": (outputs,), "c": (slots,), "inverse_gram": (slots,)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(slots, *shape, dtype=torch.float64))

    def _covariances(self, x: Tensor) -> Tensor:
        lengthscale, variance, _ = _like(self.log_kernel, x).exp()
        return variance * rbf(x, _like(self.basis, x), lengthscale) * _like(self.used, x)

    def mean(self, x: Tensor) -> Tensor:
        """The predictive mean alone, which is cheaper, for ``(..., points, inputs)``."""
        return self._covariances(x) @ _like(self.alpha, x)

    @full_precision
    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Predict.

        Args:
            x: Points, ``(..., inputs)``.

        Returns:
            The mean ``(..., outputs)`` and the latent variance ``(...,)``.
        """
        k = self._covariances(to_float64(x)[..., None, :])[..., 0, :]
        variance = _like(self.log_kernel, k)[1].exp() + ((k @ _like(self.c, k)) * k).sum(-1)
        return cast_like(k @ _like(self.alpha, k), x), cast_like(variance.clamp(min=0), x)

    @torch.no_grad()
    @full_precision
    def update(self, x: Tensor, y: Tensor) -> None:
        """Take in one example, ``(inputs,)`` and ``(outputs,)``. No branch depends on a value, so a GPU never waits."""
        x, y = _like(x, self.basis), _like(y, self.basis)
        _, prior, noise = _like(self.log_kernel, self.basis).exp()
        k = self._covariances(x[None])[0]
        direction, projection = self.c @ k, self.inverse_gram @ k
        novelty, spread = prior - k @ projection, prior + k @ direction + noise
        novel = (novelty > _NOVELTY * prior).to(k.dtype)
        slot = self._slot(self.used.argmin()) * novel

        # A novel input joins the basis. Any other is projected on it.
        direction += slot + (1 - novel) * projection
        spread -= (1 - novel) * novelty
        self.alpha.addr_(direction, (y - k @ self.alpha) / spread)
        self.c.addr_(direction, -direction / spread)
        self.inverse_gram.addr_(projection - slot, (projection - slot) * novel / novelty.clamp(min=1e-30))
        self.basis.addr_(slot, x)
        self.used += slot
        self._prune()

    def _slot(self, index: Tensor) -> Tensor:
        return (torch.arange(len(self.used), device=index.device) == index).to(self.used.dtype)

    def _prune(self) -> None:
        """If no slot is free, drop the basis vector whose loss moves the posterior least."""
        precisions = (self.inverse_gram.diagonal() + self.c.diagonal()).clamp(min=1e-30)
        slot = self._slot((self.alpha.square().sum(-1) / precisions).argmin()) * self.used.min()
        q, both = self.inverse_gram @ slot, (self.inverse_gram + self.c) @ slot
        q_share, both_share = (column / (column @ slot).clamp(min=1e-30) for column in (q, both))
        kept = 1 - slot
        self.alpha.addr_(both_share, -slot @ self.alpha).mul_(kept[:, None])
        self.c.addr_(q, q_share).addr_(both, -both_share).mul_(kept.outer(kept))
        self.inverse_gram.addr_(q, -q_share).mul_(kept.outer(kept))
        self.basis.mul_(kept[:, None])
        self.used -= slot
