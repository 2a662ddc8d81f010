"""An accompanist that listens, and has its own expression."""

from torchbow.accompaniment.accompanist import Accompanist, Event
from torchbow.accompaniment.controller import BeatController, Degrees
from torchbow.accompaniment.expression import Expression, extract_expression, written_expression
from torchbow.accompaniment.recorded import to_pretty_midi

__all__ = [
    "Accompanist",
    "BeatController",
    "Degrees",
    "Event",
    "Expression",
    "extract_expression",
    "to_pretty_midi",
    "written_expression",
]
