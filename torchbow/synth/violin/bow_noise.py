"""The noise of a sustained stroke, strongest while the string slips (after Koizumi 2013, eq. 6.24)."""

import math
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchbow._internal.precision import full_precision
from torchbow.music.units import db_to_power, mel_spaced
from torchbow.ops.noise import uniform
from torchbow.synth.band_filter import BandFilter

Array = TypeVar("Array", Tensor, np.ndarray)

TOP_HZ = 22050.0
ROLL_OFF_DB = 60.0

_SLIP_SHARE = 0.75  # of the power; a recording also holds noise that ignores the string
_SLIP_POWER = 16  # the slip is sin(π phase) to this power
_SLIP_MEAN = math.comb(_SLIP_POWER, _SLIP_POWER // 2) / 2**_SLIP_POWER


def band_hz(bands: int) -> Tensor:
    """The centres of the noise bands, which do not depend on the sample rate."""
    return mel_spaced(bands, TOP_HZ)


def rolled_off(levels_db: Tensor) -> Tensor:
    """With one more band, which silences what lies above the others at high rates."""
    return torch.cat([levels_db, levels_db[..., -1:] - ROLL_OFF_DB], -1)


class BowNoise(nn.Module):
    """Slip-gated white noise, each hop of it coloured by a minimum-phase filter of its own."""

    def __init__(self, sample_rate: int, hop_samples: int, bands: int) -> None:
        super().__init__()
        self.hop, self.density = hop_samples, sample_rate / (2 * TOP_HZ)
        self.filter = BandFilter(
            sample_rate, hop_samples, nn.functional.pad(band_hz(bands), (0, 1), value=1.25 * TOP_HZ)
        )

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
        draws = uniform(seed, 0, first_hop * self.hop, hops * self.hop, dtype, device=levels_db.device)
        white = draws.unflatten(-1, (hops, self.hop)) - 0.5
        gated = white * self.gate(torch.sin(math.pi * phases), voicing[..., None])
        return self.filter(gated, rolled_off(levels_db))

    def gate(self, sine: Array, voicing: Array | float) -> Array:
        """The gain of uniform noise, from the sine of half the string's phase."""
        slip = (sine * sine).clip(min=1e-3) ** (_SLIP_POWER // 2) / _SLIP_MEAN
        return (12 * self.density * (1 + _SLIP_SHARE * voicing * (slip - 1))) ** 0.5


def slip_noise(tone: Tensor, levels_db: Tensor, seed: Tensor, first_hop: int) -> Tensor:
    """What eq. 6.24 adds to a tone ``(..., hops * samples a hop)``: while the string slips, ``O + Q u`` multiplies it.

    ``Q`` gives each hop the whole power of the bands ``levels_db`` (eq. 6.25), and ``O = 1 - Q / 2`` keeps the tone.
    """
    hops = tone.unflatten(-1, (levels_db.shape[-2], -1))
    slipping = hops * (hops.diff(append=hops[..., -1:]) > 0)  # the paper's displacement has the opposite sign
    widths = torch.gradient(band_hz(levels_db.shape[-1]).to(levels_db))[0] / TOP_HZ
    gain = (12 * (db_to_power(levels_db) @ widths) / (slipping.square().mean(-1) + 1e-20) + 1e-20).sqrt()
    draws = uniform(seed, 0, first_hop * hops.shape[-1], tone.shape[-1], tone.dtype, device=tone.device)
    return (gain[..., None] * slipping).flatten(-2) * (draws - 0.5)
