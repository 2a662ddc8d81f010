"""The shipped ear on sound as it arrives."""

import math

import numpy as np
import torch
from numpy import ndarray

from torchbow._internal.checks import Samples, as_audio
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
)
from torchbow.hearing.streaming_net import StepNet, StepSpectra
from torchbow.hearing.tuning import peak_phasors, semitones_of

_PEAK_OVER_LEVEL = 1.4  # how far the loudest 20 ms usually lie over a recording's loud level
_TUNING_STEPS, _TUNING_MEMORY = 7, 0.995  # steps between two looks at the tuning, and what is kept of the earlier ones
_SIGNIFICANT = 2.3  # Rayleigh's test: the peaks' sum over what it would be if they were noise
_RETUNING, _FURTHEST_TUNING = 0.06, 0.65  # semitones
_FORGETTING = 10 ** (-0.004 / 20)  # of that peak in each step: 1 dB in 5 s
_MOST_STEPS = 16  # at a time, whose features stay in the processor's cache


class EarStream:
    """Push audio at 16 kHz in blocks of any size, and get the :class:`Logits` of the frames that it completes.

    Frame ``k`` lies at ``k`` hundredths of a second, and is returned at most ``delay`` seconds after that.

    Args:
        quick: Answer within 40 ms. Otherwise it takes 160 ms, and the answers are those of :class:`Ear`.
        tuning: The player's distance from A = 440 Hz, in semitones. With None, it is estimated as the sound arrives.
        level: The RMS amplitude of loud playing. By default it follows the loudest sound so far.

    Attributes:
        tuning: The present one, within 0.65 semitones of zero.
        wraps: For each time that the estimate has passed that bound, the frame from which the same sound is heard
            on other keys, and by how many keys higher.

    Example:
        >>> from torchbow import hearing, io
        >>> audio, _, _ = io.load_example(sample_rate=16000)
        >>> stream = hearing.EarStream()
        >>> [len(stream.push(block).onset) for block in audio[:4800].split(1600)]
        [8, 10, 10]
    """

    def __init__(self, *, quick: bool = True, tuning: float | None = 0.0, level: float | None = None) -> None:
        net = shipped_net()
        self.tuning = tuning or 0.0
        self.wraps: dict[int, int] = {}
        self.delay = (AHEAD_SAMPLES + (0 if quick else STEPS_AHEAD * STEP_SAMPLES)) / ANALYSIS_RATE
        blocks = len(CAUSAL_DILATIONS) if quick else len(net.trunk.blocks)
        self._net = StepNet(net.trunk, blocks, net.quick if quick else net.settled)
        self._spectra = StepSpectra(self.tuning)
        self._level = level
        self._peak = 0.0
        self._steps = 0
        self._listens_for_tuning = tuning is None
        self._phasor, self._scatter = 0j, 0.0
        steps_behind = 2 * sum(CAUSAL_DILATIONS) if quick else STEPS_BEHIND
        self._steps_unanswered = steps_behind + (0 if quick else STEPS_AHEAD)
        self._samples = np.zeros(steps_behind * STEP_SAMPLES + LONG_WINDOW - AHEAD_SAMPLES, np.float32)

    def push(self, samples: Samples) -> Logits:
        """Take in the next block.

        Args:
            samples: Mono audio at 16 kHz, ``(samples,)``.

        Returns:
            The logits of the frames that it completes, which may be none.
        """
        block = as_audio(samples).float().numpy(force=True)
        if block.ndim != 1 or not np.isfinite(block).all():
            raise ValueError(f"need finite mono samples (samples,), not {block.shape}; average the channels")
        self._samples = np.concatenate([self._samples, block])
        starts = range(0, len(self._samples) - LONG_WINDOW + 1, STEP_SAMPLES)
        if not starts:
            return Logits(torch.zeros(0, PITCHES), torch.zeros(0, PITCHES), torch.zeros(0))
        batches = (starts[first : first + _MOST_STEPS] for first in range(0, len(starts), _MOST_STEPS))
        answers = [self._net(self._tuned_spectra(self._windows(batch))) for batch in batches]
        self._samples = self._samples[len(starts) * STEP_SAMPLES :]
        return Logits(*(torch.from_numpy(np.concatenate(parts)) for parts in zip(*answers)))

    def frames_after(self, samples: int) -> int:
        """How many frames have been returned once so many samples are in."""
        return 2 * max((samples - round(self.delay * ANALYSIS_RATE)) // STEP_SAMPLES + 1, 0)

    def _windows(self, starts: range) -> ndarray:
        return np.array([self._samples[start : start + LONG_WINDOW] for start in starts])

    def _tuned_spectra(self, windows: ndarray) -> ndarray:
        """The tuning is looked at on the same steps, however the sound is cut into blocks."""
        levelled = windows * self._gains(windows)
        spectra = self._spectra(levelled)
        looks = range(-self._steps % _TUNING_STEPS, len(windows), _TUNING_STEPS) if self._listens_for_tuning else ()
        for look in looks:
            if self._retune(peak_phasors(windows[look, None]), self._steps + look):
                spectra[look:] = self._spectra(levelled[look:])
        self._steps += len(windows)
        return spectra

    def _retune(self, phasors: ndarray, step: int) -> bool:
        """Take in one look at the tuning, and say whether the bins have moved.

        Until the peaks agree on one, it is 440 Hz. It may pass a quarter tone a little, so that a player near that
        does not flip between two keys.
        """
        self._phasor = _TUNING_MEMORY * self._phasor + complex(phasors.sum())
        self._scatter = _TUNING_MEMORY**2 * self._scatter + float(np.square(np.abs(phasors)).sum())
        estimate = semitones_of(self._phasor) if abs(self._phasor) > _SIGNIFICANT * math.sqrt(self._scatter) else 0.0
        change = (estimate - self.tuning + 0.5) % 1 - 0.5
        if abs(change) <= _RETUNING:
            return False
        self.tuning += change
        if abs(self.tuning) > _FURTHEST_TUNING:
            self.wraps[2 * max(step - self._steps_unanswered, 0)] = round(self.tuning)
            self.tuning -= round(self.tuning)
        self._spectra = StepSpectra(self.tuning)
        return True

    def _gains(self, windows: ndarray) -> ndarray | float:
        if self._level:
            return LEVEL / self._level
        peaks = []
        for newest in windows[:, -STEP_SAMPLES:]:
            centred = newest - newest.sum() / STEP_SAMPLES
            amplitude = math.sqrt(centred @ centred / (STEP_SAMPLES - 1))
            self._peak = max(self._peak * _FORGETTING, amplitude, QUIETEST)
            peaks.append([self._peak])
        return LEVEL * _PEAK_OVER_LEVEL / np.array(peaks, np.float32)
