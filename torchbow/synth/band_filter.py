"""An equaliser whose gains may change at every hop."""

import torch
from torch import Tensor

from torchbow._fourier import irfft, rfft
from torchbow._precision import Layer, full_precision
from torchbow._tensors import interpolate
from torchbow.features.frames import bin_hz, fft_size, overlap_add
from torchbow.music.units import NEPERS_PER_DB


def _minimum_phase(log_magnitude: Tensor) -> Tensor:
    """The phase of the causal filter with this log magnitude ``(..., bins)``. It is linear in it."""
    cepstrum = irfft(log_magnitude)
    return 2 * rfft(cepstrum[..., : cepstrum.shape[-1] // 2], cepstrum.shape[-1]).imag


class BandFilter(Layer):
    """Each hop of a signal through a minimum-phase filter of its own, whose gain runs straight between the bands."""

    log_gain: Tensor
    angle: Tensor

    def __init__(self, sample_rate: int, hop_samples: int, centres_hz: Tensor) -> None:
        super().__init__()
        self.hop, self.size = hop_samples, fft_size(3 * hop_samples)
        eye = torch.eye(len(centres_hz), dtype=torch.float64)
        log_gain = interpolate(bin_hz(self.size, sample_rate), centres_hz, eye).T * NEPERS_PER_DB
        self.register_buffer("log_gain", log_gain.float(), persistent=False)
        self.register_buffer("angle", _minimum_phase(log_gain).float(), persistent=False)

    @full_precision
    def forward(self, hops: Tensor, gains_db: Tensor) -> Tensor:
        """From ``(..., hops, samples a hop)`` and ``(..., hops or 1, bands)`` to the signal with its tail."""
        gain, angle = (gains_db @ self.log_gain.to(hops.dtype)).exp(), gains_db @ self.angle.to(hops.dtype)
        coloured = rfft(hops, self.size) * torch.complex(gain * angle.cos(), gain * angle.sin())
        return overlap_add(irfft(coloured, self.size), self.hop)
