"""YAML settings files, as editors and web pages leave them."""

import difflib
import math
import re
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from torchbow.io.files import FileError, PathLike, existing_file
from torchbow.io.text import decode_text

_NO_SETTINGS = "holds no settings; write them as name: value"
_MOST_BYTES, _MOST_VALUES, _MOST_LEVELS = 2 << 20, 500_000, 30
_ODD_SPACES = re.compile("[\xa0\u2000-\u200a\u202f\u3000]")


class Setting(NamedTuple):
    """A ``name: value`` on a line. The value is text, the settings under it, or None if it is a list."""

    name: str
    value: "str | list[Setting] | None"
    line: int


def unknown(kind: str, name: str, known: Collection[str]) -> str:
    """The message for a column or key that means nothing."""
    close = difflib.get_close_matches(name, known, 1)
    return f"the {kind} {name!r} is unknown; " + (f"did you mean {close[0]}?" if close else f"use {', '.join(known)}")


def read_yaml(path: PathLike) -> dict[str, Any]:
    """A YAML mapping, with its keys in lower case at every depth."""

    def lowered(value: Any) -> Any:
        if isinstance(value, dict):
            return {str(key).strip().lower(): lowered(item) for key, item in value.items()}
        return list(map(lowered, value)) if isinstance(value, list) else value

    content = _parsed(existing_file(path), yaml.safe_load)
    if not isinstance(content, dict):
        raise FileError(path, _NO_SETTINGS)
    return lowered(content)


def read_settings(path: Path) -> list[Setting]:
    """The same, with the line of each key and its value as text."""

    def settings(node: yaml.Node, depth: int = 0) -> str | list[Setting] | None:
        if isinstance(node, yaml.ScalarNode):
            return "" if node.tag.endswith(":null") else str(node.value)
        if not isinstance(node, yaml.MappingNode) or depth > 3:
            return None
        found: list[Setting] = []
        for key, value in node.value:
            name, line = str(key.value).strip().lower(), key.start_mark.line + 1
            under = settings(value, depth + 1)
            if any(name == earlier.name for earlier in found) and name != "<<":
                raise FileError(path, f"line {line}: {name} is set a second time; keep one")
            found += under if name == "<<" and isinstance(under, list) else [Setting(name, under, line)]
        return found

    root = _parsed(path, partial(yaml.compose, Loader=yaml.SafeLoader))
    content = settings(root) if root else None
    if not isinstance(content, list):
        raise FileError(path, _NO_SETTINGS)
    return content


def _parsed(path: Path, parse: Callable[[str], Any]) -> Any:
    if path.stat().st_size > _MOST_BYTES:
        raise FileError(path, f"is over the limit of {_MOST_BYTES >> 20} MB for settings; name another file")
    text = _ODD_SPACES.sub(" ", decode_text(path.read_bytes())).replace("\u200b", "")
    _check_indents(path, text)
    try:
        _check_extent(path, text.expandtabs(2))
        return parse(text.expandtabs(2))
    except yaml.YAMLError as error:
        raise FileError(path, f"{_place(error)}is not YAML; write name: value, with a space after the colon") from None


def _check_extent(path: Path, text: str) -> None:
    """Count the values and levels that there are once each alias stands for its anchor, without building them."""
    anchors: dict[str | None, tuple[float, float]] = {}  # values, and levels
    unclosed: list[tuple[str | None, float, float]] = []  # anchor, values before, and deepest level before
    values = deepest = 0.0
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            anchors[event.anchor] = math.inf, math.inf  # an alias within would never end
            unclosed.append((event.anchor, values, deepest))
            values, deepest = values + 1, len(unclosed)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, values_before, deepest_before = unclosed.pop()
            anchors[anchor] = values - values_before, deepest - len(unclosed)
            deepest = max(deepest, deepest_before)
        elif isinstance(event, yaml.AliasEvent):
            size, levels = anchors.get(event.anchor, (1, 0))
            values, deepest = values + size, max(deepest, len(unclosed) + levels)
        else:
            values += 1
        if values > _MOST_VALUES or deepest > _MOST_LEVELS:
            limits = f"{_MOST_LEVELS} levels and {_MOST_VALUES:,} values"
            raise FileError(path, f"nests or repeats itself beyond the limits of {limits}; write it more plainly")


def _check_indents(path: Path, text: str) -> None:
    """Tabs alone are clear enough. Among spaces, their depth is a guess."""
    indents = {
        k: found[1] for k, line in enumerate(text.split("\n"), 1) if (found := re.match(r"([ \t]+)[^\s#]", line))
    }
    tabbed = [k for k, indent in indents.items() if "\t" in indent]
    if tabbed and any(" " in indent for indent in indents.values()):
        raise FileError(path, f"line {tabbed[0]}: a tab indents this line, and spaces others; use spaces throughout")


def _place(error: Exception) -> str:
    """A key without its colon, or a bracket that never closes, is noticed some lines after the fault."""
    begun = re.search("simple key|flow|quoted", str(getattr(error, "context", "")))
    mark = getattr(error, "context_mark" if begun else "problem_mark", None)
    return f"line {mark.line + 1}: " if mark else ""
