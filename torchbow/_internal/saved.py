"""The envelope of every saved file: plain values and tensors, with a kind and a format version."""

import io
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import torch

from torchbow._internal.random import OwnGenerator

M = TypeVar("M", bound=torch.nn.Module)

_PICKLE = b"\x80"  # the start of torch's older format, which has no checksums


def to_bytes(contents: Mapping[str, Any]) -> bytes:
    """Saving straight to a file would hide why a write failed."""
    buffer = io.BytesIO()
    torch.save(contents, buffer)
    return buffer.getvalue()


def is_intact(data: bytes) -> bool:
    """Whether a saved file agrees with its checksums. torch writes them, unless told not to, and never reads them."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return not any(member.CRC for member in archive.infolist()) or archive.testzip() is None
    except Exception:  # whatever the damage leads the reader to
        return False


def from_bytes(data: bytes) -> Any:
    """Plain values and tensors on the CPU."""
    if is_intact(data) or data.startswith(_PICKLE):
        with suppress(Exception):
            return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    raise ValueError("is damaged, or was not saved by torchbow; make it again")


def plain(value: Any) -> Any:
    """Named tuples as dictionaries, and tensors as copies on the CPU that bring no larger storage along."""
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().clone(memory_format=torch.contiguous_format)
    value = value._asdict() if hasattr(value, "_asdict") else value
    return {name: plain(item) for name, item in value.items()} if isinstance(value, Mapping) else value


def on_device(value: Any, device: torch.device | str) -> Any:
    """Plain values on a device. NaN and infinity are refused."""
    if isinstance(value, torch.Tensor):
        if not value.isfinite().all():
            raise ValueError("a value is NaN or infinite")
        return value.to(device)
    return {name: on_device(item, device) for name, item in value.items()} if isinstance(value, dict) else value


def has_nan(weights: Mapping[str, Any]) -> bool:
    return any(isinstance(value, torch.Tensor) and value.isnan().any() for value in weights.values())


def unpack(path: Path, newest: Callable[[str], int | None], wanted: str) -> dict[str, Any]:
    """A file's contents. ``newest`` gives the last known version of a kind, or None if it is not what is ``wanted``."""
    saved = from_bytes(path.read_bytes())
    if (
        not isinstance(saved, dict)
        or not isinstance(saved.get("kind"), str)
        or not isinstance(saved.get("version"), int)
    ):
        raise ValueError("was not saved by torchbow; name a file that was")
    if not (version := newest(saved["kind"])):
        cure = "name another file, import its class, or upgrade torchbow"
        raise ValueError(f"holds a {saved['kind']}, not {wanted}; {cure}")
    if saved["version"] > version:
        raise ValueError(f"is from a newer torchbow (format {saved['version']}); upgrade torchbow to open it")
    return saved


def restore_module(saved: Mapping[str, Any], build: Callable[..., M]) -> M:
    """A module from its saved ``options`` and ``weights``. Building it uses up no random numbers."""
    try:
        with OwnGenerator():
            module = build(**saved.get("options", {}))
        module.load_state_dict(saved["weights"])
    except (KeyError, TypeError, RuntimeError):
        raise ValueError(f"is not a whole {saved['kind']}; train it again") from None
    if has_nan(saved["weights"]) or not all(parameter.isfinite().all() for parameter in module.parameters()):
        raise ValueError("has NaN or infinite weights; train it again, at a lower learning rate")
    return module


def shipped_path(folder: str, name: str) -> Path:
    """A checkpoint or config: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[1]
    return (package if (package / folder).is_dir() else package.parent) / folder / name
