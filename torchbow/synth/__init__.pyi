from .attack_noise import AttackPosterior
from .body import Body, Modes
from .compact_fit import CompactFit
from .instrument import Instrument, InstrumentControls
from .live import LiveInstrument
from .live_room import LiveRoom
from .performer import Performer
from .room import Room
from .violin import Violin, ViolinControls, ViolinState
from .violin_fit import ViolinFit
from .waveguide import BowedString, Clarinet, WaveguideState
from .waveguide_fit import WaveguideFit

__all__ = [
    "AttackPosterior",
    "Body",
    "BowedString",
    "Clarinet",
    "CompactFit",
    "Instrument",
    "InstrumentControls",
    "LiveInstrument",
    "LiveRoom",
    "Modes",
    "Performer",
    "Room",
    "Violin",
    "ViolinControls",
    "ViolinFit",
    "ViolinState",
    "WaveguideFit",
    "WaveguideState",
]
