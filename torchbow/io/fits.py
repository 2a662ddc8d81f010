"""Fitted controls on disk. docs/files.md describes the format."""

from pathlib import Path
from typing import Any

import torch

from torchbow._saved import unpack
from torchbow.io.files import FileError, PathLike, blaming, existing_file
from torchbow.io.packing import instrument_from, moved, plain, room_from
from torchbow.io.saving import write_saved
from torchbow.synth.attack_noise import AttackPosterior
from torchbow.synth.body import Modes
from torchbow.synth.compact_fit import CompactFit
from torchbow.synth.instrument import InstrumentControls
from torchbow.synth.violin import ViolinControls
from torchbow.synth.violin_fit import ViolinFit
from torchbow.synth.waveguide_fit import WaveguideFit

VERSIONS = {"violin fit": 2, "compact fit": 1, "waveguide fit": 1}

Fit = ViolinFit | CompactFit | WaveguideFit

_TYPES: dict[str, Any] = {
    "frame_rate": int | float,
    "sample_rate": int,
    "length": int,
    "seed": int,
    "response": torch.Tensor | None,
}


def is_saved_file(path: PathLike) -> bool:
    """Whether a file is one of torch's, by its name or by its first entry."""
    with existing_file(path).open("rb") as file:
        return Path(path).suffix.lower() == ".pt" or b"data.pkl" in file.read(400)


def save_fit(path: PathLike, fit: Fit) -> None:
    """Write a fit as a ``.pt`` file that ``torch.load(weights_only=True)`` opens."""
    kind = (
        "violin fit"
        if isinstance(fit, ViolinFit)
        else "compact fit"
        if isinstance(fit, CompactFit)
        else "waveguide fit"
    )
    version, fields = VERSIONS[kind], plain(vars(fit))
    if isinstance(fit, ViolinFit) and fit.room is None:  # earlier releases can open it then
        version = 1
        del fields["room"]
    write_saved(path, {"kind": kind, "version": version, **fields})


def load_fit(path: PathLike, *, device: torch.device | str = "cpu") -> Fit:
    """Read a fit that this or any earlier release saved."""
    path = existing_file(path)
    with blaming(path):
        saved = unpack(path, VERSIONS)
    try:
        fields = moved({name: value for name, value in saved.items() if name not in ("kind", "version")}, device)
        _check_fields(fields)
        if saved["kind"] == "waveguide fit":
            return WaveguideFit(**fields)
        controls = InstrumentControls if saved["kind"] == "compact fit" else ViolinControls
        fields["controls"] = controls(**fields["controls"])
        if fields.get("double_stop"):
            fields["double_stop"] = controls(**fields["double_stop"])
        if saved["kind"] == "compact fit":
            return CompactFit(**fields | {"instrument": instrument_from(fields["instrument"])})
        fields["modes"], fields["attack"] = Modes(**fields["modes"]), AttackPosterior(**fields["attack"])
        return ViolinFit(**fields | {"room": room_from(fields.get("room"), fields["sample_rate"])})
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise FileError(path, f"is not a whole fit ({error}); undo the edit, or fit it again") from None


def _check_fields(fields: dict[str, Any]) -> None:
    """Against edits that would otherwise show only while the fit is played."""
    for name, value in fields.items():
        if not isinstance(value, _TYPES.get(name, object)):
            raise TypeError(f"its {name} is a {type(value).__name__}")
    tables = (fields.get(name) or {} for name in ("controls", "double_stop", "modes", "attack"))
    for name, value in (item for table in tables for item in table.items()):
        if not isinstance(value, torch.Tensor) or not value.is_floating_point():
            raise TypeError(f"its {name} is not a tensor of floating point")
    if len({value.shape for value in fields.get("modes", {}).values()}) > 1:
        raise ValueError("its modes differ in number")
