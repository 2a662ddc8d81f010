"""Files that appear whole or not at all."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name with the same ending, which takes the place of ``path`` if all goes well."""
    ending = path.suffix or ".part"  # torch.save refuses a hidden name without one
    temporary = path.with_name(f".{uuid.uuid4().hex}{ending}")
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary.touch()
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
