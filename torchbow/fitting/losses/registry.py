"""The losses by name."""

from torchbow.fitting.losses.spectral import AudioLoss, MFCCLoss, SpectralLoss, TimbreLoss, WeightedLoss
from torchbow.fitting.losses.transport import TransportLoss

_LOSSES = {"spectral": SpectralLoss, "mfcc": MFCCLoss, "timbre": TimbreLoss, "transport": TransportLoss}
_MFCC_WEIGHT = 3.0  # brings it to the size of the spectral loss


def get_loss(name: str, sample_rate: int) -> AudioLoss:
    """One of the losses, or ``"both"`` of the first two at like sizes."""
    if name == "both":
        return WeightedLoss([(1.0, SpectralLoss(sample_rate)), (_MFCC_WEIGHT, MFCCLoss(sample_rate))])
    if name not in _LOSSES:
        raise ValueError(f"no loss {name!r}: choose from both, {', '.join(_LOSSES)}")
    return _LOSSES[name](sample_rate)
