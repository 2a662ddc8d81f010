"""A loss that slopes towards the right pitch and time from any distance."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import check_audio
from torchbow._internal.precision import full_precision
from torchbow.features.frames import bin_hz, fft_size, frame_mask, power, silence_padding, stft, to_samples
from torchbow.fitting.losses.spectral import AudioLoss, Distance, Reduction, check_lengths

_LOWEST_HZ = 30.0  # the frequency axis is logarithmic above this, and linear below
_FALLBACK = 1e-3  # of the mean spectrum, added to each frame: a silent frame stands for the sound as a whole
_LEVEL_WEIGHT = 0.1  # octaves that a factor of ten in energy counts as
_SILENCE = 1e-18


class _Masses(NamedTuple):
    below: Tensor  # the share of each frame's power up to each bin
    shares: Tensor  # each frame's share of the amplitude
    level: Tensor


class TransportLoss(AudioLoss):
    """How far one sound's power must be moved to become the other's: octaves within each frame, plus seconds.

    Each is a Wasserstein distance on a line, the area between two cumulative distributions. Unlike a
    difference of spectra, it keeps growing once two partials or two notes no longer overlap. It hears little of
    weak partials, so finish with :class:`SpectralLoss` where timbre matters.

    Args:
        sample_rate: Sample rate in Hz.
        window: In seconds. The hop is a quarter of it.
        time_weight: Octaves that a second counts as.
        reduction: ``"mean"`` or ``"none"``.

    Example:
        >>> import torch
        >>> from torchbow import fitting
        >>> phase = 2 * torch.pi * torch.arange(8000) / 16000
        >>> round(fitting.TransportLoss(16000)((880 * phase).sin(), (220 * phase).sin()).item())
        2
    """

    window: Tensor
    octaves: Tensor

    def __init__(
        self, sample_rate: int, *, window: float = 0.064, time_weight: float = 1.0, reduction: Reduction = "mean"
    ) -> None:
        super().__init__(reduction)
        length = to_samples(window, sample_rate)
        self.hop = to_samples(window / 4, sample_rate)
        self.size, self.frame_cost = fft_size(length), time_weight * self.hop / sample_rate
        octaves = (bin_hz(self.size, sample_rate) + _LOWEST_HZ).log2().diff()
        self.register_buffer("window", torch.hann_window(length), persistent=False)
        self.register_buffer("octaves", octaves.float(), persistent=False)

    @full_precision
    def _masses(self, audio: Tensor, lengths: Tensor | None) -> _Masses:
        powers = power(stft(silence_padding(audio, lengths), self.window, self.hop, self.size)) + _SILENCE
        mask = frame_mask(lengths, powers, self.hop)
        mean = (powers * mask).sum(-2, keepdim=True) / mask.sum(-2, keepdim=True)
        total = mean.sum(-1, keepdim=True)
        cumulative = ((powers + _FALLBACK * mean) / total).cumsum(-1)
        amplitudes = (powers / total).sum(-1).sqrt() * mask[..., 0]
        shares = amplitudes / amplitudes.sum(-1, keepdim=True)
        return _Masses(cumulative[..., :-1] / cumulative[..., -1:], shares, total[..., 0, 0].log10())

    @full_precision
    def against(self, target: Tensor, lengths: Tensor | None = None) -> Distance:
        check_audio(target)
        wanted = self._masses(target, lengths)

        def distance(audio: Tensor) -> Tensor:
            check_lengths(audio, target)
            found = self._masses(audio, lengths)
            in_each_frame = ((found.below - wanted.below).abs() * self.octaves.to(found.below.dtype)).sum(-1)
            along_frequency = (in_each_frame * wanted.shares).sum(-1)
            along_time = (found.shares - wanted.shares).cumsum(-1).abs().sum(-1) * self.frame_cost
            return along_frequency + along_time + _LEVEL_WEIGHT * (found.level - wanted.level).abs()

        return distance
