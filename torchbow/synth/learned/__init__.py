"""Instruments that are learned from recordings."""

from torchbow.synth.learned import fit as fit  # an instrument finds its kind of fit in the registry
