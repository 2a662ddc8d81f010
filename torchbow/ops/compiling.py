"""How the CPU kernels are compiled by Numba, and kept on disk."""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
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


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if any cache folder can be written.

    Kernels spell out their loops. Assigning one array to another, or sorting one, takes Numba seconds to compile.
    """
    function.__qualname__ += f"_{_checksum(Path(function.__code__.co_filename).parent):08x}"
    try:
        return numba.njit(cache=True, **_NUMBA_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_NUMBA_OPTIONS)(function)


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
