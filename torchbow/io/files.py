"""What every reader and writer shares: one kind of error, and outputs that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchbow._replacing import replacing

PathLike = str | os.PathLike[str]


class FileError(ValueError):
    """A file cannot be used. The message is one line: the file, the cause and the cure."""

    def __init__(self, path: PathLike, problem: str) -> None:
        super().__init__(path, problem)

    def __str__(self) -> str:
        return f"{self.args[0]}: {self.args[1]}"


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Put a file's name in front of what a reader that knows no names finds wrong with it."""
    try:
        yield
    except FileError:
        raise
    except ValueError as error:
        raise FileError(path, str(error)) from None


def existing_file(path: PathLike) -> Path:
    path = Path(path)
    if not path.is_file():
        raise FileError(path, "is a folder; name a file in it" if path.is_dir() else "no such file; check the name")
    if not os.access(path, os.R_OK):
        raise FileError(path, "may not be read; check its permissions")
    if not path.stat().st_size:
        raise FileError(path, "is empty; save or copy it again")
    return path


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """A temporary name for an output, which takes the place of ``path`` if all goes well."""
    path = Path(path)
    try:
        with replacing(path) as temporary:
            yield temporary
    except OSError as error:
        raise FileError(path, f"cannot be written ({error.strerror}); choose another place") from error
