import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import torchbow

LAYERS = [
    {"ops"},
    {"features", "music"},
    {"ssm", "hearing"},
    {"pitch", "alignment", "expression", "synth", "fitting", "transcription", "accompaniment"},
    {"report", "lightning", "io"},
    {"cli"},
]
HEIGHT = {package: height for height, layer in enumerate(LAYERS) for package in layer}


def imports(package):
    """Every dotted name that a package imports."""
    for path in Path(torchbow.__file__).with_name(package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                yield from (
                    (f"{node.module}.{alias.name}" if hasattr(node, "module") else alias.name) for alias in node.names
                )


def test_imports_point_down_and_never_in_a_cycle():
    uses = {
        p: {name.split(".")[1] for name in imports(p) if name.startswith("torchbow.")} & set(HEIGHT) - {p}
        for p in HEIGHT
    }
    assert [(p, used) for p in uses for used in uses[p] if HEIGHT[used] > HEIGHT[p]] == []
    assert len(list(graphlib.TopologicalSorter(uses).static_order())) == len(HEIGHT)


def test_no_files_import_each_other_and_no_package_is_a_pile():
    root, uses = Path(torchbow.__file__).parent, {}
    for path in root.rglob("*.py"):
        found = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom))
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        uses[name] = {
            used for node in found for used in (node.module, *(f"{node.module}.{x.name}" for x in node.names))
        }
        assert len(list(path.parent.glob("[!_]*.py"))) <= 12, path.parent
    graphlib.TopologicalSorter(uses).prepare()


def test_only_one_package_imports_lightning():
    assert {p for p in HEIGHT if any(name.startswith(("pytorch_lightning", "lightning")) for name in imports(p))} <= {
        "lightning"
    }


def test_help_needs_no_torch_and_importing_changes_no_global_state():
    script = """
import sys, torchbow.cli
assert torchbow.cli.main(["fit", "--help"]) == 0 and "torch" not in sys.modules
import torch
def state():
    return torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
before = state()
from torchbow import *
assert state() == before and not {"matplotlib", "pytorch_lightning", "pyro"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], stdout=subprocess.DEVNULL).returncode == 0


def test_pyro_and_gpytorch_load_beside_a_torch_without_torchscript():
    script = """
import torch
vars(torch.jit).pop("script", None)
from torchbow import io, ssm
io.load_model(), ssm.HiddenMarkovModel(2, 3).distribution(4).sample()
assert not hasattr(torch.jit, "script")
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
