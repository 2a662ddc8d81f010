"""Random numbers of our own for code that takes no generator, such as a layer's constructor or Pyro's sampler."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_FACTORIES = {"rand", "randn", "randint", "randperm", "normal", "bernoulli", "multinomial"}
_IN_PLACE = {"uniform_", "normal_", "exponential_", "bernoulli_", "random_", "kaiming_uniform_"}
_LIKE = {"rand_like": Tensor.uniform_, "randn_like": Tensor.normal_}


class OwnGenerator(TorchFunctionMode):
    """In this block and thread, draws on the CPU come from a generator with this seed.

    Unlike ``torch.random.fork_rng``, it neither feels nor rewinds what other threads draw meanwhile.
    """

    def __init__(self, seed: int = 0) -> None:
        super().__init__()
        self._generator = torch.Generator().manual_seed(seed)

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        draws = name in _FACTORIES or name in _IN_PLACE or name in _LIKE
        if not draws or kwargs.get("generator") is not None or _device_of(args, kwargs).type != "cpu":
            return function(*args, **kwargs)
        if name in _LIKE:
            return _LIKE[name](torch.empty_like(*args, **kwargs), generator=self._generator)
        return function(*args, **kwargs | {"generator": self._generator})


def _device_of(args: tuple[Any, ...], kwargs: dict[str, Any]) -> torch.device:
    devices = (x.device for x in (*args, *kwargs.values()) if isinstance(x, Tensor))
    return torch.device(kwargs.get("device") or next(devices, None) or torch.get_default_device())
