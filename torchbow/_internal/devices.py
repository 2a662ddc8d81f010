"""What differs from one device, or one way of running, to the next."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

CPU = torch.device("cpu")


def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none. Any other device is asked."""
    if device.type in ("cpu", "cuda", "mps"):
        return device.type != "mps"
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widest_float(device: torch.device | str | None) -> torch.dtype:
    """The type for values that gain from float64 but can do without it, such as the times of frames."""
    return torch.float64 if device is None or has_float64(torch.device(device)) else torch.float32


def float64_device(device: torch.device) -> torch.device:
    """Where the arithmetic runs that needs float64: on the device, or on the CPU if the device has none."""
    return device if has_float64(device) else CPU


def to_float64(x: Tensor) -> Tensor:
    """``x`` in float64, on its :func:`float64_device`."""
    return x.to(float64_device(x.device)).double()


def cast_like(x: Tensor, like: Tensor, *, copy: bool = True) -> Tensor:
    """The way back from :func:`to_float64`. A copy may be edited in place, though a gradient needs the original."""
    dtype = like.dtype if like.is_floating_point() else torch.get_default_dtype()
    return x.to(dtype, copy=copy).to(like.device)


def move_float64(x: Tensor, device: torch.device) -> Tensor:
    """A float64 result on the caller's device, as precise as that allows."""
    return x.to(widest_float(device)).to(device)


def sample_like(
    sampler: Callable[..., Tensor], shape: Sequence[int], like: Tensor, generator: torch.Generator | None
) -> Tensor:
    """``torch.rand`` or ``torch.randn`` with the type and device of ``like``, wherever the generator lives."""
    source = like.device if generator is None else generator.device
    dtype = widest_float(source) if like.dtype == torch.float64 else like.dtype
    return sampler(shape, generator=generator, dtype=dtype, device=source).to(like.device).to(like.dtype)


def is_traced() -> bool:
    """Whether this call is being recorded, to be run again on other values and perhaps with gradients."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_transformed() -> bool:
    """Whether this call is inside ``vmap``, ``grad`` or another transform of ``torch.func``."""
    return torch._C._are_functorch_transforms_active()


def is_known_true(condition: Tensor) -> bool:
    """Whether a condition is seen to hold. In a trace or under ``vmap`` it cannot be read, and so is not."""
    if is_traced():
        return False
    try:
        return bool(condition)
    except RuntimeError:
        return False


def checkpointed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function without keeping its intermediate values for the gradient, where torch allows that."""
    if is_traced() or is_transformed():
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


def host_generator(generator: torch.Generator | None) -> torch.Generator | None:
    """For work that is done on the CPU: the generator itself if it lives there, or else one that it seeds."""
    if generator is None or generator.device.type == "cpu":
        return generator
    return torch.Generator().manual_seed(int(torch.randint(1 << 62, (), generator=generator, device=generator.device)))
