"""Differentiable instruments."""

from torchbow.synth.attack_noise import AttackPosterior
from torchbow.synth.body import Body, Modes
from torchbow.synth.performer import Performer
from torchbow.synth.violin import Violin, ViolinControls, ViolinState
from torchbow.synth.violin_fit import ViolinFit
from torchbow.synth.waveguide import BowedString, Clarinet, WaveguideState
from torchbow.synth.waveguide_fit import WaveguideFit

__all__ = [
    "AttackPosterior",
    "Body",
    "BowedString",
    "Clarinet",
    "Modes",
    "Performer",
    "Violin",
    "ViolinControls",
    "ViolinFit",
    "ViolinState",
    "WaveguideFit",
    "WaveguideState",
]
