"""What the adapting GP sees of each key in each frame."""

import torch
from torch import Tensor, nn

from torchbow.music.rolls import KEYS

MEMORY = 64  # frames for which a key's last onset is remembered
_NEAR = (-2, 2), (-7, 7), (-14, 0), (0, 14), (-KEYS, KEYS)  # ranges of intervals whose later onsets are counted
_TOGETHER = 3  # frames within which two onsets belong to one chord
_MOST_ONSETS = 4.0

CONTEXT = 4 + len(_NEAR)
"""Inputs after the network's features."""


def cell_inputs(features: Tensor, latents: Tensor) -> Tensor:
    """The features, the unadapted logits, the key's height, and what has happened since it was struck.

    The last tells when a finger has most likely moved on, which the sound does not while the pedal is down.
    """
    onsets = latents[..., 1].sigmoid().reshape(-1, *latents.shape[-3:-1])
    frames = torch.arange(onsets.shape[1], device=onsets.device).to(onsets.dtype)[:, None]
    marked = nn.functional.pad(torch.where(onsets > 0.5, frames, -MEMORY).mT, (MEMORY, 0), value=-MEMORY)
    struck = nn.functional.max_pool1d(marked, MEMORY + 1, 1).mT.maximum(frames - MEMORY)

    keys = torch.arange(KEYS, device=onsets.device)
    steps = keys[:, None] - keys
    since = (struck + _TOGETHER).minimum(frames).clamp(min=0).long()
    context = [(frames - struck).log1p(), keys.to(onsets.dtype).expand_as(onsets) / KEYS]
    for lowest, highest in _NEAR:
        so_far = (onsets @ ((steps >= lowest) & (steps <= highest)).to(onsets.dtype)).cumsum(1)
        context.append(((so_far - so_far.gather(1, since)) / _MOST_ONSETS).tanh())
    return torch.cat(
        [features, latents[..., :2], torch.stack(context, -1).reshape(*latents.shape[:-1], CONTEXT - 2)], -1
    )
