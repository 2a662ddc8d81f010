"""Distances between two sounds.

Every loss is called as ``loss(audio, target, lengths=None)`` on ``(..., samples)``. Floors follow the
target's level, so scaling both sounds together changes nothing.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from torchbow._internal.checks import check_audio, check_pair
from torchbow._internal.precision import Layer, full_precision
from torchbow.features.frames import (
    averaging_filters,
    bin_hz,
    fft_size,
    frame_mask,
    power,
    silence_padding,
    stft,
    to_samples,
)
from torchbow.features.mfcc import MFCC
from torchbow.music.units import MEL_CORNER_HZ, mel_spaced, power_to_db

Distance = Callable[[Tensor], Tensor]
Reduction = Literal["mean", "none"]

_AUDIBLE_HZ = 20000
_MFCC_RANGE_DB = 140


def _floor(target: Tensor, lengths: Tensor | None, below_db: float) -> Tensor:
    """An amplitude ``below_db`` under the target's RMS, ``(..., 1, 1)``."""
    check_audio(target)
    samples = target.shape[-1] if lengths is None else lengths.to(target.device)
    energy = silence_padding(target, lengths).square().sum(-1) / samples
    return (energy + 1e-14).sqrt()[..., None, None] * 10 ** (-below_db / 20)


def _frame_mean(values: Tensor, lengths: Tensor | None, hop: int) -> Tensor:
    mask = frame_mask(lengths, values, hop)
    return (values * mask).sum(-2) / mask.sum(-2)


