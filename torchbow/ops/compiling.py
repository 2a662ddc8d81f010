"""How the CPU kernels are compiled by Numba, and kept on disk."""

import functools
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, serialize
from numba.extending import register_jitable

# Reordering sums lets loops vectorise. The flags that assume away NaN and infinity stay off.
_NUMBA_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}


@functools.cache
def _checksum(folder: Path) -> int:
    """Of the sources beside a kernel. Numba looks only at its own file, and would miss a change to a subroutine."""
    sources = sorted({*folder.glob("*.py"), Path(__file__)})
    return zlib.crc32(b"".join(path.read_bytes() for path in sources if path.is_file()))


class _CheckedResults(caching.CompileResultCacheImpl):
    """Machine code with a checksum: damaged code would crash the process, or compute something else."""

    def reduce(self, result: Any) -> tuple[int, bytes]:
        data = serialize.dumps(super().reduce(result))
        return zlib.crc32(data), data

    def rebuild(self, context: Any, saved: tuple[int, bytes]) -> Any:
        checksum, data = saved
        if zlib.crc32(data) != checksum:
            raise ValueError("damaged")
        return super().rebuild(context, pickle.loads(data))


class _ForgivingCache(caching.FunctionCache):
    """A damaged entry is compiled again, and a full disk only means that nothing is kept."""

    _impl_class = _CheckedResults

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # whatever the damage leads the unpickler to
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(signature, result)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if any cache folder can be written.

    Kernels spell out their loops. Assigning one array to another, or sorting one, takes Numba seconds to compile.
    """
    function.__qualname__ += f"_{_checksum(Path(function.__code__.co_filename).parent):08x}"
    compiled = numba.njit(**_NUMBA_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder can be written
        compiled._cache = _ForgivingCache(function)  # as cache=True does with Numba's own
    return compiled


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of kernels, which compiles sooner for having no entry from Python: there it runs uncompiled.

    It may neither make an array nor return one, and so need not count references, which would take most of its time.
    """
    return register_jitable(_nrt=False, **_NUMBA_OPTIONS)(function)


@subroutine
def copy_into(source: np.ndarray, out: np.ndarray) -> None:
    """For a row of any length."""
    for k in range(len(out)):
        out[k] = source[k]
