"""A device that is not there, for running whole pipelines with real values: ``with StandIn() as device``.

Its tensors live in RAM, and the stand-in remembers which storages it owns. Those report its device, and every
torch call is held to the rules of a real one. The source cannot tell, so it takes the branches that a GPU takes.
"""

import weakref

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

READS = {"item", "tolist", "nonzero", "unique", "bincount", "equal", "__bool__", "__int__", "__float__", "__index__"}
INDEXING = {"__getitem__", "__setitem__"}
SHAPE_ONLY = {"expand_as", "view_as", "reshape_as", "copy_"}  # the second tensor may be anywhere
UNCHECKED = {"device", "_parse_to", "_has_compatible_shallow_copy_type", "__set__", "backward"}
NO_SCALARS = {"cat", "stack", "gather", "searchsorted", "bucketize", "matmul", "__matmul__"}
PRODUCTS = {"matmul", "__matmul__", "einsum", "mm", "bmm"}


def tree_leaves(value):
    """Several times as fast as torch's."""
    if isinstance(value, tuple | list | dict):
        return [leaf for part in (value.values() if isinstance(value, dict) else value) for leaf in tree_leaves(part)]
    return [value]


class PlacementError(AssertionError):
    """Not a RuntimeError, so that no ``except`` in the source can swallow it."""


class StandIn(TorchFunctionMode):
    """``"cuda"``, or ``"mps"``, which has no float64. It counts ``launches`` and ``host_reads``."""

    def __init__(self, kind="cuda"):
        super().__init__()
        self.device, self.storages = torch.device(kind, 0), weakref.WeakSet()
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
        result = function(*args, **kwargs)
        self.launches += here
        return self.adopt(result) if here else result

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
