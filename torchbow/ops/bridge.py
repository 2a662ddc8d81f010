"""The one bridge between the Numba kernels, autograd and devices.

:func:`operator` makes a torch operator of a kernel. :class:`Recursion` joins such an operator, its adjoint and
its torch form, and gives each kind of derivative to the one that can take it:

=================================  ============================================================
asked for                          runs
=================================  ============================================================
values                             the kernel, after one copy each way if the data is elsewhere
first derivatives in reverse mode  the adjoint kernel
second derivatives, forward mode   the torch form
=================================  ============================================================

Every argument is a tensor with one leading batch axis, or a plain constant.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchbow._internal.devices import is_traced, is_transformed
from torchbow._internal.tensors import spans

Backend = Literal["numba", "torch"] | None
Gradients = Sequence[Tensor | None]

_LIBRARY = torch.library.Library("torchbow", "FRAGMENT")
_THREAD_WORK = 20_000  # elements; below this, starting threads costs more than it saves


def uses_kernel(backend: Backend, like: Tensor, *, torch_form_loops: bool = False) -> bool:
    """Whether a call on ``like`` goes to the kernel. Off the CPU it does if the torch form would loop over time."""
    if backend not in ("numba", "torch", None):
        raise ValueError(f"backend must be 'numba', 'torch' or None, not {backend!r}")
    return backend == "numba" if backend else like.device.type == "cpu" or torch_form_loops


def _in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_differentiated(*values: Any) -> bool:
    """Whether a derivative may be asked of a result. If not, a fused kernel without an adjoint will do."""
    if is_traced() or is_transformed() or _in_forward_mode():
        return True
    return torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in values)


def has_derivative(x: Tensor) -> bool:
    """Whether a derivative by this very tensor may be asked for."""
    return _in_forward_mode() or (torch.is_grad_enabled() and x.requires_grad)


def flatten_batch(*pairs: tuple[Tensor, int]) -> tuple[torch.Size, list[Tensor]]:
    """Broadcast the leading axes of ``(tensor, number of trailing axes)`` pairs and fold them into one."""
    leading = [x.shape[: x.ndim - own] for x, own in pairs]
    batch = [1] * max([len(shape) for shape in leading])
    for shape in leading:
        for axis, size in enumerate(shape, len(batch) - len(shape)):
            if size != 1 and batch[axis] != 1 and size != batch[axis]:
                raise ValueError(f"leading axes do not broadcast: {[tuple(x.shape) for x, _ in pairs]}")
            batch[axis] = batch[axis] if size == 1 else size
    count = 1
    for size in batch:
        count *= size
    tails = [x.shape[x.ndim - own :] for x, own in pairs]
    return torch.Size(batch), [x.expand((*batch, *tail)).reshape(count, *tail) for (x, _), tail in zip(pairs, tails)]


def nan_where_invalid(result: Tensor, valid: Tensor) -> Tensor:
    """``result`` ``(B, ...)`` with NaN, in values and gradients, throughout each item that is not ``valid``."""
    factor = torch.ones_like(valid, dtype=result.dtype).masked_fill(~valid, torch.nan)
    return result * factor.reshape(-1, *[1] * (result.ndim - 1))


def _as_tuple(results: Any) -> tuple[Tensor, ...]:
    return results if isinstance(results, tuple) else (results,)


def _run_items(run: Callable[..., None], values: Sequence[Any], thread_work: int) -> None:
    """Plain threads share out the batch: unlike Numba's own pool, they survive the fork of a data loader."""
    values = [x.detach().numpy() if isinstance(x, Tensor) else tuple(x) if isinstance(x, list) else x for x in values]

    def work(items: slice) -> None:
        for b in range(items.start, items.stop):
            run(*(np.ascontiguousarray(x[b]) if isinstance(x, np.ndarray) else x for x in values))

    batch = len(values[0])
    if batch < 2 or sum(x.size for x in values if isinstance(x, np.ndarray)) < thread_work:
        return work(slice(0, batch))
    first, *others = spans(batch, -(-batch // torch.get_num_threads()))
    with ThreadPoolExecutor(max(len(others), 1)) as pool:
        pending = pool.map(work, others)
        work(first)
        list(pending)


def _mapped(call: Callable[..., Any], size: int, axes: Sequence[Any], args: Sequence[Any]) -> tuple[Any, Any]:
    """The rule for ``vmap``: its axis joins the batch, and the results are taken apart again."""
    stacked = {
        k: x.expand(size, *x.shape) if axis is None else x.movedim(axis, 0)
        for k, (x, axis) in enumerate(zip(args, axes))
        if isinstance(x, Tensor)
    }
    both = next(iter(stacked.values())).shape[:2]
    results = call(*(stacked[k].flatten(0, 1) if k in stacked else x for k, x in enumerate(args)))
    if isinstance(results, Tensor):
        return results.unflatten(0, both), 0
    return tuple(x if x is None else x.unflatten(0, both) for x in results), 0


def operator(
    name: str, run: Callable[..., None], thread_work: int = _THREAD_WORK
) -> Callable[[Callable[..., Any]], Any]:
    """Make a torch operator of a kernel for one batch item. It can be traced and mapped, and runs on any device.

    The decorated function allocates the outputs. ``run`` receives the arguments and then the outputs,
    each without its batch axis, and a list as a tuple. From ``thread_work`` elements on, threads share the batch.
    """

    def register(allocate: Callable[..., Any]) -> Any:
        def implementation(*args: Any) -> Any:
            on_cpu = [x.cpu() if isinstance(x, Tensor) else x for x in args]
            outputs = _as_tuple(allocate(*on_cpu))
            _run_items(run, [*on_cpu, *outputs], thread_work)
            outputs = tuple(x.to(args[0].device) for x in outputs)
            return outputs if len(outputs) > 1 else outputs[0]

        _LIBRARY.define(name + torch.library.infer_schema(allocate, mutates_args=()))
        _LIBRARY.impl(name, implementation, "CompositeExplicitAutograd")
        _LIBRARY.impl(name, allocate, "Meta")
        op = getattr(torch.ops.torchbow, name).default
        torch.library.register_vmap(
            op, lambda info, axes, *args: _mapped(op, info.batch_size, axes, args), lib=_LIBRARY
        )
        return op

    return register


class Recursion:
    """A kernel with exact derivatives of every kind.

    Args:
        forward: The :func:`operator`, whose tensors come before its constants.
        adjoint: From ``(arguments, outputs, gradients of the results)`` to the gradients of the tensor arguments.
            A result that was not used has the gradient None.
        torch_form: The same results from the same arguments, in plain torch.
        results: How many of the outputs are results. The others are what the adjoint needs.
        reads_outputs: False if the adjoint needs none of them, so that none is kept.
    """

    def __init__(
        self,
        forward: Any,
        adjoint: Callable[[Sequence[Any], Sequence[Tensor], Gradients], Gradients],
        torch_form: Callable[..., Any],
        *,
        results: int = 1,
        reads_outputs: bool = True,
    ) -> None:
        self.forward, self.adjoint, self.torch_form, self.results = forward, adjoint, torch_form, results
        self.reads_outputs = reads_outputs
        # A compiled or exported graph holds the operator alone, so that must know its gradient too.
        torch.library.register_autograd(forward, self.backward, setup_context=self.keep, lib=_LIBRARY)

    def __call__(self, *args: Any, on_kernel: bool) -> Any:
        if not on_kernel or _in_forward_mode():
            return self.torch_form(*args)
        outputs = _Forward.apply(self, *args) if is_transformed() and not is_traced() else self.forward(*args)
        return _as_tuple(outputs)[0] if self.results == 1 else outputs[: self.results]

    def keep(self, ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        tensors, outputs = [x for x in inputs if isinstance(x, Tensor)], _as_tuple(output)
        ctx.constants, ctx.tensor_count = tuple(inputs[len(tensors) :]), len(tensors)
        ctx.save_for_backward(*tensors, *(outputs if self.reads_outputs else ()))
        ctx.mark_non_differentiable(*outputs[self.results :])
        ctx.set_materialize_grads(False)

    def backward(self, ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors  # only once: a checkpoint recomputes them for one reader
        tensors = saved[: ctx.tensor_count]
        outputs = [x.detach() for x in saved[ctx.tensor_count :]]
        call = _AdjointCall(self, ctx.constants, len(tensors))
        values = *tensors, *gradients[: self.results]
        if all(gradient is None for gradient in gradients[: self.results]):
            found: Gradients = [None] * len(tensors)
        elif _in_forward_mode():
            found = call.in_torch(*values)
        elif is_differentiated(*values) and not is_traced():
            found = _Adjoint.apply(call, *values, *outputs)
        else:
            found = call.on_kernel(*values, *outputs)
        return *found, *[None] * len(ctx.constants)


class _AdjointCall:
    """One call's adjoint, as a function of its tensor arguments and then the gradients of its results."""

    def __init__(self, recursion: Recursion, constants: tuple[Any, ...], tensors: int) -> None:
        self.recursion, self.constants, self.tensors = recursion, constants, tensors
        self.arity = tensors + recursion.results

    def on_kernel(self, *values: Any) -> tuple[Tensor | None, ...]:
        """The forward kernel's outputs follow the other values."""
        arguments = *values[: self.tensors], *self.constants
        return tuple(self.recursion.adjoint(arguments, values[self.arity :], values[self.tensors : self.arity]))

    def in_torch(self, *values: Any) -> tuple[Tensor | None, ...]:
        def results(*tensors: Tensor) -> tuple[Tensor, ...]:
            return _as_tuple(self.recursion.torch_form(*tensors, *self.constants))

        return _vjp(results, values[: self.tensors], values[self.tensors :])


def _vjp(function: Callable[..., Any], values: Sequence[Any], gradients: Gradients) -> tuple[Any, ...]:
    """The gradient of each value of ``function(*values)``. Integers and None have none."""
    places = [k for k, x in enumerate(values) if x is not None and x.is_floating_point()]
    used = [k for k, gradient in enumerate(gradients) if gradient is not None]

    def of_floats(*floats: Tensor) -> list[Tensor]:
        given = dict(zip(places, floats))
        results = function(*(given.get(k, x) for k, x in enumerate(values)))
        return [results[k] for k in used]

    pull = torch.func.vjp(of_floats, *(values[k] for k in places))[1]
    found = dict(zip(places, pull([gradients[k] for k in used])))
    return tuple(found.get(k) for k in range(len(values)))


class _Forward(torch.autograd.Function):
    """The operator and its gradient in the form that ``torch.func`` accepts."""

    @staticmethod
    def forward(recursion: Recursion, *args: Any) -> Any:
        return recursion.forward(*args)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        ctx.recursion = inputs[0]
        ctx.recursion.keep(ctx, inputs[1:], output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *ctx.recursion.backward(ctx, *gradients)

    @staticmethod
    def vmap(info: Any, axes: Sequence[Any], *args: Any) -> tuple[Any, Any]:
        return _mapped(_Forward.apply, info.batch_size, axes, args)


class _Adjoint(torch.autograd.Function):
    """The adjoint kernel. Only if its own gradient is asked for does the torch form run."""

    @staticmethod
    def forward(call: _AdjointCall, *values: Any) -> tuple[Tensor | None, ...]:
        return call.on_kernel(*values)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        ctx.call, *values = inputs
        ctx.spare = len(values) - ctx.call.arity
        ctx.save_for_backward(*values[: ctx.call.arity])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        if all(gradient is None for gradient in gradients):
            return (None,) * (1 + ctx.call.arity + ctx.spare)
        return None, *_vjp(ctx.call.in_torch, ctx.saved_tensors, gradients), *[None] * ctx.spare

    @staticmethod
    def vmap(info: Any, axes: Sequence[Any], *args: Any) -> tuple[Any, Any]:
        return _mapped(_Adjoint.apply, info.batch_size, axes, args)
