import importlib
import sys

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
