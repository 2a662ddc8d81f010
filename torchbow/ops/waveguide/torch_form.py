"""The waveguide loops in plain torch, as many samples a step as the shortest delay allows."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbow._internal.devices import is_traced
from torchbow.ops.waveguide.bow import BOW_OFFSET
from torchbow.ops.waveguide.reed import REED_OFFSET

_LONGEST_STEP = 128  # samples; the bridge's low-pass costs the square of a step


def reed(controls: Tensor, noise: Tensor, past: Tensor, shortest: int) -> tuple[Tensor, Tensor]:
    return _loop(_reed_step, controls, noise, past, shortest)


def bow(controls: Tensor, noise: Tensor, past: Tensor, shortest: int) -> tuple[Tensor, Tensor]:
    return _loop(_bow_step, controls, noise, past, shortest)


def _step_size(delays: Tensor, shortest: int) -> int:
    """The least delay that occurs, which is often far above the least that is allowed, if it can be read."""
    if is_traced():
        return shortest
    try:
        return max(min(int(delays.detach().amin() - 1e-6), _LONGEST_STEP), shortest)
    except (RuntimeError, IndexError):  # under vmap, or in an empty batch
        return shortest


def _loop(
    step: Callable[..., Tensor], controls: Tensor, noise: Tensor, past: Tensor, shortest: int
) -> tuple[Tensor, Tensor]:
    hop = noise.shape[-1] // (controls.shape[1] - 1)
    size = _step_size(controls[..., : past.shape[1]], shortest)
    ramp = torch.arange(hop, dtype=controls.dtype, device=controls.device) / hop
    each_sample = torch.lerp(controls.mT[..., :-1, None], controls.mT[..., 1:, None], ramp).flatten(-2)
    pieces = []
    for now, hiss in zip(each_sample[:, :-2].split(size, -1), noise.split(size, -1)):
        pieces.append(step(past, hiss, *now.unbind(1)))
        past = torch.cat([past[..., hiss.shape[-1] :], pieces[-1]], -1)
    rest, gain = each_sample[:, -2:].unbind(1)
    return (gain * (torch.cat(pieces, -1)[:, -1] - rest)).to(noise.dtype), past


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
    from_nut = -_read(past[:, 0], nut_delay)
    from_bridge = -gain * _read(past[:, 1], bridge_delay)
    slip = speed * (1 + noise_gain * noise) - from_nut - from_bridge
    push = slip / ((slope * slip).abs() + BOW_OFFSET).clamp(min=1) ** 4
    decay = pole.clamp(min=1e-9).log().cumsum(-1)
    lowpass = (decay[:, :, None] - decay[:, None]).clamp(max=0).exp().tril()
    filtered = (lowpass @ ((1 - pole) * (from_nut + push))[..., None])[..., 0] + past[:, 1, -1:] * decay.exp()
    return torch.stack([from_bridge + push, filtered], 1)
