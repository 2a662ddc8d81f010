"""What the adapting GP sees of each key in each frame."""

import torch
from torch import Tensor, nn

from torchbow.music.rolls import KEYS

MEMORY = 64  # frames for which a key's last onset is remembered, and the most that are looked ahead
_NEAR = (-2, 2), (-7, 7), (-14, 0), (0, 14), (-KEYS, KEYS)  # ranges of intervals whose later onsets are counted
_TOGETHER = 3  # frames within which two onsets belong to one chord
_MOST_ONSETS = 4.0
_SOON = 6, 60  # frames ahead over which a key's own sound is averaged
_FEWEST_ONSETS = 1e-3  # in a frame; keeps the root's gradient finite in silence


def context_size(looks_ahead: bool) -> int:
    """Inputs after the network's features."""
    return 4 + len(_NEAR) + looks_ahead * (2 + len(_SOON))


def cell_inputs(features: Tensor, latents: Tensor, looks_ahead: bool) -> Tensor:
    """The features, the unadapted logits, the key's height, and what has happened since it was struck.

    The last tells when a finger has most likely moved on, which the sound does not while the pedal is down.
    One that ``looks_ahead`` also sees how busy the passage is, and how long the key will go on sounding.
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
    if looks_ahead:
        context += _outlook(latents[..., 0].sigmoid().reshape(onsets.shape), onsets)
    columns = torch.stack(context, -1).reshape(*latents.shape[:-1], len(context))
    return torch.cat([features, latents[..., :2], columns], -1)


def _outlook(sounding: Tensor, onsets: Tensor) -> list[Tensor]:
    """From rolls ``(batch, frames, 88)``, further ones of that shape."""
    chords = _mean_over(onsets.amax(-1, keepdim=True), MEMORY - 1, MEMORY - 1)
    notes = _mean_over(onsets.sum(-1, keepdim=True), MEMORY - 1, MEMORY - 1)
    busy = [chords, (notes + _FEWEST_ONSETS).sqrt()]
    return [x.expand_as(onsets) for x in busy] + [_mean_over(sounding, 0, frames - 1) for frames in _SOON]


def _mean_over(roll: Tensor, before: int, after: int) -> Tensor:
    padded = nn.functional.pad(roll.mT, (before, after))
    return nn.functional.avg_pool1d(padded, before + 1 + after, 1).mT
