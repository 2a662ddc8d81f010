"""Impulse responses, of bodies and of rooms."""

from torch import Tensor

from torchbow._internal.fourier import irfft, rfft
from torchbow.features.frames import fft_size
from torchbow.features.resampling import resample

_DIRECT = 0.05  # of a measured response's peak: what is weaker and earlier is the way to the microphone
_LEAD = 0.0005  # seconds that are kept before the direct sound


def from_direct_sound(response: Tensor, sample_rate: int, seconds: float) -> Tensor:
    """At most ``seconds`` of a measured response, without its leading delay, at unit energy."""
    start = int((response.abs() >= _DIRECT * response.abs().max()).int().argmax())
    response = response[max(start - int(_LEAD * sample_rate), 0) :][: round(seconds * sample_rate)]
    return response / response.norm().clamp(min=1e-20)


def fft_convolve(audio: Tensor, response: Tensor) -> Tensor:
    """The sound with all of its tail, ``len(response)`` samples longer."""
    length = audio.shape[-1] + len(response)
    size = fft_size(length)
    return irfft(rfft(audio, size) * rfft(response, size), size)[..., :length]


def resample_response(response: Tensor | None, old_rate: int, new_rate: int) -> Tensor | None:
    """The same filter for another sample rate."""
    return None if response is None else resample(response, old_rate, new_rate) * (old_rate / new_rate)
