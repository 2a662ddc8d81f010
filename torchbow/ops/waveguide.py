"""Delay lines in feedback through a reed or a bow, sample by sample.

Both loops take the same arguments, and return the waves with ``past`` in front, in float64:

- ``controls``: breakpoints ``(..., hops + 1, controls)``, joined by straight lines. Delays are in samples.
- ``noise``: ``(..., hops * samples a hop)``. It gets no gradient.
- ``past``: the waves so far, ``(..., lines, memory)``. Delays are held within ``memory - 3``.
- ``shortest``: the least delay. The torch back end advances by that many samples a step.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchbow.ops import _waveguide_kernels as kernels
from torchbow.ops._backend import Backend, cpu_op, flatten_batch, uses_numba
from torchbow.ops._waveguide_kernels import BOW_OFFSET, REED_OFFSET


def reed_loop(controls: Tensor, noise: Tensor, past: Tensor, *, shortest: int, backend: Backend = None) -> Tensor:
    """A bore and a reed. Controls: delay, mouth pressure, noise gain, reed slope, reflection gain, damping."""
    return _loop(1, controls, noise, past, shortest, backend)


def bow_loop(controls: Tensor, noise: Tensor, past: Tensor, *, shortest: int, backend: Backend = None) -> Tensor:
    """A bowed string. Controls: nut delay, bridge delay, speed, noise gain, friction slope, bridge gain and pole."""
    return _loop(2, controls, noise, past, shortest, backend)


def _loop(lines: int, controls: Tensor, noise: Tensor, past: Tensor, shortest: int, backend: Backend) -> Tensor:
    hops, memory = controls.shape[-2] - 1, past.shape[-1]
    if (
        hops < 1
        or controls.shape[-1] != 5 + lines
        or noise.shape[-1] % hops
        or past.shape[-2] != lines
        or not 1 <= shortest <= memory - 3
    ):
        raise ValueError(
            f"controls {tuple(controls.shape)}, noise {tuple(noise.shape)} and past {tuple(past.shape)} do not fit"
        )
    # The kernels do not check their indices, so no delay may leave the memory, not even as NaN.
    controls = controls.double().nan_to_num()
    controls = torch.cat([controls[..., :lines].clamp(shortest + 1e-6, memory - 3), controls[..., lines:]], -1)
    batch, (controls, noise, past) = flatten_batch((controls, 2), (noise.detach(), 1), (past.double(), 2))
    if uses_numba(backend, controls):
        waves = _NumbaLoop.apply(controls, noise, past)
    else:
        waves = _torch_loop(_reed_step if lines == 1 else _bow_step, controls, noise, past, shortest)
    return waves.reshape(*batch, lines, -1)


def _torch_loop(step: Callable[..., Tensor], controls: Tensor, noise: Tensor, past: Tensor, block: int) -> Tensor:
    hop = noise.shape[-1] // (controls.shape[1] - 1)
    ramp = torch.arange(hop, dtype=controls.dtype, device=controls.device) / hop
    each_sample = torch.lerp(controls.mT[..., :-1, None], controls.mT[..., 1:, None], ramp).flatten(-2)
    pieces = [past]
    for now, hiss in zip(each_sample.split(block, -1), noise.split(block, -1)):
        pieces.append(step(past, hiss, *now.unbind(1)))
        past = torch.cat([past[..., hiss.shape[-1] :], pieces[-1]], -1)
    return torch.cat(pieces, -1)


def _read(line: Tensor, delay: Tensor) -> Tensor:
    """A line's recent past at a fractional delay from each sample of the block."""
    tap = line.shape[-1] + torch.arange(delay.shape[-1], device=line.device) - delay.long()
    return torch.lerp(line.gather(-1, tap), line.gather(-1, tap - 1), delay.frac())


def _reed_step(past: Tensor, noise: Tensor, *controls: Tensor) -> Tensor:
    delay, pressure, noise_gain, slope, gain, damping = controls
    mouth = pressure * (1 + noise_gain * noise)
    drop = -gain * torch.lerp(_read(past[:, 0], delay), _read(past[:, 0], delay + 1), damping) - mouth
    return (mouth + drop * (REED_OFFSET - slope * drop).clamp(-1, 1))[:, None]


def _bow_step(past: Tensor, noise: Tensor, *controls: Tensor) -> Tensor:
    nut_delay, bridge_delay, speed, noise_gain, slope, gain, pole = controls
    from_nut, from_bridge = -_read(past[:, 0], nut_delay), -gain * _read(past[:, 1], bridge_delay)
    slip = speed * (1 + noise_gain * noise) - from_nut - from_bridge
    push = slip / ((slope * slip).abs() + BOW_OFFSET).clamp(min=1) ** 4
    decay = pole.clamp(min=1e-9).log().cumsum(-1)
    lowpass = (decay[:, :, None] - decay[:, None]).clamp(max=0).exp().tril()
    filtered = (lowpass @ ((1 - pole) * (from_nut + push))[..., None])[..., 0] + past[:, 1, -1:] * decay.exp()
    return torch.stack([from_bridge + push, filtered], 1)


def _waves(controls: Tensor, noise: Tensor, past: Tensor) -> Tensor:
    return past.new_empty(*past.shape[:2], past.shape[2] + noise.shape[1])


def _gradients(controls: Tensor, noise: Tensor, waves: Tensor, d_waves: Tensor) -> tuple[Tensor, Tensor]:
    return controls.new_zeros(controls.shape), waves.new_empty(waves.shape)


_FORWARD = cpu_op(kernels.reed, "reed_loop")(_waves), cpu_op(kernels.bow, "bow_loop")(_waves)
_ADJOINT = (
    cpu_op(kernels.reed_adjoint, "reed_adjoint")(_gradients),
    cpu_op(kernels.bow_adjoint, "bow_adjoint")(_gradients),
)


class _NumbaLoop(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, controls: Tensor, noise: Tensor, past: Tensor) -> Tensor:
        waves = _FORWARD[past.shape[1] - 1](controls, noise, past)
        ctx.save_for_backward(controls, noise, waves)
        return waves

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_waves: Tensor) -> tuple[Tensor | None, ...]:
        controls, noise, waves = ctx.saved_tensors
        d_controls, carried = _ADJOINT[waves.shape[1] - 1](controls, noise, waves, d_waves)
        return d_controls, None, carried[..., : -noise.shape[1]]
