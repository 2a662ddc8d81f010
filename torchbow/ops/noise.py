"""Random numbers that depend on a seed and a position alone, so that any chunk can be rendered by itself."""

from typing import Any

import torch
from numpy import ndarray
from torch import Tensor

from torchbow.ops.bridge import Backend, operator, uses_kernel
from torchbow.ops.compiling import kernel, subroutine

_MASK = 0xFFFFFFFF


@subroutine
def _scramble(x: Any) -> Any:
    """A hash of 32 bits, for an integer or a tensor of them."""
    x = x & _MASK
    for _ in range(3):
        x = (x ^ (x >> 16)) * 0x45D9F3B & _MASK
    return x ^ (x >> 16)


@kernel
def _fill(first: ndarray, _: int, __: object, out: ndarray) -> None:
    start = first[0]
    for k in range(len(out)):
        out[k] = ((_scramble(start + k) >> 9) + 0.5) / (1 << 23)


@operator("uniform", _fill)
def _uniform(first: Tensor, count: int, double: bool) -> Tensor:
    return first.new_empty(first.shape[0], count, dtype=torch.float64 if double else torch.float32)


def draw_seed(generator: torch.Generator | None, device: torch.device | None = None) -> Tensor:
    """A seed for :func:`uniform`. Without a ``device`` it stays where the generator is, or else on the CPU."""
    source = (device or "cpu") if generator is None else generator.device
    return torch.randint(1 << 31, (), generator=generator, device=source).to(device or source)


def stream_start(seed: Tensor, stream: int) -> Tensor:
    return _scramble(_scramble(seed) + stream)


def uniform_at(places: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    return ((_scramble(places) >> 9).to(dtype) + 0.5) / (1 << 23)


def uniform(
    seed: Tensor,
    stream: int,
    start: int,
    count: int,
    dtype: torch.dtype,
    backend: Backend = None,
    device: torch.device | None = None,
) -> Tensor:
    """Numbers ``start`` to ``start + count`` of one stream of each seed, strictly between 0 and 1: ``(..., count)``.

    A single seed may stay on the CPU for numbers on another ``device``, which saves most of the calls there.
    """
    first = stream_start(seed, stream) + start
    if device in (None, seed.device) and uses_kernel(backend, seed):
        return _uniform(first.reshape(-1), count, dtype == torch.float64).reshape(*seed.shape, count)
    places = torch.arange(count, device=device or seed.device)
    return uniform_at(places + (first[..., None].to(places.device) if first.ndim else first), dtype)
