"""The envelope of every saved file: plain values and tensors, with a kind and a format version."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch

M = TypeVar("M", bound=torch.nn.Module)


def unpack(path: Path, newest: Mapping[str, int]) -> dict[str, Any]:
    """The contents of a file of one of the kinds in ``newest``, which gives the last version known of each."""
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # the unpickler raises whatever a damaged file leads it to
        raise ValueError("is damaged, or was not saved by torchbow; make it again") from None
    if (
        not isinstance(saved, dict)
        or not isinstance(saved.get("kind"), str)
        or not isinstance(saved.get("version"), int)
    ):
        raise ValueError("was not saved by torchbow; name a file that was")
    if saved["kind"] not in newest:
        raise ValueError(
            f"holds a {saved['kind']}, not a {' or '.join(newest)}; name another file, or upgrade torchbow"
        )
    if saved["version"] > newest[saved["kind"]]:
        raise ValueError(f"is from a newer torchbow (format {saved['version']}); upgrade torchbow to open it")
    return saved


def restored(saved: Mapping[str, Any], build: Callable[..., M]) -> M:
    """A module from its saved ``options`` and ``weights``. Building it uses up no random numbers."""
    try:
        with torch.random.fork_rng(devices=[]):
            module = build(**saved.get("options", {}))
        module.load_state_dict(saved["weights"])
    except (KeyError, TypeError, RuntimeError):
        raise ValueError(f"is not a whole {saved['kind']}; train it again") from None
    return module


def shipped(folder: str, name: str) -> Path:
    """A checkpoint or config: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parent
    return (package if (package / folder).is_dir() else package.parent) / folder / name
