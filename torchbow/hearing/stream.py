"""The shipped ear on sound as it arrives."""

import cmath
import math
from typing import Any

import torch
from torch import Tensor

from torchbow._checks import Samples, as_audio
from torchbow.features.conditioning import LEVEL
from torchbow.features.resampling import ANALYSIS_RATE
from torchbow.hearing.ear import QUIETEST, shipped_net
from torchbow.hearing.network import (
    AHEAD_SAMPLES,
    CAUSAL_DILATIONS,
    LONG_WINDOW,
    PITCHES,
    STEP_SAMPLES,
    STEPS_AHEAD,
    STEPS_BEHIND,
    Logits,
    Spectra,
)
from torchbow.hearing.whole import tuning_phasor

_PEAK_OVER_LEVEL = 1.4  # how far the loudest 20 ms usually lie over a recording's loud level
_TUNING_STEPS, _TUNING_MEMORY = 7, 0.995  # steps between two looks at the tuning, and what is kept of the earlier ones
_RETUNING, _FURTHEST_TUNING = 0.06, 0.65  # semitones
_FORGETTING = 10 ** (-0.004 / 20)  # of that peak in each step: 1 dB in 5 s


class EarStream:
    """Push audio at 16 kHz in blocks of any size, and get the :class:`Logits` of the frames that it completes.

    Frame ``k`` lies at ``k`` hundredths of a second, and is returned at most ``delay`` seconds after that.

    Args:
        quick: Answer within 40 ms. Otherwise it takes 160 ms, and the answers are those of :class:`Ear`.
        tuning: The player's distance from A = 440 Hz, in semitones. With None, it is estimated as the sound arrives.
        level: The RMS amplitude of loud playing. By default it follows the loudest sound so far.
    """

    def __init__(self, *, quick: bool = True, tuning: float | None = 0.0, level: float | None = None) -> None:
        net = shipped_net()
        self._spectra = Spectra(tuning or 0.0)
        self._trunk = net.trunk
        self._answer = net.quick if quick else net.settled
        self._blocks: list[Any] = list(net.trunk.blocks)[: len(CAUSAL_DILATIONS) if quick else None]
        self._level, self._peak, self._steps = level, 0.0, 0
        self.tuning, self._phasor = tuning or 0.0, 0j if tuning is None else None
        self.delay = (AHEAD_SAMPLES + (0 if quick else STEPS_AHEAD * STEP_SAMPLES)) / ANALYSIS_RATE
        self._pasts = [torch.zeros(1, 0, PITCHES, net.trunk.embed.out_features) for _ in self._blocks]
        steps_behind = 2 * sum(CAUSAL_DILATIONS) if quick else STEPS_BEHIND
        self._samples = torch.zeros(steps_behind * STEP_SAMPLES + LONG_WINDOW - AHEAD_SAMPLES)
        self._nothing = Logits(torch.zeros(0, PITCHES), torch.zeros(0, PITCHES), torch.zeros(0))

    @torch.no_grad()
    def push(self, samples: Samples) -> Logits:
        block = as_audio(samples).float().cpu()
        if block.ndim != 1 or not block.isfinite().all():
            raise ValueError(f"need finite mono samples (samples,), not {tuple(block.shape)}; average the channels")
        self._samples = torch.cat([self._samples, block])
        steps = (len(self._samples) - LONG_WINDOW) // STEP_SAMPLES + 1
        if steps < 1:
            return self._nothing
        windows = self._samples.unfold(0, LONG_WINDOW, STEP_SAMPLES)
        self._samples = self._samples[steps * STEP_SAMPLES :]
        features = self._trunk.embedded(self._tuned_spectra(windows).transpose(0, 1))
        for k, layer in enumerate(self._blocks):
            features = torch.cat([self._pasts[k], features], 1)
            self._pasts[k] = features[:, -2 * layer.dilation :]
            if features.shape[1] <= 2 * layer.dilation:
                return self._nothing
            features = layer(features)
        return Logits(*(logits[0] for logits in self._answer(features)))

    def frames_after(self, samples: int) -> int:
        """How many frames have been returned once so many samples are in."""
        return 2 * max((samples - round(self.delay * ANALYSIS_RATE)) // STEP_SAMPLES + 1, 0)

    def _tuned_spectra(self, windows: Tensor) -> Tensor:
        """The tuning is looked at on the same steps, however the sound is cut into blocks."""
        levelled = windows * self._gains(windows)
        if self._phasor is None:
            return self._spectra(levelled)
        parts, first = [], 0
        for look in range(-self._steps % _TUNING_STEPS, len(windows), _TUNING_STEPS):
            before = self._spectra
            self._retune(self._phasor, windows[look, None])
            if self._spectra is not before and look > first:
                parts.append(before(levelled[first:look]))
                first = look
        self._steps += len(windows)
        return torch.cat([*parts, self._spectra(levelled[first:])])

    def _retune(self, phasor: complex, window: Tensor) -> None:
        """The tuning may pass a quarter tone a little, so that a player near it does not flip between two keys."""
        self._phasor = _TUNING_MEMORY * phasor + complex(tuning_phasor(window))
        change = (cmath.phase(self._phasor) / math.tau - self.tuning + 0.5) % 1 - 0.5
        if abs(change) > _RETUNING and self._phasor:
            self.tuning += change - (round(self.tuning + change) if abs(self.tuning + change) > _FURTHEST_TUNING else 0)
            self._spectra = Spectra(self.tuning)

    def _gains(self, windows: Tensor) -> Tensor | float:
        if self._level:
            return LEVEL / self._level
        peaks = []
        for amplitude in windows[:, -STEP_SAMPLES:].std(-1).tolist():
            self._peak = max(self._peak * _FORGETTING, amplitude, QUIETEST)
            peaks.append([self._peak])
        return LEVEL * _PEAK_OVER_LEVEL / torch.tensor(peaks)
