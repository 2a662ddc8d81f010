"""Tables that are slow to design, kept in the user's cache folder."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torchbow._internal.atomic import atomic_write
from torchbow._internal.saved import from_bytes, to_bytes


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "torchbow"


def cached(name: str, design: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
    """What ``design`` gives, for the default dtype, from disk if it is there.

    The name must tell all else that the result depends on.
    """
    folder = cache_folder()
    path = folder / f"{name}-{torch.get_default_dtype()}.pt"
    with contextlib.suppress(OSError, ValueError):  # absent or damaged
        return from_bytes(path.read_bytes())
    tables = design()
    if folder.is_absolute():  # it is not without a home folder
        with contextlib.suppress(OSError), atomic_write(path) as temporary:
            temporary.write_bytes(to_bytes(tables))
    return tables
