"""The shipped ear, run over a whole recording."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._tensors import Progress, reporting, spans
from torchbow.features.resampling import HOP_SAMPLES
from torchbow.hearing.ear import padded, shipped_net
from torchbow.hearing.network import BEFORE_SAMPLES, LOWEST_PITCH, PITCHES, Spectra, after_samples
from torchbow.hearing.tuning import estimate_tuning

_CHUNK_STEPS = 400


class Heard(NamedTuple):
    """The ear's logits for one recording, and its tuning in semitones from A = 440 Hz."""

    sounding: Tensor
    starting: Tensor
    onset: Tensor
    tuning: float


def keys_of(pitches: Tensor) -> Tensor:
    """Columns of the logits. A pitch beyond their range stands for the nearest octave within it."""
    keys = pitches - LOWEST_PITCH
    return torch.where(keys < 0, keys % 12, torch.where(keys >= PITCHES, PITCHES - 12 + (keys - PITCHES) % 12, keys))


@torch.no_grad()
def hear(audio: Tensor, progress: Progress | None = None, *, quick: bool = False) -> Heard:
    """Listen to conditioned audio ``(samples,)``. The ``quick`` answer does not look ahead, and costs less."""
    tuning, frames = estimate_tuning(audio), len(audio) // HOP_SAMPLES + 1
    spectra = Spectra(tuning).to(audio.device)
    net = shipped_net().to(audio.device)
    audio = padded(audio)
    heard = audio.new_empty(frames, PITCHES), audio.new_empty(frames, PITCHES), audio.new_empty(frames)
    for steps in reporting(spans((frames + 1) // 2, _CHUNK_STEPS), progress):
        span = slice(2 * steps.start, min(2 * steps.stop, frames))
        count, start = span.stop - span.start, span.start * HOP_SAMPLES
        chunk = audio[None, start : start + BEFORE_SAMPLES + after_samples(count)]
        logits = net.quick_answer(spectra(chunk)) if quick else net(spectra(chunk))
        for whole, part in zip(heard, logits):
            whole[span] = part[0, :count]
    return Heard(*heard, tuning)
