"""What an unfinished run over a folder has done, so that the same command can go on from there."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path


def _stamp(path: Path) -> list[object]:
    status = path.stat()
    return [str(path), status.st_size, status.st_mtime_ns]


def _is_file(word: str) -> bool:
    try:
        return Path(word).is_file()
    except OSError:  # too long for a name
        return False


class Journal:
    """A file in the output folder, with a line for each finished input. Several processes may add to it.

    A line counts only for the same command line, and while the input and the files on that line are unchanged.
    """

    def __init__(self, folder: Path, words: Sequence[str]) -> None:
        self.path = folder / ".torchbow-unfinished"
        self._run = [*words, *(_stamp(Path(word)) for word in words if _is_file(word))]
        self._lines = set(self.path.read_text("ascii", "replace").split() if self.path.is_file() else ())

    def _line(self, source: Path, target: Path) -> str:
        return hashlib.sha256(json.dumps([self._run, _stamp(source), _stamp(target)]).encode()).hexdigest()

    def has(self, source: Path, target: Path) -> bool:
        return source.exists() and target.exists() and self._line(source, target) in self._lines

    def add(self, source: Path, target: Path) -> None:
        with self.path.open("a", encoding="ascii") as file:
            file.write(self._line(source, target) + "\n")

    def close(self) -> None:
        self.path.unlink(missing_ok=True)
