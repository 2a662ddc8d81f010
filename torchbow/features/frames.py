"""Frames and time. Frame ``k`` is centred on sample ``k * hop``, and the audio is silent beyond its ends."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchbow._internal.checks import check_audio
from torchbow._internal.devices import is_traced, widest_float
from torchbow._internal.fourier import rfft
from torchbow._internal.precision import Layer, full_precision
from torchbow._internal.tensors import Progress, length_mask, spans, with_progress

_LEVEL_SECONDS = 0.05  # of the blocks whose loudness is compared


def to_samples(seconds: float, sample_rate: int) -> int:
    """A window or hop in whole samples."""
    if seconds <= 0 or sample_rate <= 0:
        raise ValueError(f"need a positive duration and sample rate, not {seconds} s at {sample_rate} Hz")
    return max(round(seconds * sample_rate), 1)


def frame_times(count: int, sample_rate: int, hop: float, *, device: torch.device | None = None) -> Tensor:
    """The centres of frames. They follow the hop as rounded to samples, so never drift.

    Args:
        count: How many frames.
        sample_rate: Sample rate in Hz.
        hop: Seconds between frames.
        device: Where the result is put.

    Returns:
        Seconds, ``(count,)``.

    Example:
        >>> from torchbow import features
        >>> round(features.frame_times(1001, 22050, 0.01)[-1].item(), 3)
        9.977
    """
    return evenly_timed(0, count, to_samples(hop, sample_rate), sample_rate, device)


def evenly_timed(start: int, stop: int, hop: float, rate: float, device: torch.device | None) -> Tensor:
    """``k * hop / rate`` for each ``k`` of a range, in float64 if the device has it."""
    return torch.arange(start, stop, device=device).to(widest_float(device)) * hop / rate


def frame_mask(lengths: Tensor | None, like: Tensor, hop: int) -> Tensor:
    """Ones for the frames of ``like`` ``(..., frames, features)`` that lie within ``lengths`` samples."""
    ones = torch.ones_like(like[..., :1])
    return ones if lengths is None else ones * length_mask(lengths // hop + 1, like.shape[-2], like.device)[..., None]


def fft_size(least: int) -> int:
    """The smallest even size from ``least`` up with only the factors 2, 3 and 5."""
    sizes = (odd * 2 ** max((-(-least // odd) - 1).bit_length(), 1) for odd in (1, 3, 5, 9, 15, 25, 27, 45))
    return min(sizes)


def bin_hz(size: int, sample_rate: int, device: torch.device | None = None) -> Tensor:
    """Frequencies of the bins of a real FFT, in float64 if the device has it."""
    return torch.arange(size // 2 + 1, dtype=widest_float(device), device=device) * (sample_rate / size)


def silence_padding(audio: Tensor, lengths: Tensor | None) -> Tensor:
    """Zero whatever lies beyond each item's length."""
    return audio if lengths is None else audio.where(length_mask(lengths, audio.shape[-1], audio.device), 0)


