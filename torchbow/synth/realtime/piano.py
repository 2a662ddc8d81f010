"""The plain piano, played a block at a time."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from torchbow.features.resampling import ANALYSIS_RATE, resample
from torchbow.synth.plain_piano import DAMPING, TIMBRE_VELOCITY, synthetic_key

_GAIN = 0.25  # leaves room for chords
_FADE = 0.4  # seconds after its damper, or before its sample's end, in which a string falls silent
_MOST_STRINGS = 32
_PEDAL_DOWN = 64


@dataclass
class _String:
    pitch: int
    gain: float
    struck: int  # samples on the piano's clock
    damped: float = math.inf
    key_down: bool = True


class LivePiano:
    """One thread may ``play`` while another calls ``render``. Times are seconds on any one clock."""

    def __init__(self, pitches: Iterable[int], sample_rate: int) -> None:
        random, self.sample_rate = np.random.default_rng(0), sample_rate
        self._sounds = {}
        for pitch in sorted(set(pitches)):
            sound = resample(synthetic_key(pitch, TIMBRE_VELOCITY, random), ANALYSIS_RATE, sample_rate).numpy()
            seconds_left = np.arange(len(sound), 0, -1, dtype=np.float32) / sample_rate
            self._sounds[pitch] = sound * np.minimum(seconds_left / _FADE, 1)
        self._waiting: deque[tuple[float, str, int, int]] = deque()
        self._strings: list[_String] = []
        self._pedal, self._rendered = False, 0

    @property
    def silent(self) -> bool:
        return not self._waiting and not self._strings

    def play(self, time: float, kind: str, pitch: int, value: int) -> None:
        """A key goes "on" or "off", or the "pedal" moves. Times may not fall; one that has passed counts as now."""
        self._waiting.append((time, kind, pitch, value))

    def render(self, time: float, samples: int) -> ndarray:
        """The next block, whose first sample sounds at ``time``."""
        while self._waiting and (delay := round((self._waiting[0][0] - time) * self.sample_rate)) < samples:
            self._move(self._rendered + max(delay, 0), *self._waiting.popleft()[1:])
        block, first = np.zeros(samples, np.float32), self._rendered
        for string in self._strings:
            begins = max(string.struck - first, 0)
            sound = self._sounds[string.pitch][first + begins - string.struck :][: samples - begins]
            gain = string.gain
            if string.damped < first + samples:
                after = (first + begins - string.damped + np.arange(len(sound))).clip(0) / self.sample_rate
                gain = gain * np.exp(-DAMPING * after)
            block[begins : begins + len(sound)] += gain * sound
        self._rendered += samples
        self._strings = [string for string in self._strings if self._rings(string)][-_MOST_STRINGS:]
        return np.tanh(block)

    def _rings(self, string: _String) -> bool:
        return self._rendered < min(
            string.struck + len(self._sounds[string.pitch]), string.damped + _FADE * self.sample_rate
        )

    def _move(self, sample: int, kind: str, pitch: int, value: int) -> None:
        if kind == "pedal":
            self._pedal = value >= _PEDAL_DOWN
        for string in self._strings:
            own = kind != "pedal" and string.pitch == pitch
            string.key_down &= not own
            if (own and kind == "on") or not (string.key_down or self._pedal):
                string.damped = min(string.damped, sample)
        if kind == "on":
            self._strings.append(_String(pitch, _GAIN * (value / 127) ** 2, sample))
