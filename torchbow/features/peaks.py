"""Spectral peaks, and spectra whose window follows the pitch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.precision import full_precision

PERIODS = 5  # in a window: so many leave a gap between the lobes of harmonics, where noise can be measured

_SHORTEST = 0.03  # seconds


class Peaks(NamedTuple):
    """The strongest peaks of each spectrum, ``(..., peaks)``. Places left over have zero amplitude."""

    hz: Tensor
    amplitude: Tensor


@full_precision
def spectral_peaks(magnitudes: Tensor, bin_width_hz: float, count: int) -> Peaks:
    """The local maxima of spectra, placed between bins by a parabola through the logarithms.

    Args:
        magnitudes: ``(..., bins)``.
        bin_width_hz: From one bin to the next.
        count: The most peaks of each spectrum.

    Returns:
        Their frequencies and amplitudes, each ``(..., count)``.

    Example:
        >>> import torch
        >>> from torchbow import features
        >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(2048) / 16000) * torch.hann_window(2048)
        >>> round(features.spectral_peaks(torch.fft.rfft(tone).abs(), 16000 / 2048, 1).hz.item())
        440
    """
    left, centre, right = magnitudes[..., :-2], magnitudes[..., 1:-1], magnitudes[..., 2:]
    heights, index = centre.where((centre > left) & (centre >= right), 0).topk(min(count, centre.shape[-1]))
    shift, lift = parabolic_peak(*((x.gather(-1, index) + 1e-12).log() for x in (left, centre, right)))
    fault = 0 * magnitudes.detach().sum(-1, keepdim=True)  # NaN if any bin is, though no comparison would pick it
    return Peaks((index + 1 + shift) * bin_width_hz, heights * lift.exp() + fault)


def parabolic_peak(left: Tensor, centre: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """How far the top of the parabola through three bins lies from the middle one, and how much higher."""
    shift = ((left - right) / (2 * (left - 2 * centre + right).clamp(max=-1e-6))).clamp(-0.5, 0.5)
    return shift, (right - left) * shift / 4


def pitch_synchronous_window(f0_hz: Tensor, sample_rate: int, size: int) -> Tensor:
    """Centred Hann windows ``(..., size)`` of ``PERIODS`` periods, but 30 ms at the least."""
    length = (PERIODS / f0_hz).clamp(_SHORTEST, max(size / sample_rate, _SHORTEST)) * sample_rate
    position = (torch.arange(size, device=f0_hz.device) - size // 2) / length[..., None]
    return torch.cos(math.pi * position.clamp(-0.5, 0.5)).square()
