"""How a player strays from the mean: a Gaussian process over notes or frames, as a sum of RBF kernels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchbow.synth.impulse_responses import fft_convolve

DEVIATION = math.sqrt(math.pi / 2)  # of a Gaussian, against its mean absolute deviation

_REACH = 4  # widths, beyond which a kernel is cut off
_LAGS = 1, 2, 4, 8, 16
_FEWEST_PAIRS = 20  # that count as much as the model's own opinion


class SmoothNoise(nn.Module):
    """Noise of unit variance. Each channel learns how much of it changes at each of the ``widths``."""

    def __init__(self, channels: int, widths: Sequence[float]) -> None:
        super().__init__()
        self.widths = tuple(widths)
        self.logits = nn.Parameter(torch.zeros(channels, len(widths)))

    def forward(self, steps: int, gains: Tensor, generator: torch.Generator | None) -> Tensor:
        """``(steps, channels)``, after ``gains`` ``(channels, widths)``.

        It is drawn on the CPU, so that a seed gives the same playing on every device.
        """
        total = self.logits.new_zeros(len(self.logits), steps)
        for width, sizes in zip(self.widths, (gains * self.logits.softmax(-1).sqrt()).T):
            kernel = _kernel(width)
            white = torch.randn(len(sizes), steps + len(kernel), generator=generator)
            smooth = fft_convolve(white, kernel)[:, len(kernel) :][:, :steps]
            total = total + sizes[:, None] * smooth.to(total)
        return total.T

    def loss(self, residuals: Tensor, groups: Tensor) -> Tensor:
        """The misfit of the variogram, for ``(steps, channels)`` with NaN for what is missing, within each group."""
        total = self.logits.new_zeros(())
        variances = residuals.square().nanmean(0).nan_to_num(1).clamp(min=1e-6)
        for lag in _LAGS:
            halves = (residuals[lag:] - residuals[:-lag]).square() / 2
            known = halves.isfinite() & (groups[lag:] == groups[:-lag])[:, None]
            pairs = known.sum(0)
            measured = halves.where(known, 0).sum(0) / pairs.clamp(min=1) / variances
            kept = self.logits.new_tensor([_correlation(width, lag) for width in self.widths])
            expected = (self.logits.softmax(-1) * (1 - kept)).sum(-1)
            total = total + (pairs / (pairs + _FEWEST_PAIRS) * (measured / expected + expected.log())).mean()
        return total / len(_LAGS)


def _kernel(width: float) -> Tensor:
    radius = math.ceil(_REACH * width)
    kernel = (-(torch.arange(-radius, radius + 1) / width).square() / 2).exp()
    return kernel / kernel.norm()


def _correlation(width: float, lag: int) -> float:
    kernel = _kernel(width)
    return float(kernel[lag:] @ kernel[:-lag])


def laplace_loss(values: Tensor, means: Tensor, log_scales: Tensor) -> tuple[Tensor, Tensor]:
    """The negative log-likelihood of each value, 0 where it is NaN; and the residuals in Gaussian deviations.

    Measurements in a hall have outliers, which a Gaussian would take for the player's own spread.
    """
    known = values.isfinite()
    residuals = (values.nan_to_num() - means) * (-log_scales).exp()
    standard = (residuals.detach() / DEVIATION).clamp(-_REACH, _REACH).where(known, math.nan)
    return (residuals.abs() + log_scales) * known, standard
