"""Independence and the degrees of expression, from a small CSV or YAML file."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch

from torchbow.accompaniment.controller import Degrees
from torchbow.io.files import FileError, PathLike, existing_file
from torchbow.io.settings import Setting, read_settings, unknown
from torchbow.io.text import Row, read_table

_LAST_BEAT = 100_000
_EXAMPLE = "write beats: {16: {independence: 0.5}}"


class _Change(NamedTuple):
    beat: float
    name: str
    value: float


def load_degrees(path: PathLike, base: Degrees | None = None) -> Degrees:
    """Degrees for each beat. A value holds from its beat on, and what is never set comes from ``base``.

    A CSV has the column ``beat`` and any of ``independence``, ``tempo``, ``length`` and ``within``. A YAML file has
    those four at the top for the whole piece, and under ``beats`` the changes by beat number.

    Args:
        path: The file.
        base: The degrees that hold where the file is silent.

    Returns:
        The accompanist's degrees, each a number or a value a beat.

    Example:
        >>> import torch
        >>> from torchbow import io
        >>> from pathlib import Path
        >>> _ = Path("degrees.yaml").write_text("independence: 0.25")
        >>> io.load_degrees("degrees.yaml").each_beat(torch.zeros(2))[0].tolist()
        [0.25, 0.25]
    """
    path = existing_file(path)
    changes = list(_from_yaml(path) if path.suffix.lower() in (".yaml", ".yml") else _from_table(path))
    changes.sort(key=lambda change: change.beat)
    beats = torch.zeros(int(max((change.beat for change in changes), default=0)) + 1)
    degrees = Degrees(*(base or Degrees()).each_beat(beats))
    for beat, name, value in changes:
        getattr(degrees, name)[int(beat) :] = value
    return degrees


def _beat(row: Row) -> float:
    beat = row.number("beat")
    if not 0 <= beat <= _LAST_BEAT:
        raise row.refuse(f"the beat is {beat:g}; count quarter notes from beat 0")
    return beat


def _change(beat: float, row: Row, name: str) -> _Change:
    value = row.number(name)
    if not 0 <= value <= 1:
        raise row.refuse(f"sets {name} to {value:g} at beat {beat:g}; set it from 0 to 1")
    return _Change(beat, name, value)


def _from_table(path: Path) -> list[_Change]:
    rows = read_table(path, ("beat",))
    headings = dict.fromkeys(name for row in rows for name in row.cells if name and name != "beat")
    problems = [unknown("column", name, Degrees._fields) for name in headings if name not in Degrees._fields]
    changes = [_change(_beat(row), row, name) for row in rows for name in Degrees._fields if row.cells.get(name)]
    if not changes:
        cure = problems[0] if problems else f"give it a column named {' or '.join(Degrees._fields)}"
        raise FileError(path, f"sets nothing; {cure}")
    for problem in problems:
        warnings.warn(f"{path}: {problem}", stacklevel=3)
    return changes


def _from_yaml(path: Path) -> Iterator[_Change]:
    settings = read_settings(path)
    yield from (_set(path, 0, setting, ("beats",)) for setting in settings if setting.name != "beats")
    for beats in (setting for setting in settings if setting.name == "beats"):
        for entry in _under(path, beats):
            beat = _beat(Row({"beat": entry.name}, path, entry.line))
            yield from (_set(path, beat, setting, ()) for setting in _under(path, entry))


def _under(path: Path, setting: Setting) -> list[Setting]:
    if setting.value != "" and not isinstance(setting.value, list):
        raise FileError(path, f"line {setting.line}: {setting.name} has no settings under it; {_EXAMPLE}")
    return setting.value if isinstance(setting.value, list) else []


def _set(path: Path, beat: float, setting: Setting, other_keys: tuple[str, ...]) -> _Change:
    row = Row({setting.name: setting.value if isinstance(setting.value, str) else "not a number"}, path, setting.line)
    if setting.name not in Degrees._fields:
        raise row.refuse(unknown("key", setting.name, (*Degrees._fields, *other_keys)))
    return _change(beat, row, setting.name)
