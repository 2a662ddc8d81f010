"""Arithmetic that stays in float32 or better: under autocast, under TF32, and after a cast to half precision."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, Self, TypeVar

import torch
from torch import Tensor, nn

from torchbow._internal.devices import has_float64

P = ParamSpec("P")
R = TypeVar("R")

HALVES = (torch.float16, torch.bfloat16)
_SUMS = ("elbo", "log_likelihood")  # results that grow with the length, and would overflow half precision


class Layer(nn.Module):
    """Base of torchbow's modules, whose buffers keep their precision whatever the module is cast to.

    A window rounded to bfloat16 would leak at -50 dB. So a cast to half precision reaches the parameters
    and the results only, and float64 buffers stay on the CPU when the module moves to a device without it.
    """

    _cast_to = torch.float32

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        constants = {id(x) for x in self._buffers.values() if x is not None and x.is_floating_point()}

        def careful(x: Tensor) -> Tensor:
            if id(x) not in constants:
                return fn(x)
            target = fn(x.new_empty(0, dtype=torch.float32))
            if x.dtype == torch.float64 and not has_float64(target.device):
                return x.cpu()
            return x.to(target.device) if target.dtype in HALVES else fn(x)

        probe = fn(torch.empty(0, dtype=self._cast_to if self._cast_to in HALVES else torch.float32))
        self._cast_to = probe.dtype
        return super()._apply(careful, recurse)


def upcast_half(value: Any) -> Any:
    """Half-precision tensors in float32, also within tuples and dictionaries, and anything else as it is."""
    if isinstance(value, Tensor):
        return value.float() if value.dtype in HALVES else value
    if isinstance(value, dict):
        return {name: upcast_half(item) for name, item in value.items()}
    if isinstance(value, tuple) and _tensors(value):
        return type(value)(*map(upcast_half, value)) if hasattr(value, "_fields") else tuple(map(upcast_half, value))
    return value


def _tensors(values: Iterable[Any]) -> list[Tensor]:
    """Also those within tuples, such as named controls, and within dictionaries."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (tuple, dict)):
            found += _tensors(value.values() if isinstance(value, dict) else value)
    return found


def _downcast(result: Any, dtype: torch.dtype) -> Any:
    """A tensor, or a tuple or dictionary of them, in half precision. All else, such as a stream's state, stays."""
    if isinstance(result, dict):
        return {name: _downcast(x, dtype) for name, x in result.items()}
    if hasattr(result, "_fields"):
        return type(result)(*(x if name in _SUMS else _downcast(x, dtype) for name, x in zip(result._fields, result)))
    if isinstance(result, tuple) and all(isinstance(x, Tensor) for x in result):
        return tuple(_downcast(x, dtype) for x in result)
    return result.to(dtype) if isinstance(result, Tensor) and result.dtype == torch.float32 else result


def takes_half(function: Callable[P, R]) -> Callable[P, R]:
    """Raise half-precision arguments to float32. A :class:`Layer` that was cast to their type answers in it."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        halves = [x.dtype for x in _tensors((args, kwargs)) if x.dtype in HALVES]
        if not halves:
            return function(*args, **kwargs)
        result = function(*upcast_half(args), **upcast_half(kwargs))
        if not args or not isinstance(args[0], Layer) or args[0]._cast_to not in halves:
            return result
        return _downcast(result, args[0]._cast_to)

    return wrapper


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """As :func:`takes_half`, and outside autocast."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        tensors = _tensors((args, kwargs))
        kinds = [x.device.type for x in tensors if x.device.type != "cpu"]  # lengths and seeds may stay on the CPU
        with without_autocast(kinds[0] if kinds else "cpu"):
            return function(*args, **kwargs)

    return takes_half(wrapper)


def without_autocast(device_type: str) -> torch.autocast:
    return torch.autocast(device_type if torch.amp.is_autocast_available(device_type) else "cpu", enabled=False)


def products_are_rounded() -> bool:
    """Whether float32 factors may be cut to ten bits or fewer, as ``set_float32_matmul_precision("high")`` allows."""
    settings = torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
    return "tf32" in settings or "bf16" in settings


# What torch.compiler.assume_constant_result does, without its second of imports.
vars(products_are_rounded)["_dynamo_marked_constant"] = True


def beyond_tf32(x: Tensor) -> Tensor:
    """In float64 if products are rounded, for ill-conditioned work. The setting is the user's, and stays."""
    return x.double() if products_are_rounded() and has_float64(x.device) else x


def exact_product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` to float32's precision or better under TF32, for sums whose large terms cancel."""
    return (beyond_tf32(a) @ beyond_tf32(b)).to(a.dtype) if products_are_rounded() else a @ b
