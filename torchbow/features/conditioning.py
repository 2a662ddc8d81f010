"""Recordings made alike for analysis, whatever their rate, level and offset."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchbow.features.frames import loud_level
from torchbow.features.resampling import ANALYSIS_RATE, resample

LEVEL = 0.1
"""The loud level of conditioned audio."""


def check_recording(audio: Tensor) -> None:
    """Refuse what is not one finite channel of floating-point samples."""
    if audio.ndim != 1 or not len(audio) or not audio.is_floating_point():
        found = f"{audio.dtype} {tuple(audio.shape)}"
        raise ValueError(f"need one recording as floating-point (samples,), not {found}: mix the channels first")
    if not audio.is_meta and not all(bound.isfinite() for bound in torch.aminmax(audio)):
        raise ValueError("the audio has NaN or infinite samples: repair them first")


def channel_weights(blocks: Iterable[Tensor]) -> Tensor:
    """Weights that average the channels of blocks ``(channels, samples)``, inverting any that would cancel the rest."""
    centred = (block.double() - block.double().mean(-1, keepdim=True) for block in blocks)
    moments = torch.stack([block @ block.T for block in centred]).sum(0)
    signs = torch.where(moments[moments.diag().argmax()] < 0, -1.0, 1.0).double()
    cancels = moments.sum() < 0.25 * (signs @ moments @ signs)
    return (signs if cancels else signs.abs()).float() / len(signs)


def conditioned(audio: Tensor, sample_rate: int) -> Tensor:
    """One recording in float32 at the analysis rate, without its offset, at ``LEVEL``. Silence stays silent."""
    check_recording(audio)
    audio = audio.detach().float()
    audio = resample(audio - audio.mean(), sample_rate, ANALYSIS_RATE)
    level = loud_level(audio, ANALYSIS_RATE)
    return audio.mul_(torch.where(level > 1e-7, LEVEL / level, 0))
