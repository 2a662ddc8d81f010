"""From a recording to the controls of any instrument, yours too."""

import copy
import math

import torch
from torch.distributions.constraints import interval

from torchbow._internal.checks import Samples, as_recording
from torchbow._internal.random import OwnGenerator
from torchbow._internal.tensors import Progress, interpolate
from torchbow.features.frames import evenly_timed
from torchbow.features.loudness import loudness_of
from torchbow.features.resampling import resample
from torchbow.fitting.descent import Loss, fit
from torchbow.pitch.one_voice import track_pitch
from torchbow.synth.synthesiser import Synthesiser, SynthesiserFit

_LEVEL_RATE_DB = 0.3


def fit_synthesiser(
    audio: Samples,
    sample_rate: int,
    instrument: Synthesiser,
    *,
    loss: Loss = "both",
    steps: int = 100,
    learning_rate: float = 0.05,
    progress: Progress | None = None,
) -> SynthesiserFit:
    """Track the pitch of one voice, and fit its level, the controls in ``ranges`` and the instrument's parameters.

    Args:
        audio: A phrase, ``(samples,)``. It is fitted whole, so memory grows with its length.
        sample_rate: Sample rate in Hz.
        instrument: It is not changed: the fit holds a copy.
        loss: As in :func:`fit`.
        steps: Steps of Adam.
        learning_rate: About how far a value moves in one step.
        progress: Told the fraction that is done.

    Returns:
        The controls, a value a frame, with the fitted instrument.
    """
    audio = as_recording(audio).detach().float()
    instrument = copy.deepcopy(instrument).to(audio.device)
    rate, hop = instrument.sample_rate, instrument.hop_samples
    target = resample(audio - audio.mean(), sample_rate, rate)
    times = evenly_timed(0, math.ceil(len(target) / hop) + 1, hop, rate, audio.device)
    track = track_pitch(target, rate)
    f0_hz = interpolate(times, track.times, track.f0_hz)
    loudness = loudness_of(target, rate, hop / rate)
    start = {"level_db": loudness[torch.arange(len(times)).clamp(max=len(loudness) - 1)]}
    start |= {name: torch.full_like(f0_hz, sum(ends) / 2) for name, ends in instrument.ranges.items()}
    rates = dict.fromkeys(start, learning_rate) | {"level_db": _LEVEL_RATE_DB}
    rates |= {"instrument": learning_rate} if any(x.requires_grad for x in instrument.parameters()) else {}

    class Playing(torch.nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.instrument = instrument

        def forward(self, level_db: torch.Tensor, **controls: torch.Tensor) -> torch.Tensor:
            with OwnGenerator():
                return instrument(f0_hz, level_db, **controls)[hop:][: len(target)]  # a frame ends its hop

    limits = {name: interval(*ends) for name, ends in instrument.ranges.items()}
    found = fit(
        Playing(),
        target,
        start,
        sample_rate=rate,
        loss=loss,
        steps=steps,
        learning_rate=rates,
        constraints=limits,
        progress=progress,
    )
    return SynthesiserFit(
        {"f0_hz": f0_hz, **found.controls}, instrument.frame_rate, sample_rate, len(audio), instrument
    )
