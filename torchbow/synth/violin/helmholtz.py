"""The ideal bowed string (Koizumi 2013, eq. 6.1)."""

import math

import torch
from torch import Tensor

_PSI = 1 / 31 + 1e-5
_FILL = 0.1  # keeps harmonics 31, 62, ... from vanishing, so that eq. 6.7 can divide by them


def helmholtz_amplitudes(harmonics: int, like: Tensor) -> Tensor:
    """``cos(nπ) sin(nπψ) / n²``, scaled so that the endless series has an RMS of one. The string slips at phase ½."""
    order = torch.arange(1, harmonics + 1, dtype=like.dtype, device="cpu")  # few, so one copy beats many calls
    shape = torch.sin(math.pi * _PSI * order)
    filled = shape.abs().clamp(min=_FILL).copysign(shape)
    scale = 2 * math.sqrt(3) / (math.pi**2 * _PSI * (1 - _PSI))
    return ((1 - 2 * (order % 2)) * filled / order.square() * scale).to(like.device)


def helmholtz_db(harmonics: int, like: Tensor) -> Tensor:
    """The power of each harmonic of that series."""
    return 10 * (helmholtz_amplitudes(harmonics, like).square() / 2).log10()


def harmonic_hz(f0_hz: Tensor, harmonics: int) -> Tensor:
    return f0_hz[..., None] * torch.arange(1, harmonics + 1, device=f0_hz.device)
