"""The irregular slips of an attack, as sparse random partials (Koizumi 2013, eq. 6.8 to 6.23).

Slot ``f`` is the band within half a fundamental of harmonic ``f``. Frequencies are in fundamentals, so
one posterior serves every pitch.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbow._internal.fourier import irfft
from torchbow._internal.precision import Layer, full_precision
from torchbow.features.frames import overlap_add
from torchbow.ops.noise import uniform
from torchbow.synth.violin.helmholtz import helmholtz_amplitudes

SLOTS = 24
POSITION_VARIANCE, GAIN_VARIANCE = 1 / 9, 1.0

_MOST_PARTIALS = 3


class AttackPosterior(NamedTuple):
    """Belief about each slot's partials, each ``(slots,)``.

    Their number is Poisson with a Gamma(``count_shape``, ``count_rate``) rate. Their mean position and mean
    log amplitude (relative to the level) are Gaussian.
    """

    count_shape: Tensor
    count_rate: Tensor
    position_mean: Tensor
    position_variance: Tensor
    gain_mean: Tensor
    gain_variance: Tensor

    @classmethod
    def prior(cls) -> "AttackPosterior":
        """Eq. 6.12 to 6.14: partials around the harmonics of the ideal string."""
        ones = torch.ones(SLOTS)
        gains = helmholtz_amplitudes(SLOTS, ones).abs().log()
        return cls(ones, ones, ones.cumsum(0), POSITION_VARIANCE * ones, gains, GAIN_VARIANCE * ones)

    def updated(self, positions: Tensor, amplitudes: Tensor) -> "AttackPosterior":
        """Eq. 6.18 to 6.23, after the peaks ``(frames, peaks)`` of some attack frames; amplitude 0 is no peak."""
        slots = torch.arange(1, len(self.count_shape) + 1, device=positions.device)
        member = ((positions.round()[..., None] == slots) & (amplitudes[..., None] > 0)).to(positions.dtype)
        count = member.sum((0, 1))

        def gaussian(mean: Tensor, variance: Tensor, values: Tensor, noise: float) -> tuple[Tensor, Tensor]:
            updated = 1 / (count / noise + 1 / variance)
            return updated * ((member * values[..., None]).sum((0, 1)) / noise + mean / variance), updated

        return AttackPosterior(
            self.count_shape + count,
            self.count_rate + len(positions),
            *gaussian(self.position_mean, self.position_variance, positions, POSITION_VARIANCE),
            *gaussian(self.gain_mean, self.gain_variance, amplitudes.clamp(min=1e-20).log(), GAIN_VARIANCE),
        )

    def exceedance(self) -> Tensor:
        """``P(number > k)`` under the negative binomial predictive (eq. 6.17), ``(slots, most partials)``."""
        masses = [torch.exp(-self.count_shape * self.count_rate.reciprocal().log1p())]
        for k in range(1, _MOST_PARTIALS):
            masses.append(masses[-1] * (self.count_shape + k - 1) / (k * (self.count_rate + 1)))
        return 1 - torch.stack(masses, -1).cumsum(-1)

    def predictive(self) -> Tensor:
        """The exceedance; the means of position and log amplitude; and √2 times their deviations. Each as the first."""
        means = torch.stack([self.position_mean, self.gain_mean])
        variances = torch.stack([self.position_variance + POSITION_VARIANCE, self.gain_variance + GAIN_VARIANCE])
        gaussians = torch.cat([means, (2 * variances).sqrt()])[..., None].expand(-1, -1, _MOST_PARTIALS)
        return torch.cat([self.exceedance()[None], gaussians])

    def slot_power(self) -> Tensor:
        """The expected power in each slot at a gain of one."""
        return self.exceedance().sum(-1) * torch.exp(2 * (self.gain_mean + self.gain_variance + GAIN_VARIANCE)) / 2


class Partials(NamedTuple):
    """One draw, each ``(..., hops, partials)``: frequencies in fundamentals, amplitudes, and phases in radians."""

    position: Tensor
    size: Tensor
    angle: Tensor


class AttackNoise(Layer):
    """One grain a hop, of partials drawn from the posterior predictive (eq. 6.15 to 6.17)."""

    belief: Tensor
    predictive: Tensor

    def __init__(self, sample_rate: int, hop_samples: int, posterior: AttackPosterior | None = None) -> None:
        super().__init__()
        self.sample_rate, self.hop = sample_rate, hop_samples
        self.register_buffer("belief", torch.stack(list(posterior or AttackPosterior.prior())))
        self.register_buffer("predictive", self.posterior.predictive(), persistent=False)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self.predictive = self.posterior.predictive()

    @property
    def posterior(self) -> AttackPosterior:
        return AttackPosterior(*self.belief)

    def partials(self, seed: Tensor, first_hop: int, hops: int, dtype: torch.dtype) -> Partials:
        shape = (4, self.belief.shape[-1], _MOST_PARTIALS)
        first, count = first_hop * math.prod(shape), hops * math.prod(shape)
        draws = uniform(seed, 1, first, count, dtype, device=self.belief.device).unflatten(-1, (hops, *shape))
        exceedance, means, scales = self.predictive.to(dtype).split([1, 2, 2])
        counts, quantiles, angles = draws.split([1, 2, 1], -3)
        position, log_size = torch.addcmul(means, scales, torch.erfinv(2 * quantiles - 1)).flatten(-2).unbind(-2)
        present = (counts[..., :1] < exceedance).flatten(-3)
        return Partials(position, log_size.exp() * present, 2 * math.pi * angles.flatten(-3))

    @full_precision
    def forward(self, f0_hz: Tensor, gain: Tensor, seed: Tensor, first_hop: int) -> Tensor:
        """The noise with its tail, from a pitch and a linear gain at the end of each hop, ``(..., hops)``."""
        position, size, angle = self.partials(seed, first_hop, f0_hz.shape[-1], gain.dtype)
        bins = f0_hz[..., None] * position * (2 * self.hop / self.sample_rate)
        size = size * ((bins > 1) & (bins < self.hop - 1))

        # Each partial is shared by two bins, with opposite signs so that they agree at the grain's centre.
        below = bins.detach().nan_to_num().floor().clamp(0, self.hop - 1)
        index, above = below.long(), bins - below
        phasors = size * torch.stack([angle.cos(), angle.sin()]).unflatten(0, (2, *[1] * (size.ndim - angle.ndim)))
        index, lower = index.expand_as(phasors), -above * phasors
        spectra = phasors.new_zeros(*phasors.shape[:-1], self.hop + 1)
        real, imag = spectra.scatter_add(-1, index, phasors + lower).scatter_add(-1, index + 1, lower)
        window = torch.hann_window(2 * self.hop, dtype=gain.dtype, device=gain.device)
        return overlap_add(irfft(torch.complex(real, imag)) * (self.hop * gain[..., None] * window), self.hop)
