"""Loudness and timbre, a frame at a time (Koizumi 2013, eq. 5.1 and section 4.2.1)."""

import math

import torch
from torch import Tensor

from torchbow._internal.checks import check_audio
from torchbow._internal.precision import full_precision
from torchbow.features.frames import ShortTime, frame, in_chunks, magnitude, silence_padding
from torchbow.music.units import power_to_db


class Loudness(ShortTime):
    """Audio ``(..., samples)`` to its RMS level in dB, ``(..., frames)``.

    Args:
        sample_rate: Sample rate in Hz.
        window: Analysis window in seconds.
        hop: Seconds between frames.
        summed_magnitudes: Take eq. 5.1 of Koizumi (2013) instead, which also rises with the number of partials.

    Example:
        >>> import torch
        >>> from torchbow import features
        >>> round(features.Loudness(16000)(0.1 * torch.randn(16000)).median().item())
        -20
    """

    def __init__(
        self, sample_rate: int, *, window: float = 0.043, hop: float = 0.01, summed_magnitudes: bool = False
    ) -> None:
        super().__init__(sample_rate, window, hop)
        self.summed_magnitudes = summed_magnitudes

    @full_precision
    def forward(self, audio: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Measure, with gradients.

        Args:
            audio: ``(..., samples)``.
            lengths: Samples in use of each item of a padded batch, ``(...,)``.

        Returns:
            The level in dB, ``(..., frames)``.
        """
        if self.summed_magnitudes:
            return power_to_db(magnitude(self._spectrum(audio, lengths)).sum(-1).square(), 1e-14)
        check_audio(audio)
        weights = self.window.to(audio.dtype).square()
        frames = frame(silence_padding(audio, lengths).square(), len(weights), self.hop_samples)
        return power_to_db(frames @ (weights / weights.sum()), 1e-14)


def loudness_of(audio: Tensor, sample_rate: int, hop: float = 0.01, *, summed_magnitudes: bool = False) -> Tensor:
    """:class:`Loudness` of a recording of any length, in bounded memory."""
    meter = Loudness(sample_rate, hop=hop, summed_magnitudes=summed_magnitudes).to(audio.device)
    return in_chunks(meter, audio, meter.hop_samples, margin=len(meter.window) // (2 * meter.hop_samples) + 1)


class Timbre(ShortTime):
    """Audio ``(..., samples)`` to five descriptors, ``(..., frames, 5)``.

    The magnitude spectrum is read as a distribution over frequency, from 0 to 1. The descriptors are its
    entropy (1 if flat) and its first four moments, each under its own root.

    Args:
        sample_rate: Sample rate in Hz.
        window: Analysis window in seconds.
        hop: Seconds between frames.

    Example:
        >>> import torch
        >>> from torchbow import features
        >>> features.Timbre(16000)(torch.randn(16000)).shape
        torch.Size([101, 5])
    """

    def __init__(self, sample_rate: int, *, window: float = 0.02, hop: float = 0.01) -> None:
        super().__init__(sample_rate, window, hop)

    @full_precision
    def forward(self, audio: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Measure, with gradients.

        Args:
            audio: ``(..., samples)``.
            lengths: Samples in use of each item of a padded batch, ``(...,)``.

        Returns:
            The descriptors, ``(..., frames, 5)``.
        """
        sizes = magnitude(self._spectrum(audio, lengths)) + 1e-9
        shares = sizes / sizes.sum(-1, keepdim=True)
        orders = torch.arange(1, 5, dtype=audio.dtype, device=audio.device)
        frequency = torch.linspace(0, 1, sizes.shape[-1], dtype=audio.dtype, device=audio.device)
        entropy = -(shares * shares.log()).sum(-1, keepdim=True) / math.log(sizes.shape[-1])
        return torch.cat([entropy, (shares @ frequency[:, None] ** orders) ** (1 / orders)], -1)


@full_precision
def principal_components(features: Tensor, counted: Tensor, components: int = 3) -> Tensor:
    """The leading principal components of each item's frames. Gradients take the axes as given.

    Args:
        features: ``(..., frames, features)``.
        counted: True for the frames that shape the axes, ``(..., frames)``.
        components: How many are kept.

    Returns:
        ``(..., frames, components)``, each of unit variance.

    Example:
        >>> import torch
        >>> from torchbow import features
        >>> features.principal_components(torch.randn(100, 5), torch.ones(100, dtype=torch.bool)).shape
        torch.Size([100, 3])
    """
    weights = counted[..., None].to(features.dtype)
    weights = weights / weights.sum(-2, keepdim=True).clamp(min=1)
    centred = features - (weights * features.detach()).sum(-2, keepdim=True)
    centred = centred / ((weights * centred.detach().square()).sum(-2, keepdim=True) + 1e-10).sqrt()
    cov = ((weights * centred).mT @ centred).detach()
    variances, axes = (x.to(cov.device) for x in torch.linalg.eigh(cov.nan_to_num().cpu()))  # signs as on any device
    return (centred @ (axes / (variances[..., None, :].clamp(min=0) + 1e-4).sqrt())).flip(-1)[..., :components]
