"""The shipped ear, run over a whole recording."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.tensors import Progress, spans, with_progress
from torchbow.features.resampling import HOP_SAMPLES
from torchbow.hearing.ear import padded, shipped_net
from torchbow.hearing.network import BEFORE_SAMPLES, LOWEST_PITCH, PITCHES, EarNet, Logits, Spectra, after_samples
from torchbow.hearing.tuning import estimate_tuning

_CHUNK_STEPS = 400


class PitchActivations(NamedTuple):
    """The ear's logits for one recording, and its tuning in semitones from A = 440 Hz."""

    sounding: Tensor
    starting: Tensor
    onset: Tensor
    tuning: float


def keys_of(pitches: Tensor) -> Tensor:
    """Columns of the logits. A pitch beyond their range stands for the nearest octave within it."""
    keys = pitches - LOWEST_PITCH
    return torch.where(keys < 0, keys % 12, torch.where(keys >= PITCHES, PITCHES - 12 + (keys - PITCHES) % 12, keys))


def run_ear(audio: Tensor, progress: Progress | None = None, *, quick: bool = False) -> PitchActivations:
    """For conditioned audio ``(samples,)``. The ``quick`` logits do not look ahead, and cost less."""
    return _run(audio, lambda net, spectra: [net.causal_logits(spectra) if quick else net(spectra)], progress)[0]


def run_ear_both_ways(audio: Tensor) -> list[PitchActivations]:
    """The quick activations and the settled ones, for the cost of the latter."""
    return _run(audio, EarNet.both_logits, None)


@functools.cache
def _net_on(device: torch.device) -> EarNet:
    with torch.inference_mode(False):
        return shipped_net().to(device, torch.float32)


@torch.no_grad()
def _run(
    audio: Tensor, heads: Callable[[EarNet, Tensor], Sequence[Logits]], progress: Progress | None
) -> list[PitchActivations]:
    tuning, frames = estimate_tuning(audio), len(audio) // HOP_SAMPLES + 1
    spectra = Spectra(tuning).to(audio.device)
    net = _net_on(audio.device)
    audio = padded(audio)
    results: list[PitchActivations] = []
    for steps in with_progress(spans((frames + 1) // 2, _CHUNK_STEPS), progress):
        span = slice(2 * steps.start, min(2 * steps.stop, frames))
        count, start = span.stop - span.start, span.start * HOP_SAMPLES
        chunk = audio[None, start : start + BEFORE_SAMPLES + after_samples(count)]
        outputs = heads(net, spectra(chunk))
        results = results or [_empty(audio, frames, tuning) for _ in outputs]
        for result, logits in zip(results, outputs):
            for whole, part in zip(result[:3], logits):
                whole[span] = part[0, :count]
    return results


def _empty(like: Tensor, frames: int, tuning: float) -> PitchActivations:
    return PitchActivations(
        like.new_empty(frames, PITCHES), like.new_empty(frames, PITCHES), like.new_empty(frames), tuning
    )
