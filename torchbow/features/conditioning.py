"""Recordings made alike for analysis, whatever their rate, level and offset."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, as_recording
from torchbow._internal.devices import to_float64
from torchbow.features.frames import loud_level
from torchbow.features.resampling import ANALYSIS_RATE, resample

LEVEL = 0.1
"""The loud level of conditioned audio."""

_CANCELLED = 0.25  # the share of their power under which channels cancel


def channel_weights(blocks: Iterable[Tensor]) -> Tensor:
    """Weights that average the channels of blocks ``(channels, samples)``, inverting any that would cancel the rest."""
    centred = (block - block.mean(-1, keepdim=True) for block in map(to_float64, blocks))
    moments = torch.stack([block @ block.T for block in centred]).sum(0)
    signs = torch.where(moments[moments.diag().argmax()] < 0, -1.0, 1.0).double()
    cancels = moments.sum() < _CANCELLED * (signs @ moments @ signs)
    return (signs if cancels else signs.abs()).float() / len(signs)


def conditioned(audio: Samples, sample_rate: int) -> Tensor:
    """One recording in float32 at the analysis rate, without its offset, at ``LEVEL``. Silence stays silent."""
    audio = as_recording(audio).detach().float()
    audio = resample(audio - audio.mean(), sample_rate, ANALYSIS_RATE)
    level = loud_level(audio, ANALYSIS_RATE)
    return audio.mul_(torch.where(level > 1e-7, LEVEL / level, 0))
