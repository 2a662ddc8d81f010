"""The noise of a sustained stroke, strongest while the string slips (Koizumi 2013, eq. 6.24)."""

import math

import torch
from torch import Tensor, nn

from torchbow._tensors import full_precision, interpolate
from torchbow.features.frames import bin_hz, fft_size, overlap_add
from torchbow.music.units import NEPERS_PER_DB, mel_spaced
from torchbow.synth.noise import uniform

TOP_HZ = 22050.0

_SLIP_SHARE = 0.75  # of the power; a recording also holds noise that ignores the string
_SLIP_POWER = 16  # the slip is sin(π phase) to this power
_SLIP_MEAN = math.comb(_SLIP_POWER, _SLIP_POWER // 2) / 2**_SLIP_POWER


def band_hz(bands: int) -> Tensor:
    """The centres of the noise bands, which do not depend on the sample rate."""
    return mel_spaced(bands, TOP_HZ)


def _minimum_phase(log_magnitude: Tensor) -> Tensor:
    """The phase of the causal filter with this log magnitude ``(..., bins)``. It is linear in it."""
    cepstrum = torch.fft.irfft(log_magnitude)
    return 2 * torch.fft.rfft(cepstrum[..., : cepstrum.shape[-1] // 2], cepstrum.shape[-1]).imag


class BowNoise(nn.Module):
    """Slip-gated white noise, each hop of it coloured by a minimum-phase filter of its own."""

    log_gain: Tensor
    angle: Tensor

    def __init__(self, sample_rate: int, hop_samples: int, bands: int) -> None:
        super().__init__()
        self.hop, self.size = hop_samples, fft_size(3 * hop_samples)
        hz = bin_hz(self.size, sample_rate)
        spread = interpolate(hz, band_hz(bands), torch.eye(bands, dtype=hz.dtype)).T
        # The last row takes a constant 1 dB: it sets the density, and rolls off what lies above the bands.
        fixed = 10 * math.log10(sample_rate / (2 * TOP_HZ)) - ((hz - TOP_HZ) / 100).clamp(0, 60)
        log_gain = torch.cat([spread, fixed[None]]) * NEPERS_PER_DB
        self.register_buffer("log_gain", log_gain.float(), persistent=False)
        self.register_buffer("angle", _minimum_phase(log_gain).float(), persistent=False)

    @full_precision
    def forward(self, levels_db: Tensor, phases: Tensor, voicing: Tensor, seed: Tensor, first_hop: int) -> Tensor:
        """The noise with its tail.

        Args:
            levels_db: Level of each band, ``(..., hops, bands)``. A flat 0 dB has an RMS of one over all the bands.
            phases: The string's phase in cycles, ``(..., hops, samples a hop)``.
            voicing: How far the noise follows the slip, 0 to 1, ``(..., hops)``.
            seed: Which noise.
            first_hop: Hops already rendered.
        """
        dtype, hops = levels_db.dtype, levels_db.shape[-2]
        white = uniform(seed, 0, first_hop * self.hop, hops * self.hop, dtype).view(hops, -1) - 0.5
        slip = torch.sin(math.pi * (phases % 1).to(dtype)).square().clamp(min=1e-3) ** (_SLIP_POWER // 2) / _SLIP_MEAN
        gated = white * (12 + 12 * _SLIP_SHARE * voicing[..., None] * (slip - 1)).sqrt()
        levels_db = nn.functional.pad(levels_db, (0, 1), value=1)
        gain, angle = (levels_db @ self.log_gain.to(dtype)).exp(), levels_db @ self.angle.to(dtype)
        coloured = torch.fft.rfft(gated, self.size) * torch.complex(gain * angle.cos(), gain * angle.sin())
        return overlap_add(torch.fft.irfft(coloured, self.size), self.hop)
