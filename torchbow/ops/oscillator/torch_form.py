"""The oscillator bank in plain torch. Frequencies are in cycles a sample."""

import math

import torch
from torch import Tensor

from torchbow._internal.devices import checkpointed
from torchbow._internal.tensors import spans
from torchbow.ops.oscillator.kernels import FADE

_BLOCK = 1 << 24  # samples × harmonics that are held at once


def sample_phases(phases: Tensor, frequencies: Tensor, hop: int) -> Tensor:
    """Phase in cycles at each sample, ``(..., hops, hop)``, from that at the start of each hop."""
    step = torch.arange(hop, dtype=phases.dtype, device="cpu")
    powers = torch.stack([torch.ones_like(step), step, step.square() / (2 * hop)]).to(phases.device)
    return torch.stack([phases, frequencies[..., :-1], frequencies.diff()], -1) @ powers


def synthesise(phases: Tensor, frequencies: Tensor, amplitudes: Tensor, hop: int) -> Tensor:
    batch, frames, harmonics = amplitudes.shape
    if torch.compiler.is_compiling():  # which fuses the steps, and must not be tied to one length
        return _block(phases, frequencies, amplitudes, hop)
    blocks = []
    for span in spans(frames - 1, max(_BLOCK // max(batch * hop * harmonics, 1), 1)):
        ends = slice(span.start, span.stop + 1)
        blocks.append(checkpointed(_block, phases[:, span], frequencies[:, ends], amplitudes[:, ends], hop))
    return torch.cat(blocks, -1)


def _block(phases: Tensor, frequencies: Tensor, amplitudes: Tensor, hop: int) -> Tensor:
    ramp = torch.arange(hop, dtype=amplitudes.dtype, device=amplitudes.device) / hop
    order = torch.arange(1, amplitudes.shape[-1] + 1, dtype=ramp.dtype, device=ramp.device)
    angle = 2 * math.pi * (sample_phases(phases, frequencies, hop) % 1).to(ramp.dtype)
    first, last = frequencies.to(ramp.dtype).unfold(1, 2, 1).split(1, -1)
    frequency = torch.lerp(first, last, ramp)
    fade = (0.5 / FADE - frequency[..., None] * (order / FADE)).clamp(0, 1)
    before, after = ((fade * torch.sin(angle[..., None] * order)) @ amplitudes.unfold(1, 2, 1)).unbind(-1)
    return torch.lerp(before, after, ramp).flatten(1)
