"""Fitted controls on disk. docs/files.md describes the format."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbow._saved import unpack
from torchbow.io.files import FileError, PathLike, blaming, existing_file, writing
from torchbow.synth.attack_noise import AttackPosterior
from torchbow.synth.body import Modes
from torchbow.synth.violin import ViolinControls
from torchbow.synth.violin_fit import ViolinFit
from torchbow.synth.waveguide_fit import WaveguideFit

_VERSIONS = {"violin fit": 1, "waveguide fit": 1}


def _plain(value: Any) -> Any:
    """Named tuples as dictionaries, and tensors as copies that bring no larger storage along."""
    if isinstance(value, Tensor):
        return value.detach().cpu().clone(memory_format=torch.contiguous_format)
    value = value._asdict() if hasattr(value, "_asdict") else value
    return {name: _plain(item) for name, item in value.items()} if isinstance(value, dict) else value


def _moved(value: Any, device: torch.device | str) -> Any:
    if isinstance(value, Tensor):
        if not value.isfinite().all():
            raise ValueError("a value is NaN or infinite")
        return value.to(device)
    return {name: _moved(item, device) for name, item in value.items()} if isinstance(value, dict) else value


def is_saved_file(path: PathLike) -> bool:
    """Whether a file is one of torch's, by its name or by its first entry."""
    with existing_file(path).open("rb") as file:
        return Path(path).suffix.lower() == ".pt" or b"data.pkl" in file.read(400)


def save_fit(path: PathLike, fit: ViolinFit | WaveguideFit) -> None:
    """Write a fit as a ``.pt`` file that ``torch.load(weights_only=True)`` opens."""
    kind = "violin fit" if isinstance(fit, ViolinFit) else "waveguide fit"
    with writing(path) as temporary:
        torch.save({"kind": kind, "version": _VERSIONS[kind], **_plain(vars(fit))}, temporary)


def load_fit(path: PathLike, *, device: torch.device | str = "cpu") -> ViolinFit | WaveguideFit:
    """Read a fit that this or any earlier release saved."""
    path = existing_file(path)
    with blaming(path):
        saved = unpack(path, _VERSIONS)
    try:
        fields = _moved({name: value for name, value in saved.items() if name not in ("kind", "version")}, device)
        if saved["kind"] == "waveguide fit":
            return WaveguideFit(**fields)
        for name, kind in (("controls", ViolinControls), ("modes", Modes), ("attack", AttackPosterior)):
            fields[name] = kind(**fields[name])
        if fields.get("double_stop"):
            fields["double_stop"] = ViolinControls(**fields["double_stop"])
        return ViolinFit(**fields)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise FileError(path, f"is not a whole fit ({error}); undo the edit, or fit it again") from None
