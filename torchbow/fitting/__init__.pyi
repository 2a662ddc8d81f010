from .descent import FitResult, fit
from .learning import learn_instrument
from .losses import AudioLoss, MFCCLoss, SpectralLoss, TimbreLoss, WeightedLoss
from .transport import TransportLoss
from .violin import fit_compact, fit_violin
from .waveguide import fit_waveguide, waveguide_posterior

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
