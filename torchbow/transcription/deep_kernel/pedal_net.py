"""How notes end: the keys' releases, the dampers and the sustain pedal."""

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, pad

from torchbow.features.keywise import KeywiseBlock, largest
from torchbow.music.rolls import KEYS, EndRolls

_BEFORE, _PEDAL_DILATIONS, _AFTER = 1, (1, 2, 5), 2
PEDAL_REACH = _BEFORE + sum(_PEDAL_DILATIONS) + _AFTER
"""Frames to either side at which it reads the features."""

_BANDS = 16  # half an octave each
_PEDAL_WEIGHT = 0.04  # of a frame's loss for the pedal, against that of all its keys


class PedalNet(nn.Module):
    """From the features of the keys to the logits of :class:`EndRolls`.

    The keys are pooled for the pedal, beside the spectrum's floor, where the open strings ring. Each key then learns
    what the pedal does.

    Args:
        inputs: Features a key.
        width: Its own features a key. The pedal has twice as many.
    """

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.narrow = nn.Linear(inputs, width)
        self.before, self.after = (KeywiseBlock(KEYS, width, step, True, True, False) for step in (_BEFORE, _AFTER))
        self.pooled = nn.Linear(2 * width + 2 * _BANDS, 2 * width)
        self.over_time = nn.ModuleList(nn.Linear(6 * width, 2 * width) for _ in _PEDAL_DILATIONS)
        self.to_keys = nn.Linear(2 * width, width)
        self.key_ends, self.pedal = nn.Linear(width, 2), nn.Linear(2 * width, 2)
        self.key_ends.bias.data.fill_(-2)

    def forward(self, levels: Tensor, features: Tensor) -> EndRolls:
        """``levels`` are compressed spectra ``(batch, frames, bins, 2)``."""
        keys = self.before(self.narrow(features))
        bands = levels[..., 0].unflatten(-1, (_BANDS, -1)).to(keys.dtype)
        whole = self.pooled(torch.cat([keys.relu().mean(2), largest(keys, 2), bands.amin(-1), bands.mean(-1)], -1))
        for layer, step in zip(self.over_time, _PEDAL_DILATIONS):
            padded = pad(whole.relu(), (0, 0, step, step))
            whole = whole + layer(torch.cat([padded[:, : -2 * step], whole.relu(), padded[:, 2 * step :]], -1))
        keys = self.after(keys + self.to_keys(whole.relu())[:, :, None])
        return EndRolls(*self.key_ends(keys).unbind(-1), *self.pedal(whole.relu()).unbind(-1))


def end_loss(logits: EndRolls, labels: EndRolls) -> Tensor:
    """The mean cross-entropy of each roll, where its label is not NaN."""
    release, damping, pedal, lift = (
        binary_cross_entropy_with_logits(found.float(), true.nan_to_num(), true.isfinite().float())
        for found, true in zip(logits, labels)
    )
    return release + damping + _PEDAL_WEIGHT * (pedal + lift)
