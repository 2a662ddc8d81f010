"""``help()`` is enough to call anything public, and its examples are true."""

import dataclasses
import doctest
import enum
import inspect
import re

import pytest
import torch
from pytorch_lightning import LightningModule

import torchbow

PUBLIC = {
    f"{package}.{name}": found
    for package in torchbow.__all__
    for name in getattr(torchbow, package).__all__
    if callable(found := getattr(getattr(torchbow, package), name))
}
WITH_EXAMPLES = {
    name: tests
    for name, found in PUBLIC.items()
    if (tests := [test for test in doctest.DocTestFinder().find(found, name, globs={}) if test.examples])
}


def is_plain_value(found):
    return inspect.isclass(found) and (dataclasses.is_dataclass(found) or issubclass(found, tuple | enum.Enum))


def undocumented(found):
    """The arguments that have no entry, and ``Returns`` if that is needed and missing."""
    text, signature = inspect.getdoc(found) or "", inspect.signature(found)
    names = set(signature.parameters) - {"self", "args", "kwargs"}
    missing = [name for name in sorted(names) if not re.search(rf"^    \**{name}: ", text, re.MULTILINE)]
    returns = not inspect.isclass(found) and signature.return_annotation is not None
    return missing + ["Returns"] * (returns and "\nReturns:\n" not in text)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_result_is_described(name):
    found = PUBLIC[name]
    assert found.__doc__
    if inspect.isfunction(found) or (not is_plain_value(found) and inspect.isfunction(found.__init__)):
        assert undocumented(found) == []
    if inspect.isclass(found) and issubclass(found, torch.nn.Module):
        is_abstract = found.forward in (torch.nn.Module.forward, LightningModule.forward)
        assert is_abstract or undocumented(found.forward) == []


def test_most_have_an_example():
    called = {name for name, found in PUBLIC.items() if not is_plain_value(found)}
    assert len(called & set(WITH_EXAMPLES)) > 0.8 * len(called)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for test in WITH_EXAMPLES[name]:
        said = []
        assert not doctest.DocTestRunner().run(test, out=said.append).failed, "".join(said)
