"""Losses, and the search for the controls that make a sound."""

from torchbow.fitting.descent import FitResult, fit
from torchbow.fitting.learning import learn_instrument
from torchbow.fitting.losses import AudioLoss, MFCCLoss, SpectralLoss, TimbreLoss, WeightedLoss
from torchbow.fitting.transport import TransportLoss
from torchbow.fitting.violin import fit_compact, fit_violin
from torchbow.fitting.waveguide import fit_waveguide, waveguide_posterior

__all__ = [
    "AudioLoss",
    "FitResult",
    "MFCCLoss",
    "SpectralLoss",
    "TimbreLoss",
    "TransportLoss",
    "WeightedLoss",
    "fit",
    "fit_compact",
    "fit_violin",
    "fit_waveguide",
    "learn_instrument",
    "waveguide_posterior",
]
