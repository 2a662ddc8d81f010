"""Tables that are slow to design, kept in the user's cache folder."""

import contextlib
import os
import uuid
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor


def kept(name: str, design: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
    """What ``design`` gives, from disk if it is there. The name must tell all that the result depends on."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "torchbow"
    path, temporary = folder / f"{name}.pt", folder / f"{uuid.uuid4().hex}.part"
    with contextlib.suppress(Exception):  # absent or damaged
        return torch.load(path, weights_only=True)
    tables = design()
    if folder.is_absolute():  # it is not without a home folder
        with contextlib.suppress(OSError, RuntimeError):
            folder.mkdir(parents=True, exist_ok=True)
            torch.save(tables, temporary)
            temporary.replace(path)
    return tables
