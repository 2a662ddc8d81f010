"""A training run's folder, on a disk or at an fsspec address, and whether the run may go on from it."""

import json
import os
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from fsspec.core import url_to_fs

from torchbow._internal.checks import warn
from torchbow._internal.saved import is_intact
from torchbow.io.files import FileError, is_address, writing

MODEL, CHECKPOINT, CONFIG, INPUTS, LOGS = "model.pt", "last.ckpt", "config.yaml", "inputs.json", "logs"

_MOST_BYTES, _BLOCK = 2 << 30, 1 << 16  # that are read of all inputs together, and at a time

Fingerprints = dict[str, list[int]]


def inside(folder: str, name: str) -> str:
    """``pathlib`` would take the second slash out of an address."""
    return f"{folder.rstrip('/')}/{name}" if is_address(folder) else os.path.join(folder, name)


def fingerprints(files: Mapping[str, Path]) -> Fingerprints:
    """Sizes and checksums, which a copy to another machine keeps. In a corpus of over 2 GB, blocks are skipped."""
    sizes = {name: path.stat().st_size for name, path in files.items()}
    stride = _BLOCK * (sum(sizes.values()) // _MOST_BYTES + 1)
    return {name: [sizes[name], _checksum(path, range(0, sizes[name], stride))] for name, path in files.items()}


def _checksum(path: Path, starts: Sequence[int]) -> int:
    checksum = 0
    with path.open("rb") as file:
        for start in starts:
            file.seek(start)
            checksum = zlib.crc32(file.read(_BLOCK), checksum)
    return checksum


class RunFolder:
    """Only the first process of a run reads and writes it, so the nodes need no shared disk."""

    def __init__(self, place: str) -> None:
        self.place = place
        self._system, self._root = url_to_fs(place if is_address(place) else os.path.abspath(place))

    def has(self, name: str) -> bool:
        return self._system.exists(f"{self._root}/{name}")

    def read(self, name: str) -> bytes:
        return self._system.cat_file(f"{self._root}/{name}")

    def write(self, name: str, text: str) -> None:
        with writing(inside(self.place, name)) as temporary:
            temporary.write_text(text, "utf-8")

    def recorded_settings(self) -> Any:
        try:
            return yaml.safe_load(self.read(CONFIG)) if self.has(CONFIG) else None
        except yaml.YAMLError:
            raise FileError(inside(self.place, CONFIG), "is damaged; restore it, or choose another folder") from None

    def begin(self, settings: dict[str, Any], inputs: Fingerprints) -> bytes | None:
        """The checkpoint to go on from, if there is one. The results of another model or other data are refused."""
        before = self.recorded_settings()
        if not (self.has(CHECKPOINT) and before):
            if self.has(MODEL) or self.has(CHECKPOINT) or (self.has(CONFIG) and not self._is_a_run()):
                problem = f"holds a model, checkpoint or {CONFIG} that training would replace; choose another folder"
                raise FileError(self.place, problem)
            self.write(INPUTS, json.dumps(inputs, indent=0))
            self.write(CONFIG, yaml.safe_dump(settings))
            return None
        kept = [(value, settings[part].get(name)) for part in ("model", "data") for name, value in before[part].items()]
        if any(old != new for old, new in kept):
            raise FileError(self.place, "holds a run with another model or data; choose another folder")
        self._check_inputs(inputs)
        checkpoint = self.read(CHECKPOINT)
        if not is_intact(checkpoint):
            raise FileError(inside(self.place, CHECKPOINT), "is damaged; restore it, or choose another folder")
        return checkpoint

    def _is_a_run(self) -> bool:
        return self.has(INPUTS) or self.has(LOGS)

    def _check_inputs(self, inputs: Fingerprints) -> None:
        if not self.has(INPUTS):
            warn(f"{self.place} does not list the files that it was trained on, so they are taken to be unchanged")
            self.write(INPUTS, json.dumps(inputs, indent=0))
        before = json.loads(self.read(INPUTS))
        if changed := sorted(name for name in before | inputs if before.get(name) != inputs.get(name)):
            named = changed[0] + (f" and {len(changed) - 1} more" if changed[1:] else "")
            raise FileError(self.place, f"holds a run from before {named} changed; choose another folder")

    def change_settings(self, settings: dict[str, Any], step: int) -> None:
        """From that step on. Those that made the steps before stay among the logs."""
        if settings != self.recorded_settings():
            earlier = f"{LOGS}/config-before-step-{step}.yaml"
            if not self.has(earlier):
                self.write(earlier, self.read(CONFIG).decode())
            self.write(CONFIG, yaml.safe_dump(settings))
