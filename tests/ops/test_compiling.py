import errno
import importlib
import os
import sys
from unittest import mock

import numba
import pytest

from torchbow.ops import compiling

HEAD = "from torchbow.ops.compiling import kernel, subroutine\n"


def test_a_cached_kernel_sees_a_change_to_a_subroutine_in_another_file(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "outer.py").write_text(f"{HEAD}from inner import scaled\n@kernel\ndef run(x): return scaled(x)\n")
    for factor in (2, 3):
        (tmp_path / "inner.py").write_text(f"{HEAD}@subroutine\ndef scaled(x): return {factor} * x\n")
        compiling._checksum.cache_clear()  # as in a new process
        importlib.invalidate_caches()
        assert importlib.import_module("outer").run(5) == 5 * factor
        del sys.modules["inner"], sys.modules["outer"]


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:2000] + bytes(500) + data[2500:], None])
def test_a_kernel_runs_despite_a_damaged_cache_or_a_full_disk(tmp_path, monkeypatch, damage):
    def hits():
        run = importlib.import_module("doubling").run
        assert run(5) == 10
        del sys.modules["doubling"]
        return sum(run.stats.cache_hits.values())

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "doubling.py").write_text(f"{HEAD}@kernel\ndef run(x): return 2 * x\n")
    if damage:
        assert (hits(), hits()) == (0, 1)
        for path in tmp_path.rglob("*.nbc"):
            path.write_bytes(damage(path.read_bytes()))
        assert (hits(), hits()) == (0, 1)
    else:
        monkeypatch.setattr(os, "replace", mock.Mock(side_effect=OSError(errno.ENOSPC, "full")))
        assert (hits(), hits()) == (0, 0)
