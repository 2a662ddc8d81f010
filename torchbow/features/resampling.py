"""Sample-rate conversion in bounded memory."""

from collections.abc import Iterable, Iterator
from fractions import Fraction

import torch
from torch import Tensor

from torchbow._internal.dependencies import torchaudio
from torchbow._internal.precision import full_precision

ANALYSIS_RATE = 16000
"""Pitch, onsets and notes are all found at this rate, in frames ``ANALYSIS_HOP`` seconds apart."""
ANALYSIS_HOP = 0.01
HOP_SAMPLES = round(ANALYSIS_HOP * ANALYSIS_RATE)

_ZERO_CROSSINGS = 24
_ROLL_OFF = 0.96  # of the lower Nyquist frequency
_LARGEST_TERM = 2000


def resample_blocks(blocks: Iterable[Tensor], old_rate: int, new_rate: int) -> Iterator[Tensor]:
    """Resample consecutive blocks ``(..., samples)`` as if they were one signal."""
    if old_rate == new_rate:
        yield from blocks
        return
    # The filter table grows with the product of the two terms, so odd rates get a near fraction.
    old, new = Fraction(old_rate, new_rate).limit_denominator(_LARGEST_TERM).as_integer_ratio()
    margin = 2 * _ZERO_CROSSINGS // min(old, new) + 1  # in periods of `old` samples

    convert = torchaudio().transforms.Resample(old, new, lowpass_filter_width=_ZERO_CROSSINGS, rolloff=_ROLL_OFF)
    held, sent = None, 0
    for block in blocks:
        convert = convert.to(block.device, block.dtype)
        if held is not None and (ready := held.shape[-1] // old - margin) > margin:
            yield convert(held)[..., sent * new : ready * new]
            held, sent = held[..., (ready - margin) * old :], margin
        held = block if held is None else torch.cat([held, block], -1)
    if held is not None:
        yield convert(held)[..., sent * new :] if held.shape[-1] else held


@full_precision
def resample(audio: Tensor, old_rate: int, new_rate: int) -> Tensor:
    """Audio ``(..., samples)`` at another rate."""
    if old_rate == new_rate:
        return audio
    return torch.cat(list(resample_blocks(audio.split(1 << 20, -1), old_rate, new_rate)), -1)
