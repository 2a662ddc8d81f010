"""What runs over a folder have done, so that the same command can go on from there, and knows its own outputs."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchbow import __version__
from torchbow.io.ledger import Stamp, stamp


def _entries(path: Path) -> Iterator[Any]:
    """A line that a crash cut short is passed over."""
    for line in path.read_text("ascii", "replace").splitlines() if path.is_file() else ():
        with suppress(ValueError):
            yield json.loads(line)


def _append(path: Path, entry: Any) -> None:
    with path.open("a", encoding="ascii") as file:
        file.write(f"\n{json.dumps(entry)}\n")


def _is_unchanged(stamps: Sequence[Sequence[Any]]) -> bool:
    return all(stamp(Path(then[0])) == tuple(then) for then in stamps)


class Journal:
    """A file in the output folder, with a line for each finished input. Several processes may add to it.

    A line counts for the same command line and version, while all that was read and written for it is unchanged.

    Args:
        path: The file.
        words: The command line.
        shared: What is read for all inputs alike, such as a model.
    """

    def __init__(self, path: Path, words: Sequence[str], shared: Sequence[Stamp]) -> None:
        self._path = path
        self._run = hashlib.sha256(json.dumps([__version__, words, sorted(set(shared))]).encode()).hexdigest()
        ours = (entry for entry in _entries(path) if isinstance(entry, dict) and entry.get("run") == self._run)
        self._done = {entry["input"]: entry["files"] for entry in ours}

    def has(self, source: Path) -> bool:
        name = str(source.absolute())
        return name in self._done and _is_unchanged(self._done[name])

    def add(self, source: Path, files: Sequence[Stamp]) -> None:
        _append(self._path, {"run": self._run, "input": str(source.absolute()), "files": sorted(set(files))})

    def close(self) -> None:
        self._path.unlink(missing_ok=True)


class OwnOutputs:
    """The files that a command wrote among its own inputs, which a hidden file in that folder lists."""

    def __init__(self, folder: Path, command: str, reads: Sequence[str]) -> None:
        self._folder, self._reads = folder, reads
        self._path = folder / f".torchbow-{command}-outputs"

    def add(self, output: Stamp) -> None:
        path = Path(output[0])
        if path.suffix.lower() in self._reads and path.parent.resolve() == self._folder.resolve():
            _append(self._path, [path.name, *output[1:]])

    def among(self, paths: Sequence[Path]) -> set[Path]:
        """One that was changed since is the user's own."""
        written = {tuple(entry) for entry in _entries(self._path) if isinstance(entry, list)}
        return {path for path in paths if written and (path.name, *stamp(path)[1:]) in written}
