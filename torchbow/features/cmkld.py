"""The complex mel spectrum and its Kullback-Leibler divergence (Koizumi 2013, section 3.1)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.precision import Layer, full_precision, takes_half
from torchbow._internal.tensors import median_along, windows
from torchbow.features.frames import ShortTime, averaging_filters, bin_hz, magnitude
from torchbow.music.units import mel_spaced


class MelFrames(NamedTuple):
    """Each ``(..., frames, bands)``: magnitudes that sum to one (eq. 3.3), and observed less predicted phase."""

    magnitude: Tensor
    phase_deviation: Tensor


def _delayed(frames: Tensor, lag: int) -> Tensor:
    """Frames from ``lag`` hops before, with silence before the first."""
    return nn.functional.pad(frames, (0, 0, lag, 0))[..., : frames.shape[-2], :]


def _predicted_phasors(frames: Tensor) -> Tensor:
    """``exp(j (2ψ[t - 1] - ψ[t - 2]))``, fading to zero where there is too little sound to have a phase."""
    phasors = frames / (magnitude(frames) + 1e-7)
    return _delayed(phasors, 1).square() * _delayed(phasors, 2).conj()


@full_precision
def complex_mel_spectrum(frames: Tensor, filters: Tensor, floor: float) -> MelFrames:
    """Eq. 3.2 to 3.7. Wrapped phases cannot be averaged, so each band pools its bins' phasors."""
    filters = filters.to(frames.real.dtype)
    bands = magnitude(frames) @ filters + floor
    turned = frames * _predicted_phasors(frames).conj()
    deviation = torch.atan2(turned.imag @ filters, turned.real @ filters + 1e-7)
    return MelFrames(bands / bands.sum(-1, keepdim=True), deviation)


@full_precision
def cmkld(mel: MelFrames, lag: int) -> Tensor:
    """``Σ |S| sqrt(log²(|S| / |Ŝ|) + Φ²)`` (eq. 3.8), where ``|Ŝ|`` is the magnitude ``lag`` frames before."""
    flat = 1 / mel.magnitude.shape[-1]  # the spectrum of the silence before the first frame
    change = (mel.magnitude / (_delayed(mel.magnitude - flat, lag) + flat).clamp(min=1e-12)).log()
    return (mel.magnitude * (change.square() + mel.phase_deviation.square() + 1e-12).sqrt()).sum(-1)


def dynamic_threshold(strength: Tensor, radius: int, weight: float = 1.0) -> Tensor:
    """The threshold for onsets of Koizumi (2013, eq. 3.9): ``λ median(d) + median(D) / 2``.

    Args:
        strength: ``D``, an onset strength ``(..., frames)``.
        radius: The frames to either side that make up ``d``.
        weight: ``λ``.

    Returns:
        The threshold, ``(..., frames)``.

    Example:
        >>> import torch
        >>> from torchbow import features
        >>> strength = torch.tensor([1.0, 1, 5, 1, 1])
        >>> (strength > features.dynamic_threshold(strength, 2)).tolist()
        [False, False, True, False, False]
    """
    return weight * median_along(windows(strength, radius)) + median_along(strength)[..., None] / 2


class ComplexMelSpectrum(ShortTime):
    """Audio ``(..., samples)`` to :class:`MelFrames` (Koizumi 2013, chapter 3).

    Args:
        sample_rate: Sample rate in Hz.
        window: Analysis window in seconds.
        hop: Seconds between frames.
        bands: Number of mel bands.
        floor: The paper's ``C``, as the amplitude of a sinusoid. It is absolute: the default is its 0.2 on an unscaled
            480-point transform, and suits audio at an RMS level near 0.1.
        learnable: Make the filter bank a parameter.

    Example:
        >>> import torch
        >>> from torchbow import features
        >>> features.ComplexMelSpectrum(16000)(torch.randn(16000)).magnitude.shape
        torch.Size([201, 64])
    """

    filters: Tensor

    def __init__(
        self,
        sample_rate: int,
        *,
        window: float = 0.01,
        hop: float = 0.005,
        bands: int = 64,
        floor: float = 0.2 / 120,
        learnable: bool = False,
    ) -> None:
        super().__init__(sample_rate, window, hop)
        self.floor = floor
        centres = mel_spaced(bands + 2, sample_rate / 2)[1:-1]
        filters = averaging_filters(bin_hz(self.size, sample_rate), centres).float()
        if learnable:
            self.filters = nn.Parameter(filters)
        else:
            self.register_buffer("filters", filters, persistent=False)

    @takes_half
    def forward(self, audio: Tensor, lengths: Tensor | None = None) -> MelFrames:
        """Measure, with gradients.

        Args:
            audio: ``(..., samples)``.
            lengths: Samples in use of each item of a padded batch, ``(...,)``.

        Returns:
            Magnitudes and phase deviations, each ``(..., frames, bands)``.
        """
        return complex_mel_spectrum(self._spectrum(audio, lengths), self.filters.abs(), self.floor)


class CMKLD(Layer):
    """How far each frame is from what the frames before predicted: ``(..., samples)`` to ``(..., frames)``.

    It is the complex mel-spectrum Kullback-Leibler divergence of Koizumi (2013, chapter 3).

    Args:
        sample_rate: Sample rate in Hz.
        window: Analysis window in seconds.
        hop: Seconds between frames.
        lag: The paper's τ in seconds.
        bands: Number of mel bands.
        floor: As in :class:`ComplexMelSpectrum`.
        learnable: Make the filter bank a parameter.

    Example:
        >>> import torch
        >>> from torchbow import features
        >>> late = torch.cat([torch.zeros(8000), 0.1 * torch.sin(0.2 * torch.arange(8000))])
        >>> round(0.005 * features.CMKLD(16000)(late)[:150].argmax().item(), 1)
        0.5
    """

    def __init__(
        self,
        sample_rate: int,
        *,
        window: float = 0.01,
        hop: float = 0.005,
        lag: float = 0.01,
        bands: int = 64,
        floor: float = 0.2 / 120,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.mel = ComplexMelSpectrum(
            sample_rate, window=window, hop=hop, bands=bands, floor=floor, learnable=learnable
        )
        self.lag_frames = max(round(lag / hop), 1)

    @takes_half
    def forward(self, audio: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Measure, with gradients.

        Args:
            audio: ``(..., samples)``.
            lengths: Samples in use of each item of a padded batch, ``(...,)``.

        Returns:
            The onset strength, ``(..., frames)``.
        """
        return cmkld(self.mel(audio, lengths), self.lag_frames)


class ComplexDomain(ShortTime):
    """The paper's baseline, ``Σ |X - X̂|`` (Bello et al. 2004): ``(..., samples)`` to ``(..., frames)``.

    Args:
        sample_rate: Sample rate in Hz.
        window: Analysis window in seconds.
        hop: Seconds between frames.

    Example:
        >>> import torch
        >>> from torchbow import features
        >>> features.ComplexDomain(16000)(torch.randn(16000)).shape
        torch.Size([201])
    """

    def __init__(self, sample_rate: int, *, window: float = 0.01, hop: float = 0.005) -> None:
        super().__init__(sample_rate, window, hop)

    @takes_half
    def forward(self, audio: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Measure, with gradients.

        Args:
            audio: ``(..., samples)``.
            lengths: Samples in use of each item of a padded batch, ``(...,)``.

        Returns:
            The onset strength, ``(..., frames)``.
        """
        frames = self._spectrum(audio, lengths)
        return magnitude(frames - _delayed(magnitude(frames), 1) * _predicted_phasors(frames)).sum(-1)
