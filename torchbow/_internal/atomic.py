"""Files that appear whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """A temporary name with the same ending, which takes the place of ``path`` if all goes well."""
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        temporary.touch()
        yield temporary
        with temporary.open("ab") as file:
            os.fsync(file.fileno())  # a network disk may say only now that it is full
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
