"""The public interface of the torchbow that is importable, as plain values.

``python tests/released/interface.py > tests/released/NAME.json`` records a release.
"""

import dataclasses
import enum
import importlib
import inspect
import json

import click

import torchbow
from torchbow.cli import _torchbow


def parameters(function):
    """Each as its name, its kind, and whether it must be given."""
    if isinstance(function, enum.EnumMeta):  # its signature is Python's, and differs by version
        return []
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in
        return []
    return [[p.name, p.kind.name, p.default is p.empty and "VAR" not in p.kind.name] for p in found]


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("torchbow")]
    names = {name for base in own for name in vars(base) if not name.startswith("_")}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return {name: parameters(x) if inspect.isroutine(x := getattr(kind, name, None)) else [] for name in sorted(names)}


def interface():
    calls, tuples = {}, {}
    for package in [*torchbow.__all__, "lightning"]:
        module = importlib.import_module(f"torchbow.{package}")
        for name in module.__all__:
            value = getattr(module, name)
            calls[f"{package}.{name}"] = parameters(value) if callable(value) else []
            if isinstance(value, type):
                calls |= {f"{package}.{name}.{member}": found for member, found in members(value).items()}
            if hasattr(value, "_fields"):
                tuples[f"{package}.{name}"] = list(value._fields)
    options = {
        f"{name} {flag}": {"required": p.required, "choices": list(getattr(p.type, "choices", []))}
        for name, command in _torchbow.commands.items()
        for k, p in enumerate(command.params)
        for flag in ([f"argument {k}"] if isinstance(p, click.Argument) else p.opts + p.secondary_opts)
    }
    return {"calls": calls, "tuples": tuples, "options": options}


if __name__ == "__main__":
    parts = (
        f'"{part}": {{\n' + ",\n".join(f'"{name}": {json.dumps(x)}' for name, x in rows.items()) + "\n}"
        for part, rows in interface().items()
    )
    print("{" + ",\n".join(parts) + "}")
