from .accompanist import Accompanist, Event
from .controller import BeatController, Degrees
from .extraction import Expression, extract_expression, written_expression
from .recorded import to_pretty_midi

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
