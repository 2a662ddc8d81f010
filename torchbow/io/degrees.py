"""Independence and the degrees of expression, from a small CSV or YAML file."""

from typing import Any

import torch

from torchbow.accompaniment.controller import Degrees
from torchbow.io.files import FileError, PathLike, existing_file
from torchbow.io.text import read_table, read_yaml

_LAST_BEAT = 100_000


def load_degrees(path: PathLike, base: Degrees | None = None) -> Degrees:
    """Degrees for each beat. A value holds from its beat on, and what is never set comes from ``base``.

    A CSV has the column ``beat`` and any of ``independence``, ``tempo``, ``length`` and ``within``. A YAML file has
    those four at the top for the whole piece, and under ``beats`` the changes by beat number.
    """
    path = existing_file(path)
    changes: list[tuple[Any, Any]]
    if path.suffix.lower() in (".yaml", ".yml"):
        content = read_yaml(path)
        later = content.pop("beats", None) or {}
        changes = [(0, content), *(later.items() if isinstance(later, dict) else [(None, None)])]
    else:
        rows = read_table(path, ("beat",))
        changes = [
            (row.number("beat"), {k: row.number(k) for k, cell in row.cells.items() if cell and k in Degrees._fields})
            for row in rows
        ]
        if not any(values for _, values in changes):
            raise FileError(path, f"sets nothing; give it a column named {' or '.join(Degrees._fields)}")
    try:
        table = sorted((float(beat), name, float(value)) for beat, values in changes for name, value in values.items())
    except (AttributeError, TypeError, ValueError):
        raise FileError(path, "has something that is not a number; write beats: {16: {independence: 0.5}}") from None
    for beat, name, value in table:
        if name not in Degrees._fields or not 0 <= value <= 1 or not 0 <= beat <= _LAST_BEAT:
            raise FileError(
                path,
                f"sets {name} to {value:g} at beat {beat:g}; set {', '.join(Degrees._fields)} from 0 to 1, from beat 0",
            )
    beats = torch.zeros(int(max((beat for beat, *_ in table), default=0)) + 1)
    degrees = Degrees(*(base or Degrees()).each_beat(beats))
    for beat, name, value in table:
        getattr(degrees, name)[int(beat) :] = value
    return degrees
