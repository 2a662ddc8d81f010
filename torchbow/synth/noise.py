"""Random numbers that depend on a seed and a position alone, so that any chunk can be rendered by itself."""

import torch
from torch import Tensor

_MASK = 0xFFFFFFFF


def _scramble(x: Tensor) -> Tensor:
    for _ in range(3):
        x = (x ^ (x >> 16)) * 0x45D9F3B & _MASK
    return x ^ (x >> 16)


def draw_seed(generator: torch.Generator | None, device: torch.device) -> Tensor:
    """A seed for :func:`uniform`."""
    return torch.randint(1 << 31, (), generator=generator, device=device if generator is None else generator.device).to(
        device
    )


def uniform(seed: Tensor, stream: int, start: int, count: int, dtype: torch.dtype) -> Tensor:
    """Numbers ``start`` to ``start + count`` of one of a seed's streams, strictly between 0 and 1."""
    first = _scramble((_scramble(seed & _MASK) + stream) & _MASK) + start
    return ((_scramble((first + torch.arange(count, device=seed.device)) & _MASK) >> 9).to(dtype) + 0.5) / (1 << 23)
