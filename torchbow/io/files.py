"""What every reader and writer shares: one kind of error, and outputs that appear whole or not at all."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from pickle import PicklingError
from typing import Any

from torchbow._internal.atomic import atomic_write
from torchbow.io.formats import SAVED, Format
from torchbow.io.ledger import ledger

PathLike = str | os.PathLike[str]


class FileError(ValueError):
    """A file cannot be used. The message is one line: the file, the cause and the cure.

    Args:
        path: The file.
        problem: The cause and the cure.
    """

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
    ledger().note_input(path)
    return path


def files_under(folder: Path) -> Iterator[Path]:
    """The files at any depth but for hidden ones, in order. Linked folders count, each once."""
    seen = set()

    def walk(place: Path) -> Iterator[Path]:
        seen.add(place.resolve())
        for path in sorted(place.iterdir()):
            if not path.is_dir():
                if not path.name.startswith("."):
                    yield path
            elif path.resolve() not in seen and not folder.resolve().is_relative_to(path.resolve()):
                yield from walk(path)

    return walk(folder) if folder.is_dir() else iter(())


def is_address(path: PathLike) -> bool:
    """Whether it names a place for fsspec, such as ``s3://bucket/run``."""
    return isinstance(path, str) and "://" in path


def _unwritable(path: PathLike, error: OSError) -> FileError:
    return FileError(path, f"cannot be written ({error.strerror or error}); choose another place")


def _check_name(path: Path, kind: Format | None) -> None:
    if ledger().is_input(path):
        raise FileError(path, "is also an input; choose another name for the output")
    if kind and not kind.suits(path):
        raise FileError(path, f"has no ending of {kind.name}; use one of {', '.join(kind.suffixes)}")


def check_output(path: Path, kind: Format | None = None) -> None:
    """Refuse now what :func:`writing` would refuse after the work."""
    try:
        if path.is_dir():
            raise FileError(path, "is a folder; name a file to write")
        _check_name(path, kind)
        nearest = next(folder for folder in path.absolute().parents if folder.exists())
        tempfile.TemporaryFile(dir=nearest, prefix=".").close()
    except OSError as error:
        raise _unwritable(path, error) from None


@contextmanager
def writing(path: PathLike, kind: Format | None = None) -> Iterator[Path]:
    """A temporary name for an output, which takes the place of ``path``, or goes to that address, if all goes well."""
    _check_name(Path(path), kind)
    try:
        with _uploading(str(path)) if is_address(path) else atomic_write(Path(path)) as temporary:
            yield temporary
            ledger().note_output(temporary, Path(path))
    except OSError as error:
        raise _unwritable(path, error) from error


def write_saved(path: PathLike, contents: Mapping[str, Any]) -> None:
    """A fit or a model. One that could not be opened again is refused."""
    from torchbow._internal.saved import from_bytes, has_nan, to_bytes

    if has_nan(contents.get("weights", {})):
        raise FileError(path, "would hold NaN weights; train again, at a lower learning rate")
    try:
        from_bytes(data := to_bytes(contents))
    except (ValueError, AttributeError, PicklingError):
        raise FileError(path, "would not open again; give the constructor only numbers, text and tensors") from None
    with writing(path, SAVED) as temporary:
        temporary.write_bytes(data)


@contextmanager
def _uploading(address: str) -> Iterator[Path]:
    """Object stores show a file only once it is whole. On other file systems a transaction sees to that."""
    from fsspec.core import url_to_fs

    system, name = url_to_fs(address)
    with tempfile.TemporaryDirectory() as folder:
        temporary = Path(folder, f"upload{Path(name).suffix}")
        yield temporary
        system.makedirs(name.rpartition("/")[0], exist_ok=True)
        with system.transaction, system.open(name, "wb") as file:
            file.write(temporary.read_bytes())


def model_file(source: PathLike, what: str, shipped: tuple[str, ...]) -> Path:
    """A file, or a training run's model. The error lists the shipped ones."""
    if not Path(source).exists():
        raise FileError(source, f"no such file; name one, or one of the shipped {what}: {', '.join(shipped)}")
    return existing_file(Path(source) / "model.pt" if Path(source).is_dir() else source)
