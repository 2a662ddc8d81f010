"""Mel-frequency cepstral coefficients as Slaney's Auditory Toolbox defines them."""

import torch
from torch import Tensor, nn

from torchbow._internal.checks import check_audio
from torchbow._internal.dependencies import torchaudio
from torchbow._internal.precision import Layer, full_precision
from torchbow.features.frames import bin_hz, fft_size, magnitude, silence_padding, stft, to_samples, triangles

_LINEAR_FILTERS, _LINEAR_STEP_HZ = 13, 200 / 3  # Slaney's bank
_LOG_FILTERS, _LOG_STEP = 27, 1.0711703
_SHORTEST_FFT = 0.0116  # seconds, so that no filter falls between two bins
_PRE_EMPHASIS = 0.97


def _slaney_filters(size: int, sample_rate: int) -> Tensor:
    """Forty triangles of unit area, linearly spaced to 933 Hz and logarithmically to 6.9 kHz."""
    linear = (2 + torch.arange(_LINEAR_FILTERS, dtype=torch.float64)) * _LINEAR_STEP_HZ
    corners = torch.cat([linear, linear[-1] * _LOG_STEP ** torch.arange(1, _LOG_FILTERS + 3, dtype=torch.float64)])
    return triangles(bin_hz(size, sample_rate), corners) * 2 / (corners[2:] - corners[:-2]) * (sample_rate / size)


class MFCC(Layer):
    """Audio ``(..., samples)`` to ``(..., frames, coefficients)``, ``c0`` included.

    The steps are a pre-emphasis of 0.97, a Hamming window, magnitudes, the filters, log10 and an
    orthonormal DCT. The default frames are those of Terasawa, Berger and Smith (2005).

    Args:
        sample_rate: Sample rate in Hz.
        window: Analysis window in seconds.
        hop: Seconds between frames.
        coefficients: How many are kept.

    Example:
        >>> import torch
        >>> from torchbow import features
        >>> features.MFCC(16000, window=0.025, hop=0.01)(torch.randn(16000)).shape
        torch.Size([101, 13])
    """

    window: Tensor
    filters: Tensor
    dct: Tensor

    def __init__(
        self, sample_rate: int, *, window: float = 0.0058, hop: float = 0.0023, coefficients: int = 13
    ) -> None:
        super().__init__()
        length = to_samples(window, sample_rate)
        self.hop_samples = to_samples(hop, sample_rate)
        self.size = fft_size(max(length, to_samples(_SHORTEST_FFT, sample_rate)))
        self.register_buffer("window", torch.hamming_window(length), persistent=False)
        self.register_buffer("filters", _slaney_filters(self.size, sample_rate).float(), persistent=False)
        self.register_buffer(
            "dct",
            torchaudio().functional.create_dct(coefficients, _LINEAR_FILTERS + _LOG_FILTERS, "ortho"),
            persistent=False,
        )
        self.used_bins = int(self.filters.any(1).nonzero().max()) + 1

    @full_precision
    def forward(self, audio: Tensor, lengths: Tensor | None = None, *, floor: Tensor | float = 1e-9) -> Tensor:
        """Measure, with gradients.

        Args:
            audio: ``(..., samples)``.
            lengths: Samples in use of each item of a padded batch, ``(...,)``.
            floor: An amplitude that is added to each band before the logarithm.

        Returns:
            ``(..., frames, coefficients)``.
        """
        check_audio(audio)
        emphasised = silence_padding(audio - _PRE_EMPHASIS * nn.functional.pad(audio, (1, 0))[..., :-1], lengths)
        frames = stft(emphasised, self.window, self.hop_samples, self.size)[..., : self.used_bins]
        bands = magnitude(frames) @ self.filters[: self.used_bins].to(audio.dtype)
        return (bands + floor).log10() @ self.dct.to(audio.dtype)
