"""Real Fourier transforms of the last axis which, unlike torch's, take an empty batch."""

import torch
from torch import Tensor


def rfft(signal: Tensor, size: int | None = None) -> Tensor:
    if 0 not in signal.shape:
        return torch.fft.rfft(signal, size)
    nothing = signal.sum(-1, keepdim=True).expand(*signal.shape[:-1], (size or signal.shape[-1]) // 2 + 1)
    return torch.complex(nothing, nothing)


def irfft(spectrum: Tensor, size: int | None = None) -> Tensor:
    if 0 not in spectrum.shape:
        return torch.fft.irfft(spectrum, size)
    return spectrum.real.sum(-1, keepdim=True).expand(*spectrum.shape[:-1], size or 2 * spectrum.shape[-1] - 2)


def circular_convolve(signal: Tensor, response: Tensor, size: int) -> Tensor:
    return irfft(rfft(signal, size) * rfft(response, size), size)
