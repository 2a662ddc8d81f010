"""A device that is not there, for running whole pipelines with real values: ``with StandIn() as device``.

Its tensors live in RAM, and the stand-in remembers which storages it owns. Those report its device, and every
torch call is held to the rules of a real one. The source cannot tell, so it takes the branches that a GPU takes.
"""

import weakref
from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map

READS = {"item", "tolist", "nonzero", "unique", "bincount", "equal", "__bool__", "__int__", "__float__", "__index__"}
INDEXING = {"__getitem__", "__setitem__"}
SHAPE_ONLY = {"expand_as", "view_as", "reshape_as", "copy_"}  # the second tensor may be anywhere
UNCHECKED = {"device", "_parse_to", "_has_compatible_shallow_copy_type", "__set__", "backward"}
NO_SCALARS = {"cat", "stack", "gather", "searchsorted", "bucketize", "matmul", "__matmul__"}
PRODUCTS = {"matmul", "__matmul__", "einsum", "mm", "bmm"}
# CUDA's autocast rules: what runs in half precision, and what in float32.
LOWERED = PRODUCTS | {"__rmatmul__", "linear", "addmm", "baddbmm", "addr", "mv", "conv1d", "conv2d", "conv_transpose1d"}
RAISED = {"exp", "expm1", "log", "log2", "log10", "log1p", "pow", "__pow__", "__rpow__", "reciprocal", "rsqrt"}
RAISED |= {"softplus", "layer_norm", "norm", "softmax", "log_softmax", "logsumexp", "sum", "cumsum", "prod", "cumprod"}
CONTAINERS = (tuple, list, dict)
MEMORIES = {"cuda": weakref.WeakSet(), "mps": weakref.WeakSet()}  # what a cache keeps on a device stays there


def tree_leaves(value):
    """Several times as fast as torch's."""
    if not isinstance(value, CONTAINERS):
        return [value]
    leaves = []
    for part in value.values() if isinstance(value, dict) else value:
        leaves += tree_leaves(part) if isinstance(part, CONTAINERS) else [part]
    return leaves


class PlacementError(AssertionError):
    """Not a RuntimeError, so that no ``except`` in the source can swallow it."""


