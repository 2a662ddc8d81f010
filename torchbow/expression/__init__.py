"""What a player did with the notes: phases, dynamics, articulation and tempo."""

from torchbow.expression.analysis import Performance, analyze
from torchbow.expression.dynamics import SwitchingDynamics
from torchbow.expression.editing import exchange_articulation, widen_dynamics
from torchbow.expression.gibbs import gibbs_dynamics
from torchbow.expression.loudness_model import Split
from torchbow.expression.phases import NotePhases, Phases, envelope_phases
from torchbow.expression.playing import play_score
from torchbow.expression.retiming import retime
from torchbow.expression.tempo import TempoCurve, local_tempo, polynomial_tempo
from torchbow.expression.transferring import transfer

__all__ = [
    "NotePhases",
    "Performance",
    "Phases",
    "Split",
    "SwitchingDynamics",
    "TempoCurve",
    "analyze",
    "envelope_phases",
    "exchange_articulation",
    "gibbs_dynamics",
    "local_tempo",
    "play_score",
    "polynomial_tempo",
    "retime",
    "transfer",
    "widen_dynamics",
]
