"""The bank of harmonic oscillators."""

from torchbow.ops.oscillator.functions import Oscillation, oscillation_with_phases, oscillator_bank

__all__ = ["Oscillation", "oscillation_with_phases", "oscillator_bank"]