class StandIn(TorchFunctionMode):
    """``"cuda"``, or ``"mps"``, which has no float64. It counts ``launches`` and ``host_reads``."""

    def __init__(self, kind="cuda"):
        super().__init__()
        self.device, self.storages = torch.device(kind, 0), MEMORIES[kind]
        self.launches = self.host_reads = 0

    def owns(self, x):
        return isinstance(x, torch.Tensor) and x.untyped_storage() in self.storages

    def adopt(self, result):
        for x in tree_leaves(result):
            if isinstance(x, torch.Tensor):
                if self.device.type == "mps" and x.dtype in (torch.float64, torch.complex128):
                    raise PlacementError("float64 on a device without it")
                self.storages.add(x.untyped_storage())
        return result

    def is_named(self, value):
        return isinstance(value, str | torch.device) and str(value).startswith(self.device.type)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name in UNCHECKED:
            return function(*args, **kwargs)
        if name == "__get__":
            return self.attribute(function, args[0])
        if name in ("to", "cpu", "type_as"):
            return self.moved(function, args, kwargs)
        if name == "grad":
            found = function(*args, **kwargs)
            self.adopt([gradient for gradient, x in zip(found, tree_leaves(args[1])) if self.owns(x)])
            return found
        here = self.placed(name, args, kwargs)
        if kwargs.get("device") is not None:
            was_here, here = here, self.is_named(kwargs["device"])
            kwargs["device"] = "cpu"
            if name == "as_tensor" and was_here != here and isinstance(args[0], torch.Tensor):
                args = args[0].clone(), *args[1:]
        if here and any(isinstance(x, torch.Generator) for x in (*args, *kwargs.values())):
            raise PlacementError(f"{name} on the device with a generator on the CPU")
        if here and torch.is_autocast_enabled(self.device.type):
            args = self.autocast(name, args)
        result = function(*args, **kwargs)
        self.launches += here
        if here and getattr(function, "namespace", "") == "torchbow":  # a CPU kernel, which copies out of our sight
            self.host_reads += sum(map(self.owns, args))
        return self.adopt(result) if here else result

    def autocast(self, name, args):
        if name not in LOWERED | RAISED:
            return args
        dtype = torch.get_autocast_dtype(self.device.type) if name in LOWERED else torch.float32
        eligible = (torch.float32, torch.float16, torch.bfloat16)
        return tree_map(lambda x: x.to(dtype) if isinstance(x, torch.Tensor) and x.dtype in eligible else x, args)

    def attribute(self, getter, x):
        name = getattr(getter.__self__, "__name__", "")
        if name in ("device", "is_cpu") and self.owns(x):
            return self.device if name == "device" else False
        return self.adopt(getter(x)) if name == "grad" and self.owns(x) else getter(x)

    def moved(self, function, args, kwargs):
        x, *rest = args
        there = self.owns(x) and function.__name__ != "cpu"
        for value in (*rest, *kwargs.values()):
            if isinstance(value, torch.Tensor | str | torch.device):
                there = self.owns(value) or self.is_named(value)
        rest, kwargs = tree_map(lambda value: "cpu" if self.is_named(value) else value, (rest, kwargs))
        result = function(x, *rest, **kwargs)
        if there != self.owns(x):
            result = result.clone()
            self.host_reads += not there
        return self.adopt(result) if there else result

    def placed(self, name, args, kwargs):
        """Whether a call runs on the device, if a real one would allow it."""
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        if not any(map(self.owns, tensors)):
            return False
        self.host_reads += name in READS
        if name in ("numpy", "__array__"):
            raise PlacementError("a tensor on the device as a NumPy array")
        if name in ("median", "nanmedian") and (args[1:] or "dim" in kwargs) and self.device.type == "cuda":
            raise PlacementError("a median along an axis, which CUDA refuses under deterministic algorithms")
        if name in ("tensor", "as_tensor") and not isinstance(args[0], torch.Tensor):
            return False
        if name in INDEXING:
            indices = [x for x in tree_leaves(args[1]) if isinstance(x, torch.Tensor) and x.ndim]
            values = [x for x in args[2:] if isinstance(x, torch.Tensor) and x.ndim]
            if not self.owns(args[0]) and any(map(self.owns, indices)):
                raise PlacementError("a tensor on the CPU, with indices on the device")
            if indices and values and self.owns(values[0]) != self.owns(args[0]):
                raise PlacementError("indexed assignment from another device")
        if name in INDEXING | SHAPE_ONLY:
            return self.owns(args[0])
        if any(not self.owns(x) and (x.ndim or name in NO_SCALARS) for x in tensors):
            raise PlacementError(f"{name} mixes the CPU and the device")
        in_place = name.startswith("__i") or (name.endswith("_") and not name.startswith("_"))
        if in_place and not self.owns(tensors[0]):
            raise PlacementError(f"{name} writes from the device into a tensor on the CPU")
        if name in PRODUCTS and not all(x.is_floating_point() or x.is_complex() for x in tensors):
            raise PlacementError("a matrix product of integers")
        return True


@contextmanager
def cuda_autocast(dtype=torch.float16):
    """Switches on what ``torch.autocast("cuda")`` would, for a :class:`StandIn` to follow."""
    present = mock.patch.multiple(torch.cuda, is_available=lambda: True, is_bf16_supported=lambda: True)
    with present, torch.autocast("cuda", dtype):
        yield


class _TenBits(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        aten = torch.ops.aten
        factors = {aten.mm: (0, 1), aten.bmm: (0, 1), aten.addmm: (1, 2), aten.baddbmm: (1, 2)}
        factors |= {aten.convolution: (0, 1), aten.convolution_backward: (0, 1, 2)}
        rounds = factors.get(op.overloadpacket, ())
        return op(*(self.rounded(x) if k in rounds else x for k, x in enumerate(args)), **(kwargs or {}))

    @staticmethod
    def rounded(x):
        if x.dtype != torch.float32:
            return x
        mantissa, exponent = torch.frexp(x)
        return torch.ldexp((mantissa * 2**11).round() / 2**11, exponent.clamp(-120, 120)).where(x.isfinite(), x)


@contextmanager
def tf32():
    """Matmul precision "high", with the factors of each product rounded as a GPU would, forwards and backwards."""
    torch.set_float32_matmul_precision("high")
    try:
        with _TenBits():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")
