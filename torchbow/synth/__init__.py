"""Differentiable instruments."""

from torchbow.synth.attack_noise import AttackPosterior
from torchbow.synth.body import Body, Modes
from torchbow.synth.violin import Violin, ViolinControls, ViolinState
from torchbow.synth.violin_fit import ViolinFit

__all__ = ["AttackPosterior", "Body", "Modes", "Violin", "ViolinControls", "ViolinFit", "ViolinState"]
