"""From a musical performance to controls a musician would recognise, and back to sound.

Subpackages load on first use, so that ``import torchbow`` costs nothing.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

__version__ = "0.1.0"
__all__ = [
    "accompaniment",
    "alignment",
    "expression",
    "features",
    "fitting",
    "hearing",
    "io",
    "music",
    "ops",
    "pitch",
    "ssm",
    "synth",
    "transcription",
]

if TYPE_CHECKING:
    from torchbow import (
        accompaniment,
        alignment,
        expression,
        features,
        fitting,
        hearing,
        io,
        music,
        ops,
        pitch,
        ssm,
        synth,
        transcription,
    )


def __getattr__(name: str) -> ModuleType:
    if name in __all__:
        return importlib.import_module(f"torchbow.{name}")
    raise AttributeError(f"module 'torchbow' has no attribute {name!r}")
