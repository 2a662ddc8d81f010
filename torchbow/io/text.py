"""Text and tables, as editors and spreadsheets save them."""

import codecs
import csv
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from torchbow.io import formats
from torchbow.io.files import FileError, PathLike, existing_file, writing

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FORMULA_SIGNS = "=", "+", "-", "@", "\t", "\r"
_MOST_PREAMBLE = 50  # lines before the header


def decode_text(data: bytes, declared: str | None = None) -> str:
    """Text in any Unicode encoding or the ``declared`` one, with plain line ends. Anything else is Windows-1252."""
    marked = [encoding for mark, encoding in _MARKS.items() if data.startswith(mark)]
    unmarked = ["utf-16-be" if data[0] == 0 else "utf-16-le"] if b"\0" in data[:2] else ["utf-8-sig"]
    legacy = [declared] if declared and not declared.lower().startswith("utf") else []
    for encoding in (marked + unmarked)[:1] + legacy:
        with suppress(UnicodeError, LookupError):
            text = data.decode(encoding)
            break
    else:
        text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


class Row(NamedTuple):
    """One row of a table: its cells by column name, and where it came from."""

    cells: dict[str, str]
    path: Path
    line: int

    def refuse(self, problem: str) -> FileError:
        return FileError(self.path, f"line {self.line}: {problem}")

    def number(self, column: str, default: float | None = None) -> float:
        """A finite number, written with a decimal point or comma."""
        cell = self.cells.get(column, "")
        if not cell and default is not None:
            return default
        try:
            value = float(cell.replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.refuse(f"{column} is {cell!r}; write a plain number there")
        return value


def column_name(cell: str) -> str:
    """A heading without its case, spacing or unit in brackets."""
    return re.sub(r"[\s_-]+", "_", re.sub(r"[(\[].*", "", cell).strip(" \t\xa0#*:").lower())


def read_table(path: PathLike, required: Sequence[str]) -> list[Row]:
    """The rows under the first line that names the ``required`` columns, whatever the separator."""
    path = existing_file(path)
    lines = decode_text(path.read_bytes()).split("\n")
    try:
        for start, line in enumerate(lines[:_MOST_PREAMBLE]):
            for separator in ",;\t| ":
                names = [
                    column_name(cell)
                    for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
                ]
                if set(required) <= set(names):
                    return _rows(path, lines, start + 1, names, separator)
    except csv.Error:
        pass
    raise FileError(path, f"has no line with the headings {','.join(required)}; add one above the values")


def _rows(path: Path, lines: list[str], start: int, names: list[str], separator: str) -> list[Row]:
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise FileError(path, f"has two columns named {repeated[0]}; rename one")
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
    rows = []
    for raw in reader:
        cells = [re.sub(r'^(="(.*)"|\'(.*))$', r"\2\3", cell.strip()) for cell in raw]
        if any(cells) and not cells[0].startswith("# ") and list(map(column_name, cells)) != names:
            rows.append(Row(dict(zip(names, cells)), path, start + reader.line_num))
            if any(cells[len(names) :]):
                raise rows[-1].refuse(
                    "there are more values than headings; with decimal commas, separate by semicolons"
                )
    return rows


def write_table(path: PathLike, columns: Mapping[str, Tensor | Sequence[Any]]) -> None:
    """Write a CSV file. NaN leaves its cell empty, and text that a spreadsheet would run is marked as text."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return "'" * value.startswith(_FORMULA_SIGNS) + value.encode(errors="replace").decode()
        return value if not isinstance(value, float) else "" if math.isnan(value) else f"{value:.4f}"

    values = (column.tolist() if isinstance(column, Tensor) else column for column in columns.values())
    with writing(path, formats.TABLE) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(map(cell, row) for row in zip(*values))
