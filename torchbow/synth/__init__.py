"""Differentiable instruments."""

from torchbow.synth.attack_noise import AttackPosterior
from torchbow.synth.body import Body, Modes
from torchbow.synth.compact_fit import CompactFit
from torchbow.synth.instrument import Instrument, InstrumentControls
from torchbow.synth.live import LiveInstrument
from torchbow.synth.live_room import LiveRoom
from torchbow.synth.performer import Performer
from torchbow.synth.room import Room
from torchbow.synth.violin import Violin, ViolinControls, ViolinState
from torchbow.synth.violin_fit import ViolinFit
from torchbow.synth.waveguide import BowedString, Clarinet, WaveguideState
from torchbow.synth.waveguide_fit import WaveguideFit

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
