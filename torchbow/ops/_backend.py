"""The bridge between torch and the Numba kernels, and the choice between the two back ends."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import numba
import numpy as np
import torch
from torch import Tensor

from torchbow._tensors import spans

Backend = Literal["numba", "torch"] | None

_LIBRARY = torch.library.Library("torchbow", "FRAGMENT")
_THREAD_WORK = 20_000  # elements; below this, starting threads costs more than it saves

# Reordering sums lets loops vectorise. The flags that assume away NaN and infinity stay off.
kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz", "arcp"})


def uses_numba(backend: Backend, like: Tensor) -> bool:
    """Whether a call on ``like`` goes to the Numba kernel."""
    if backend not in ("numba", "torch", None):
        raise ValueError(f"backend must be 'numba', 'torch' or None, not {backend!r}")
    if backend == "numba" and like.device.type != "cpu":
        raise ValueError(f"the numba back end needs CPU tensors, not {like.device}: leave backend unset")
    return backend != "torch" and like.device.type == "cpu"


def needs_gradient(*inputs: Tensor) -> bool:
    """If not, a fused kernel without an adjoint will do."""
    return torch.is_grad_enabled() and any(x.requires_grad for x in inputs)


def _for_numba(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().numpy()
    return tuple(value) if isinstance(value, list) else value


def cpu_op(run: Callable[..., None], name: str | None = None) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a torch operator, which ``torch.compile`` can trace, of a kernel for one batch item.

    The decorated function allocates the outputs. ``run`` receives the arguments and then the outputs,
    each without its leading batch axis. Plain threads share out the batch: unlike Numba's own pool,
    they survive the fork of a data loader.
    """

    def register(allocate: Callable[..., Any]) -> Callable[..., Any]:
        def implementation(*args: Any) -> Any:
            outputs = allocate(*args)
            values = [*args, *(outputs if isinstance(outputs, tuple) else [outputs])]
            arrays = [_for_numba(value) for value in values]

            def work(items: slice) -> None:
                for b in range(items.start, items.stop):
                    run(*(np.ascontiguousarray(a[b]) if isinstance(a, np.ndarray) else a for a in arrays))

            batch = len(arrays[0])
            large = sum(a.size for a in arrays if isinstance(a, np.ndarray)) > _THREAD_WORK
            first, *others = spans(batch, max(-(-batch // torch.get_num_threads()) if large else batch, 1))
            with ThreadPoolExecutor(max(len(others), 1)) as pool:
                pending = pool.map(work, others)
                work(first)
                list(pending)
            return outputs

        label = name or allocate.__name__.lstrip("_")
        _LIBRARY.define(label + torch.library.infer_schema(allocate, mutates_args=()))
        _LIBRARY.impl(label, implementation, "CPU")
        _LIBRARY.impl(label, allocate, "Meta")
        return getattr(torch.ops.torchbow, label).default

    return register


def flatten_batch(*pairs: tuple[Tensor, int]) -> tuple[torch.Size, list[Tensor]]:
    """Broadcast the leading axes of ``(tensor, number of trailing axes)`` pairs and fold them into one."""
    leading = [x.new_empty(()).expand(x.shape[: x.ndim - own]) for x, own in pairs]
    try:
        batch = torch.broadcast_tensors(*leading)[0].shape
    except RuntimeError:
        raise ValueError(f"leading axes do not broadcast: {[tuple(x.shape) for x, _ in pairs]}") from None
    count = batch.numel()
    tails = [x.shape[x.ndim - own :] for x, own in pairs]
    return batch, [x.expand((*batch, *tail)).reshape(count, *tail) for (x, _), tail in zip(pairs, tails)]
