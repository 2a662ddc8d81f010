"""The files that a command reads and writes, so that it replaces no input and knows what a result depends on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

Stamp = tuple[str, int, int]
"""A file's full name, size and time of change."""


def stamp(path: Path, *, named: Path | None = None) -> Stamp:
    """Of a file, or of the one that it will be once it is ``named`` otherwise. A missing one has the size -1."""
    name = str((named or path).absolute())
    try:
        status = path.stat()
    except OSError:
        return name, -1, 0
    return name, status.st_size, status.st_mtime_ns


def _identity(path: Path) -> object:
    """The same for all names of one file: links, and other letter case where the file system ignores it."""
    with suppress(OSError):
        status = path.stat()
        return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()
    return None


class Ledger:
    """While one is :func:`keeping`, every reader and writer of ``torchbow.io`` reports to it.

    Attributes:
        read: The stamps of the inputs so far.
        written: Those of the outputs.
        before_replacing: Told the stamp of each output just before the file appears.
    """

    def __init__(self) -> None:
        self.read: list[Stamp] = []
        self.written: list[Stamp] = []
        self.before_replacing: Callable[[Stamp], None] = lambda _: None
        self._inputs: set[object] = set()

    def protect(self, path: Path) -> None:
        """Keep outputs off a file that is still to be read."""
        if identity := _identity(path):
            self._inputs.add(identity)

    def note_input(self, path: Path) -> None:
        self.protect(path)
        self.read.append(stamp(path))

    def note_output(self, temporary: Path, path: Path) -> None:
        self.written.append(stamp(temporary, named=path))
        self.before_replacing(self.written[-1])

    def is_input(self, path: Path) -> bool:
        return _identity(path) in self._inputs


_kept: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


@contextmanager
def keeping() -> Iterator[None]:
    token = _kept.set(Ledger())
    try:
        yield
    finally:
        _kept.reset(token)


def ledger() -> Ledger:
    """The one that is being kept. Outside a command it is a blank one, so a program may save over what it loaded."""
    return _kept.get() or Ledger()
