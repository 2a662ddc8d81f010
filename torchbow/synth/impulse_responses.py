"""Impulse responses, of bodies and of rooms."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow._internal.fourier import circular_convolve, irfft, rfft
from torchbow.features.frames import fft_size
from torchbow.features.resampling import resample
from torchbow.ops.bridge import is_differentiated

_DIRECT = 0.05  # of a measured response's peak: what is weaker and earlier is the way to the microphone
_LEAD = 0.0005  # seconds that are kept before the direct sound
_LONGEST_FFT, _FEWEST_BLOCKS = 1 << 17, 4  # samples; beyond both, overlap-add is two to four times as fast


def from_direct_sound(response: Tensor, sample_rate: int, seconds: float) -> Tensor:
    """At most ``seconds`` of a measured response, without its leading delay, at unit energy."""
    start = int((response.abs() >= _DIRECT * response.abs().max()).int().argmax())
    response = response[max(start - int(_LEAD * sample_rate), 0) :][: round(seconds * sample_rate)]
    return response / response.norm().clamp(min=1e-20)


def fft_convolve(audio: Tensor, response: Tensor) -> Tensor:
    """The sound with all of its tail, ``len(response)`` samples longer."""
    if torch.compiler.is_compiling():
        return convolve_in_blocks(audio, response)
    if is_differentiated(audio) and not is_differentiated(response):
        return _FixedFilter.apply(audio, response)
    if audio.shape[-1] > max(_FEWEST_BLOCKS * len(response), _LONGEST_FFT):
        return convolve_in_blocks(audio, response)
    length = audio.shape[-1] + len(response)
    return circular_convolve(audio, response, fft_size(length))[..., :length]


def convolve_in_blocks(audio: Tensor, response: Tensor) -> Tensor:
    """Overlap-add, whose FFT does not depend on the length. A spare block keeps their count from ever being one."""
    samples, taps = audio.shape[-1], response.shape[-1]
    block = fft_size(taps)
    count = samples // block + 2
    blocks = pad(audio, (0, count * block - samples)).unflatten(-1, (count, block))
    heads, tails = circular_convolve(blocks, response[..., None, :], 2 * block).split(block, -1)
    joined = (pad(heads, (0, 0, 0, 1)) + pad(tails, (0, 0, 1, 0))).flatten(-2)
    return pad(joined, (0, samples + taps - joined.shape[-1]))


class _FixedFilter(torch.autograd.Function):
    """The adjoint as one more convolution, which takes half the time of autograd's way through the FFTs."""

    @staticmethod
    def forward(ctx: Any, audio: Tensor, response: Tensor) -> Tensor:
        ctx.save_for_backward(response)
        return fft_convolve(audio, response).clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (response,) = ctx.saved_tensors
        size = fft_size(gradient.shape[-1])
        correlation = irfft(rfft(gradient, size) * rfft(response, size).conj(), size)
        return correlation[..., : gradient.shape[-1] - len(response)], None


def resample_response(response: Tensor | None, old_rate: int, new_rate: int) -> Tensor | None:
    """The same filter for another sample rate."""
    return None if response is None else resample(response, old_rate, new_rate) * (old_rate / new_rate)
