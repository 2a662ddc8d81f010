"""The bank of harmonic oscillators."""

from torchbow.ops.oscillator.functions import Oscillation, fundamental_phases, oscillator_bank

__all__ = ["Oscillation", "fundamental_phases", "oscillator_bank"]