def frame(audio: Tensor, size: int, hop: int) -> Tensor:
    """Centred frames, ``(..., samples // hop + 1, size)``."""
    return torch.nn.functional.pad(audio, (size // 2, size - size // 2)).unfold(-1, size, hop)


def mix(*signals: Tensor) -> Tensor:
    """The sum of signals that start together and may differ in length."""
    length = max(signal.shape[-1] for signal in signals)
    first, *others = (s if s.shape[-1] == length else nn.functional.pad(s, (0, length - s.shape[-1])) for s in signals)
    return sum(others, first)


def overlap_add(frames: Tensor, hop: int) -> Tensor:
    """Sum ``(..., frames, size)``, each ``hop`` after the last, into a whole number of hops."""
    if frames.device.type != "cpu" and not is_traced() and 0 not in frames.shape:  # fewer launches
        *batch, count, size = frames.shape
        length = (count - 1 + -(-size // hop)) * hop
        return nn.functional.fold(frames.reshape(-1, count, size).mT, (1, length), (1, size), stride=(1, hop)).view(
            *batch, length
        )
    pieces = torch.nn.functional.pad(frames, (0, -frames.shape[-1] % hop)).unfold(-1, hop, hop).unbind(-2)
    first, *others = (nn.functional.pad(piece, (0, 0, k, len(pieces) - 1 - k)) for k, piece in enumerate(pieces))
    return sum(others, first).flatten(-2)


@full_precision
def stft(audio: Tensor, window: Tensor, hop: int, size: int | None = None) -> Tensor:
    """The short-time Fourier transform (STFT), ``(..., frames, bins)``, in which a sinusoid peaks at its amplitude."""
    window = window.to(audio.dtype)
    return rfft(frame(audio, len(window), hop) * (window * (2 / window.sum())), size)


class ShortTime(Layer):
    """Base of the features that look through one Hann window."""

    window: Tensor

    def __init__(self, sample_rate: int, window: float, hop: float) -> None:
        super().__init__()
        length = to_samples(window, sample_rate)
        self.hop_samples = to_samples(hop, sample_rate)
        self.size = fft_size(length)
        self.register_buffer("window", torch.hann_window(length), persistent=False)

    def _spectrum(self, audio: Tensor, lengths: Tensor | None) -> Tensor:
        check_audio(audio)
        return stft(silence_padding(audio, lengths), self.window, self.hop_samples, self.size)


def power(values: Tensor) -> Tensor:
    """Squared magnitude of a complex tensor."""
    squares = torch.view_as_real(values).square()
    return squares[..., 0] + squares[..., 1]


def magnitude(values: Tensor) -> Tensor:
    """Magnitude of a complex tensor, with a finite gradient at zero."""
    return (power(values) + 1e-24).sqrt()


def triangles(hz: Tensor, corners: Tensor) -> Tensor:
    """Filters of height one, ``(bins, len(corners) - 2)``, each from one corner over the next to a third."""
    rise = (hz[:, None] - corners[:-2]) / corners.diff()[:-1]
    fall = (corners[2:] - hz[:, None]) / corners.diff()[1:]
    return rise.minimum(fall).clamp(min=0)


def averaging_filters(hz: Tensor, centres: Tensor) -> Tensor:
    """Triangles ``(bins, centres)`` that sum to one. Where bins are sparser than centres, they interpolate."""
    return _averaging(hz[:, None], centres, _half_widths(centres, hz[1] - hz[0]))


def averaging_taps(hz: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """The same filters near their centres alone: the bins ``(taps, centres)``, and the weight of each."""
    widths = _half_widths(centres, hz[1] - hz[0])
    reach = int(widths.max() / hz[1]) + 1
    bins = (centres / hz[1]).long() + torch.arange(-reach, reach + 1, device=hz.device)[:, None]
    within = bins.clamp(0, len(hz) - 1)
    return within, _averaging((bins * hz[1]).where(bins == within, torch.inf), centres, widths)


def _half_widths(centres: Tensor, bin_width: Tensor) -> Tensor:
    return torch.gradient(centres)[0].maximum(bin_width)


def _averaging(hz: Tensor, centres: Tensor, widths: Tensor) -> Tensor:
    weights = (1 - (hz - centres).abs() / widths).clamp(min=0)
    return weights / weights.sum(0).clamp(min=1e-12)


def loud_level(audio: Tensor, sample_rate: int) -> Tensor:
    """RMS amplitude of the louder passages, ``(..., 1)``. Silence before, between and after does not move it."""
    size = to_samples(_LEVEL_SECONDS, sample_rate)
    whole = audio.shape[-1] // size * size
    blocks = audio[..., :whole].unflatten(-1, (whole // size, size))
    norms = [torch.linalg.vector_norm(x, dim=-1) for x in (blocks, audio[..., None, whole:])]
    powers = torch.cat(norms, -1).to(widest_float(audio.device)).square() / size + 1e-24
    return (powers.pow(1.5).sum(-1, keepdim=True) / powers.sqrt().sum(-1, keepdim=True)).sqrt().to(audio.dtype)


def in_chunks(
    analyse: Callable[[Tensor], Tensor],
    audio: Tensor,
    hop: int,
    *,
    margin: int,
    most: int = 2000,
    progress: Progress | None = None,
) -> Tensor:
    """Run an analysis from audio to ``(..., frames, features)`` on at most ``most`` frames at a time.

    The result is that of one run, provided that no frame depends on audio more than ``margin`` frames away.
    """
    frames, axis = audio.shape[-1] // hop + 1, audio.ndim - 1
    result = None
    for span in with_progress(spans(frames, most), progress):
        first = max(span.start - margin, 0)
        part = analyse(audio[..., first * hop : (span.stop + margin) * hop])
        if result is None:
            result = part.new_empty(*part.shape[:axis], frames, *part.shape[axis + 1 :])
        count = span.stop - span.start
        result.narrow(axis, span.start, count).copy_(part.narrow(axis, span.start - first, count))
    assert result is not None
    return result
