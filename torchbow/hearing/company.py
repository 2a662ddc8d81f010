"""Whether more than one instrument plays."""

import torch

from torchbow._tensors import windows
from torchbow.hearing.whole import Heard

_LASTING = 8  # frames to either side: longer than a slur's overlap or a broken chord
_WIDEST_STOP = 16  # semitones that one hand can span on two strings
_OFTEN, _MOSTLY = 0.1, 0.6


def seems_an_ensemble(heard: Heard) -> bool:
    """If pitches often last together as one bow cannot hold them, or if there are nearly always two."""
    held = windows(heard.sounding.cpu().T, _LASTING).amin(-1).T > 0
    held = held[held.any(-1)]
    if not len(held):
        return False
    voices, keys = held.sum(-1), torch.arange(held.shape[-1])
    width = keys.where(held, 0).amax(-1) - keys.where(held, len(keys)).amin(-1)
    beyond_a_bow = (voices > 2) | (width > _WIDEST_STOP)
    return bool(beyond_a_bow.float().mean() > _OFTEN or (voices > 1).float().mean() > _MOSTLY)
