"""A bank of harmonic oscillators that takes its controls at a frame rate."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from torchbow._tensors import full_precision, spans
from torchbow.ops import _oscillator_kernels as kernels
from torchbow.ops._backend import Backend, cpu_op, flatten_batch, uses_numba

_BLOCK = 1 << 24  # samples × harmonics that the torch back end holds at once


class Oscillation(NamedTuple):
    """Audio ``(..., samples)``, and the float64 phase in cycles ``(...,)`` at which it continues."""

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

    Args:
        f0_hz: Fundamental frequency, not negative, ``(..., frames)``.
        amplitudes: Linear amplitude of each harmonic, ``(..., frames, harmonics)``.
        sample_rate: Samples a second.
        hop_samples: Samples from one frame to the next.
        phase: Starting phase of the fundamental in cycles, ``(...,)``.
        backend: ``"torch"`` forces the back end that other devices use.
    """
    if amplitudes.ndim < 2 or f0_hz.shape[-1:] != amplitudes.shape[-2:-1] or f0_hz.shape[-1] < 2 or hop_samples < 1:
        raise ValueError(
            "need f0_hz (..., frames), amplitudes (..., frames, harmonics), two frames or more and a positive hop, "
            f"not {tuple(f0_hz.shape)}, {tuple(amplitudes.shape)} and {hop_samples}"
        )
    start = f0_hz.new_zeros(()) if phase is None else phase
    batch, (f0_hz, amplitudes, start) = flatten_batch((f0_hz, 1), (amplitudes, 2), (start, 0))
    frequencies = f0_hz.double() / sample_rate
    phases = frame_phases(frequencies, hop_samples, start)
    bank = _NumbaBank.apply if uses_numba(backend, amplitudes) else _torch_bank
    audio = bank(phases[:, :-1], frequencies, amplitudes, hop_samples)
    return Oscillation(audio.reshape(*batch, audio.shape[-1]), phases[:, -1].reshape(batch))


def frame_phases(frequencies: Tensor, hop: int, start: Tensor) -> Tensor:
    """Phase in cycles at each frame. Whole turns are dropped before the sum, so it does not drift."""
    turns = (frequencies[..., :-1] + frequencies[..., 1:]) * (hop / 2)
    return (torch.nn.functional.pad((turns % 1).cumsum(-1), (1, 0)) + start[..., None]) % 1


def sample_phases(phases: Tensor, frequencies: Tensor, hop: int) -> Tensor:
    """Phase in cycles at each sample, ``(..., hops, hop)``, from that at the start of each hop."""
    step = torch.arange(hop, dtype=phases.dtype, device=phases.device)
    powers = torch.stack([torch.ones_like(step), step, step.square() / (2 * hop)])
    return torch.stack([phases, frequencies[..., :-1], frequencies.diff()], -1) @ powers


def _torch_block(phases: Tensor, frequencies: Tensor, amplitudes: Tensor, hop: int) -> Tensor:
    ramp = torch.arange(hop, dtype=amplitudes.dtype, device=amplitudes.device) / hop
    order = torch.arange(1, amplitudes.shape[-1] + 1, dtype=ramp.dtype, device=ramp.device)
    angle = 2 * math.pi * (sample_phases(phases, frequencies, hop) % 1).to(ramp.dtype)
    frequency = (frequencies[:, :-1, None] + frequencies.diff()[..., None] * ramp).to(ramp.dtype)
    fade = ((0.5 - frequency[..., None] * order) / kernels.FADE).clamp(0, 1)
    ends = (fade * torch.sin(angle[..., None] * order)) @ torch.stack([amplitudes[:, :-1], amplitudes[:, 1:]], -1)
    return torch.lerp(ends[..., 0], ends[..., 1], ramp).flatten(1)


def _torch_bank(phases: Tensor, frequencies: Tensor, amplitudes: Tensor, hop: int) -> Tensor:
    batch, frames, harmonics = amplitudes.shape
    blocks = []
    for span in spans(frames - 1, max(_BLOCK // max(batch * hop * harmonics, 1), 1)):
        ends = slice(span.start, span.stop + 1)
        block = phases[:, span], frequencies[:, ends], amplitudes[:, ends], hop
        blocks.append(checkpoint(_torch_block, *block, use_reentrant=False, preserve_rng_state=False))
    return torch.cat(blocks, -1)


@cpu_op(kernels.synthesise)
def _oscillators(phases: Tensor, frequencies: Tensor, amplitudes: Tensor, hop: int) -> Tensor:
    return amplitudes.new_empty(phases.shape[0], phases.shape[1] * hop)


@cpu_op(kernels.synthesise_adjoint)
def _oscillators_adjoint(
    phases: Tensor, frequencies: Tensor, amplitudes: Tensor, d_audio: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    return phases.new_empty(phases.shape), phases.new_zeros(frequencies.shape), amplitudes.new_zeros(amplitudes.shape)


class _NumbaBank(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, phases: Tensor, frequencies: Tensor, amplitudes: Tensor, hop: int) -> Tensor:
        ctx.save_for_backward(phases, frequencies, amplitudes)
        return _oscillators(phases, frequencies, amplitudes, hop)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_audio: Tensor) -> tuple[Tensor | None, ...]:
        return *_oscillators_adjoint(*ctx.saved_tensors, d_audio), None
