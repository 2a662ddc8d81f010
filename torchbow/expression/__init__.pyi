from .analysis import Performance, analyze
from .dynamics import SwitchingDynamics
from .editing import exchange_articulation, widen_dynamics
from .loudness_model import Split
from .paper import gibbs_dynamics
from .phases import NotePhases, Phases, envelope_phases
from .playing import play_score
from .retiming import retime
from .tempo import TempoCurve, local_tempo, polynomial_tempo
from .transferring import transfer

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
