"""A bank of harmonic oscillators that takes its controls at a frame rate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import as_floating, squeeze_hint
from torchbow._internal.devices import cast_like, float64_device, move_float64, to_float64
from torchbow._internal.precision import full_precision
from torchbow.ops.bridge import Backend, Gradients, Recursion, flatten_batch, nan_where_invalid, operator, uses_kernel
from torchbow.ops.oscillator import kernels, torch_form


class Oscillation(NamedTuple):
    """Audio ``(..., samples)``, and the phase in cycles ``(...,)`` at which it continues: float64 where possible."""

    audio: Tensor
    phase: Tensor


@full_precision
def oscillator_bank(
    f0_hz: Tensor,
    amplitudes: Tensor,
    *,
    sample_rate: int,
    hop_samples: int,
    phase: Tensor | None = None,
    backend: Backend = None,
) -> Oscillation:
    """Sum ``a_n(t) sin(2π n ∫f0)`` over the harmonics, fading each out before it would alias.

    The controls are breakpoints ``hop_samples`` apart, joined by straight lines, so ``frames`` of them
    give ``(frames - 1) * hop_samples`` samples. To continue, pass the last frame again with the phase.
    A control that is not finite makes all of its item NaN.

    Args:
        f0_hz: Fundamental frequency, not negative, ``(..., frames)``.
        amplitudes: Linear amplitude of each harmonic, ``(..., frames, harmonics)``.
        sample_rate: Sample rate in Hz.
        hop_samples: Samples from one frame to the next.
        phase: Starting phase of the fundamental in cycles, ``(...,)``.
        backend: ``"torch"`` forces the torch form.

    Returns:
        The audio ``(..., samples)``, and the phase at which it goes on.

    Example:
        >>> import torch
        >>> from torchbow import ops
        >>> f0_hz, amplitudes = torch.full((11,), 220.0), torch.ones(11, 8)
        >>> ops.oscillator_bank(f0_hz, amplitudes, sample_rate=16000, hop_samples=160).audio.shape
        torch.Size([1600])
    """
    return _run_bank(f0_hz, amplitudes, sample_rate, hop_samples, phase, backend)[0]


@full_precision
def oscillation_with_phases(
    f0_hz: Tensor, amplitudes: Tensor, *, sample_rate: int, hop_samples: int, phase: Tensor | None
) -> tuple[Oscillation, Tensor]:
    """:func:`oscillator_bank`, and its fundamental's phase from 0 to 1: ``(..., frames - 1, hop_samples)``."""
    oscillation, starts, frequencies = _run_bank(f0_hz, amplitudes, sample_rate, hop_samples, phase, None)
    phases = cast_like(torch_form.sample_phases(starts, frequencies, hop_samples) % 1, f0_hz)
    return oscillation, phases.view(*oscillation.phase.shape, *phases.shape[1:])


def _run_bank(
    f0_hz: Tensor, amplitudes: Tensor, sample_rate: int, hop_samples: int, phase: Tensor | None, backend: Backend
) -> tuple[Oscillation, Tensor, Tensor]:
    """Also the phase at the start of each hop and the frequencies, with one batch axis."""
    if amplitudes.ndim < 2 or f0_hz.shape[-1:] != amplitudes.shape[-2:-1] or f0_hz.shape[-1] < 2 or hop_samples < 1:
        raise ValueError(
            "need f0_hz (..., frames), amplitudes (..., frames, harmonics), two frames or more and a positive hop, "
            f"not {tuple(f0_hz.shape)}, {tuple(amplitudes.shape)} and {hop_samples}{squeeze_hint('f0_hz', f0_hz)}"
        )
    start = f0_hz.new_zeros(()) if phase is None else phase.to(f0_hz.device)
    batch, (f0_hz, amplitudes, start) = flatten_batch((f0_hz, 1), (as_floating(amplitudes), 2), (start, 0))
    valid = (f0_hz.detach().sum(1) + amplitudes.detach().sum((1, 2))).isfinite()
    frequencies = nan_where_invalid(to_float64(f0_hz), valid.to(float64_device(valid.device))) / sample_rate
    phases = _frame_phases(frequencies, hop_samples, start)
    controls = phases[:, :-1], frequencies, amplitudes.to(phases.device)
    audio = _BANK(*controls, hop_samples, on_kernel=uses_kernel(backend, phases))
    audio = audio.to(amplitudes.device).reshape(*batch, audio.shape[-1])
    return Oscillation(audio, move_float64(phases[:, -1].reshape(batch).clone(), amplitudes.device)), *controls[:2]


def _frame_phases(frequencies: Tensor, hop: int, start: Tensor) -> Tensor:
    """Phase in cycles at each frame. Whole turns are dropped before the sum, so it does not drift."""
    turns = (frequencies[..., :-1] + frequencies[..., 1:]) * (hop / 2)
    return (torch.nn.functional.pad((turns % 1).cumsum(-1), (1, 0)) + to_float64(start)[..., None]) % 1


@operator("oscillators", kernels.synthesise)
def _oscillators(phases: Tensor, frequencies: Tensor, amplitudes: Tensor, hop: int) -> Tensor:
    return amplitudes.new_empty(phases.shape[0], phases.shape[1] * hop)


@operator("oscillators_adjoint", kernels.synthesise_adjoint)
def _oscillators_adjoint(
    phases: Tensor, frequencies: Tensor, amplitudes: Tensor, d_audio: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    return phases.new_empty(phases.shape), phases.new_zeros(frequencies.shape), amplitudes.new_zeros(amplitudes.shape)


def _adjoint(arguments: Sequence[Any], _: Sequence[Tensor], gradients: Gradients) -> Gradients:
    return _oscillators_adjoint(*arguments[:3], *gradients)


_BANK = Recursion(_oscillators, _adjoint, torch_form.synthesise, reads_outputs=False)
