from .accompanist import Accompanist as Accompanist
from .accompanist import Event as Event
from .controller import BeatController as BeatController
from .controller import Degrees as Degrees
from .extraction import Expression as Expression
from .extraction import extract_expression as extract_expression
from .extraction import written_expression as written_expression
from .recorded import to_pretty_midi as to_pretty_midi
