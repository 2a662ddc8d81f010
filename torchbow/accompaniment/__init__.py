"""An accompanist that listens, and has its own expression."""

from torchbow.accompaniment.accompanist import Accompanist, Event
from torchbow.accompaniment.controller import BeatController, Degrees
from torchbow.accompaniment.expression import Expression, extract_expression, written_expression

__all__ = [
    "Accompanist",
    "BeatController",
    "Degrees",
    "Event",
    "Expression",
    "extract_expression",
    "written_expression",
]
