"""Tables that are slow to design, kept in the user's cache folder."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torchbow._replacing import replacing


def kept(name: str, design: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
    """What ``design`` gives, for the default dtype, from disk if it is there.

    The name must tell all else that the result depends on.
    """
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "torchbow"
    path = folder / f"{name}-{torch.get_default_dtype()}.pt"
    with contextlib.suppress(Exception):  # absent or damaged
        return torch.load(path, weights_only=True)
    tables = design()
    if folder.is_absolute():  # it is not without a home folder
        with contextlib.suppress(OSError, RuntimeError), replacing(path) as temporary:
            torch.save(tables, temporary)
    return tables