class AudioLoss(Layer):
    """Base of the losses. A subclass defines :meth:`against`.

    Args:
        reduction: ``"mean"``, or ``"none"`` for one distance an item.

    Example:
        >>> import torch
        >>> from torchbow import fitting
        >>> class Energy(fitting.AudioLoss):
        ...     def against(self, target, lengths=None):
        ...         return lambda audio: (audio.square().mean(-1) - target.square().mean(-1)).abs()
        >>> Energy()(torch.ones(100), 2 * torch.ones(100)).item()
        3.0
    """

    def __init__(self, reduction: Reduction = "mean") -> None:
        super().__init__()
        if reduction not in ("mean", "none"):
            raise ValueError(f"reduction must be 'mean' or 'none', not {reduction!r}")
        self.reduction = reduction

    def against(self, target: Tensor, lengths: Tensor | None = None) -> Distance:
        """Analyse the target once, for a loop that compares many sounds with it.

        Args:
            target: ``(..., samples)``.
            lengths: Samples in use of each item of a padded batch, ``(...,)``.

        Returns:
            The function from audio to each item's distance.
        """
        raise NotImplementedError

    @full_precision
    def forward(self, audio: Tensor, target: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The distance of a sound from a target, with gradients to both.

        Args:
            audio: ``(..., samples)``.
            target: ``(..., samples)``, which broadcasts against ``audio``.
            lengths: Samples in use of each item of a padded batch, ``(...,)``.

        Returns:
            A scalar, or ``(...,)`` with ``reduction="none"``.
        """
        distances = self.against(target, lengths)(audio)
        return distances.sum() / max(distances.numel(), 1) if self.reduction == "mean" else distances


class _Resolution(Layer):
    window: Tensor
    filters: Tensor

    def __init__(self, sample_rate: int, window: float) -> None:
        super().__init__()
        length = to_samples(window, sample_rate)
        self.hop = to_samples(window / 4, sample_rate)
        self.size = fft_size(length)
        # As many mel bands as make the lowest one bin wide.
        top_hz = min(sample_rate / 2, _AUDIBLE_HZ)
        bands = max(round(MEL_CORNER_HZ * window * torch.tensor(top_hz / MEL_CORNER_HZ).log1p().item()), 4)
        filters = averaging_filters(bin_hz(self.size, sample_rate), mel_spaced(bands + 2, top_hz)[1:-1])
        self.register_buffer("window", torch.hann_window(length), persistent=False)
        self.register_buffer("filters", filters.float(), persistent=False)

    @full_precision
    def forward(self, audio: Tensor, floor: Tensor) -> Tensor:
        bands = power(stft(audio, self.window, self.hop, self.size)) @ self.filters.to(audio.dtype)
        return power_to_db(bands + floor.square())


class SpectralLoss(AudioLoss):
    """Mean absolute difference in dB between mel spectrograms at several resolutions.

    Pooling bins into bands lets two draws of the same noise come close, which bin by bin they cannot.

    It is the multi-scale spectral loss of DDSP (Engel and colleagues 2020), on mel bands of the STFT.

    Args:
        sample_rate: Sample rate in Hz.
        windows: Window of each resolution in seconds. The hop is a quarter of it.
        range_db: How far below the target's RMS level differences still count.
        reduction: ``"mean"`` or ``"none"``.

    Example:
        >>> import torch
        >>> from torchbow import fitting
        >>> noise = torch.randn(8000)
        >>> round(fitting.SpectralLoss(16000)(2 * noise, noise).item())
        6
    """

    def __init__(
        self,
        sample_rate: int,
        *,
        windows: Sequence[float] = (0.016, 0.046, 0.092),
        range_db: float = 75.0,
        reduction: Reduction = "mean",
    ) -> None:
        super().__init__(reduction)
        self.range_db = range_db
        resolutions = [_Resolution(sample_rate, window) for window in windows]
        self.resolutions = nn.ModuleList(resolutions)
        self.hops = [resolution.hop for resolution in resolutions]

    @full_precision
    def against(self, target: Tensor, lengths: Tensor | None = None) -> Distance:
        floor = _floor(target, lengths, self.range_db)
        wanted = [resolution(silence_padding(target, lengths), floor) for resolution in self.resolutions]

        def distance(audio: Tensor) -> Tensor:
            check_lengths(audio, target)
            audio = silence_padding(audio, lengths)
            errors = [
                _frame_mean((resolution(audio, floor) - levels).abs(), lengths, hop).mean(-1)
                for resolution, hop, levels in zip(self.resolutions, self.hops, wanted)
            ]
            return torch.stack(errors).mean(0)

        return distance


class MFCCLoss(AudioLoss):
    """Mean absolute difference between MFCCs, frame by frame.

    Args:
        sample_rate: Sample rate in Hz.
        window: Analysis window in seconds.
        hop: Seconds between frames.
        reduction: ``"mean"``, or ``"none"`` for one distance an item.

    Example:
        >>> import torch
        >>> from torchbow import fitting
        >>> noise = torch.randn(8000)
        >>> round(fitting.MFCCLoss(16000)(noise, noise).item(), 3)
        0.0
    """

    def __init__(
        self, sample_rate: int, *, window: float = 0.023, hop: float = 0.01, reduction: Reduction = "mean"
    ) -> None:
        super().__init__(reduction)
        self.mfcc = MFCC(sample_rate, window=window, hop=hop)

    @full_precision
    def against(self, target: Tensor, lengths: Tensor | None = None) -> Distance:
        floor = _floor(target, lengths, 100)
        wanted = self.mfcc(target, lengths, floor=floor)

        def distance(audio: Tensor) -> Tensor:
            check_lengths(audio, target)
            errors = (self.mfcc(audio, lengths, floor=floor) - wanted).abs()
            return _frame_mean(errors, lengths, self.mfcc.hop_samples).mean(-1)

        return distance


class TimbreLoss(AudioLoss):
    """Squared distance between the means and deviations of MFCCs over time (Terasawa et al. 2005, eq. 1 to 3).

    It suits steady sounds, which need not be of one length. The weights stand for eq. 3's normalisers.

    Args:
        sample_rate: Sample rate in Hz.
        mean_weight: Of the means. Alone, it gives eq. 1.
        deviation_weight: Of the deviations. Alone, it gives eq. 2.
        level: Whether the mean of ``c0``, which is the loudness, counts.
        reduction: ``"mean"``, or ``"none"`` for one distance an item.

    Example:
        >>> import torch
        >>> from torchbow import fitting
        >>> noise = torch.randn(8000)
        >>> round(fitting.TimbreLoss(16000, level=False)(2 * noise, noise).item(), 3)
        0.0
    """

    def __init__(
        self,
        sample_rate: int,
        *,
        mean_weight: float = 1.0,
        deviation_weight: float = 1.0,
        level: bool = True,
        reduction: Reduction = "mean",
    ) -> None:
        super().__init__(reduction)
        self.mfcc = MFCC(sample_rate)
        self.mean_weight = mean_weight
        self.deviation_weight = deviation_weight
        self.level = level

    def statistics(
        self, audio: Tensor, lengths: Tensor | None = None, floor: Tensor | float = 1e-9
    ) -> tuple[Tensor, Tensor]:
        """Mean and deviation of each coefficient, over the frames that lie wholly within the sound."""
        hop, mfcc = self.mfcc.hop_samples, self.mfcc(audio, lengths, floor=floor)
        fault = 0 * mfcc.detach().sum(-2)  # NaN if any frame is, even one at the edge
        edge = len(self.mfcc.window) // (2 * hop) + 1
        if mfcc.shape[-2] > 2 * edge:
            mfcc = mfcc[..., edge:-edge, :]
            lengths = None if lengths is None else (lengths - 2 * edge * hop).clamp(min=0)
        mean = _frame_mean(mfcc, lengths, hop) + fault
        return mean, (_frame_mean((mfcc - mean[..., None, :]).square(), lengths, hop) + 1e-12).sqrt()

    @full_precision
    def against(self, target: Tensor, lengths: Tensor | None = None) -> Distance:
        floor = _floor(target, lengths, _MFCC_RANGE_DB)
        wanted = self.statistics(target, lengths, floor)

        def distance(audio: Tensor) -> Tensor:
            check_pair(audio, target)
            mean, deviation = ((a - b).square() for a, b in zip(self.statistics(audio, lengths, floor), wanted))
            return self.mean_weight * mean[..., 1 - self.level :].sum(-1) + self.deviation_weight * deviation.sum(-1)

        return distance


class WeightedLoss(AudioLoss):
    """A weighted sum of losses.

    Args:
        terms: Pairs of a weight and a loss.
        reduction: ``"mean"``, or ``"none"`` for one distance an item.

    Example:
        >>> import torch
        >>> from torchbow import fitting
        >>> terms = [(1, fitting.SpectralLoss(16000)), (4, fitting.MFCCLoss(16000))]
        >>> fitting.WeightedLoss(terms, reduction="none")(torch.randn(3, 8000), torch.randn(3, 8000)).shape
        torch.Size([3])
    """

    def __init__(self, terms: Sequence[tuple[float, AudioLoss]], *, reduction: Reduction = "mean") -> None:
        super().__init__(reduction)
        self.terms = list(terms)
        self.losses = nn.ModuleList(loss for _, loss in terms)

    def against(self, target: Tensor, lengths: Tensor | None = None) -> Distance:
        distances = [(weight, loss.against(target, lengths)) for weight, loss in self.terms]
        return lambda audio: torch.stack([weight * distance(audio) for weight, distance in distances]).sum(0)


def check_lengths(audio: Tensor, target: Tensor) -> None:
    check_pair(audio, target)
    if audio.shape[-1] != target.shape[-1]:
        raise ValueError(f"the audio has {audio.shape[-1]} samples and the target {target.shape[-1]}: make them equal")
