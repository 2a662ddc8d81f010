"""Dependencies that do not load beside every torch."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import torch


def torchaudio() -> ModuleType:
    """Loaded only where it is used: PyPI's build needs a torch for the same CUDA."""
    try:
        import torchaudio
    except (ImportError, OSError, RuntimeError) as error:
        build = f"cu{torch.version.cuda.replace('.', '')}" if torch.version.cuda else "cpu"
        raise ImportError(
            f"torchaudio cannot be loaded beside torch {torch.__version__}; install it from the index that torch came "
            "from: pip install --force-reinstall --no-deps torchaudio --index-url "
            f"https://download.pytorch.org/whl/{build}",
            name="torchaudio",
        ) from error
    return torchaudio


@contextmanager
def torchscript_optional() -> Iterator[None]:
    """Import Pyro and GPyTorch in this block. They ask for ``torch.jit.script``, which torch 2.16 has dropped.

    They only decorate a few plain functions with it, so meanwhile it leaves a function as it is.
    """
    if hasattr(torch.jit, "script"):
        yield
        return
    vars(torch.jit)["script"] = lambda function: function
    try:
        yield
    finally:
        del vars(torch.jit)["script"]
