"""torchaudio, which is loaded only where it is used: PyPI's build does not load beside every torch."""

from types import ModuleType

import torch


def torchaudio() -> ModuleType:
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
