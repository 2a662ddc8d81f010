"""An equaliser whose gains may change at every hop."""

import math

import torch
from torch import Tensor

from torchbow._internal.fourier import irfft, rfft
from torchbow._internal.precision import Layer, full_precision
from torchbow._internal.tensors import interpolate
from torchbow.features.frames import bin_hz, fft_size, overlap_add
from torchbow.music.units import NEPERS_PER_DB

_RINGING_BINS, _LATE_TAPS = 64, 8  # only low bands are narrow enough to ring; where the ring is sampled


def _minimum_phase(log_magnitude: Tensor) -> Tensor:
    """The phase of the causal filter with this log magnitude ``(..., bins)``. It is linear in it."""
    cepstrum = irfft(log_magnitude)
    return 2 * rfft(cepstrum[..., : cepstrum.shape[-1] // 2], cepstrum.shape[-1]).imag


class BandFilter(Layer):
    """Each hop of a signal through a minimum-phase filter of its own, whose gain runs straight between the bands."""

    log_gain: Tensor
    angle: Tensor
    late: Tensor

    def __init__(self, sample_rate: int, hop_samples: int, centres_hz: Tensor) -> None:
        super().__init__()
        self.hop, self.size = hop_samples, fft_size(3 * hop_samples)
        eye = torch.eye(len(centres_hz), dtype=torch.float64)
        log_gain = interpolate(bin_hz(self.size, sample_rate), centres_hz, eye).T * NEPERS_PER_DB
        self.register_buffer("log_gain", log_gain.float(), persistent=False)
        self.register_buffer("angle", _minimum_phase(log_gain).float(), persistent=False)
        bins = torch.arange(min(_RINGING_BINS, log_gain.shape[1]))[:, None]
        late = 2 * math.pi * bins * (1 - torch.linspace(0.3, 1, _LATE_TAPS) * hop_samples / self.size)
        taper = torch.cos(math.pi / 2 * bins / len(bins)) ** 4 * (2 - (bins == 0).float())
        scale = math.sqrt(2 / _LATE_TAPS) * sample_rate / (2 * math.pi * self.size)
        self.register_buffer("late", scale * torch.cat([taper * late.cos(), -taper * late.sin()]), persistent=False)

    @full_precision
    def forward(self, hops: Tensor, gains_db: Tensor) -> Tensor:
        """From ``(..., hops, samples a hop)`` and ``(..., hops or 1, bands)`` to the signal with its tail."""
        gain = (gains_db @ self.log_gain.to(hops.dtype)).exp()
        angle = gains_db @ self.angle.to(hops.dtype)
        coloured = rfft(hops, self.size) * torch.complex(gain * angle.cos(), gain * angle.sin())
        return overlap_add(irfft(coloured, self.size), self.hop)

    def clicking(self, gains_db: Tensor) -> Tensor:
        """The power gain, times Hz², of the clicks at both ends of a hop whose filter rings longer than its FFT."""
        bins = len(self.late) // 2
        gain = (gains_db @ self.log_gain[:, :bins]).exp()
        angle = gains_db @ self.angle[:, :bins]
        return (torch.cat([gain * angle.cos(), gain * angle.sin()], -1) @ self.late).square().sum(-1)
