"""The ear's network for a stream, where it gets a step or two at a time.

A step is a hundred small operations, and torch's bookkeeping for them would take half of the step's 20 ms. So these
classes hold the weights of :mod:`network`'s modules as NumPy arrays, laid out once, and remember the past steps.
"""

from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor, nn

from torchbow.features.frames import averaging_taps, bin_hz
from torchbow.features.keywise import SPEAKERS, KeywiseNet
from torchbow.features.resampling import ANALYSIS_RATE
from torchbow.hearing.network import (
    COMPRESSION,
    FLOOR,
    LONG_WINDOW,
    PITCHES,
    RARE,
    SHORT_SIZE,
    SHORT_WINDOW,
    SHORT_WINDOWS,
    OutputHead,
    centres_hz,
    unit_window,
)


def _array(values: Tensor) -> ndarray:
    return np.ascontiguousarray(values.detach().float().cpu().numpy())


def _relu(x: ndarray) -> ndarray:
    return np.maximum(x, 0, out=x)


class _Linear:
    def __init__(self, layer: nn.Linear) -> None:
        self._weight = _array(layer.weight.T)
        self._bias = None if layer.bias is None else _array(layer.bias)

    def __call__(self, x: ndarray) -> ndarray:
        product = x @ self._weight
        return product if self._bias is None else product + self._bias


class _Bank:
    """A window, and the filters over its spectrum. Each filter has a few taps, and only those are kept."""

    def __init__(self, length: int, size: int, centres: Tensor) -> None:
        self._window = _array(unit_window(length))
        self._size = size
        bins, weights = (x.T.cpu().numpy() for x in averaging_taps(bin_hz(size, ANALYSIS_RATE).float(), centres))
        kept = weights > 0
        kept[:, 0] |= ~kept.any(1)  # a filter beyond the Nyquist frequency keeps one tap of zero
        self._bins = bins[kept]
        self._weights = weights[kept] / FLOOR
        counts = kept.sum(1)
        self._firsts = counts.cumsum() - counts

    def __call__(self, frames: ndarray) -> ndarray:
        magnitudes = np.abs(np.fft.rfft(frames * self._window, self._size)).astype(np.float32, copy=False)
        return np.add.reduceat(magnitudes.take(self._bins, -1) * self._weights, self._firsts, -1)


class StepSpectra:
    """As :class:`Spectra`, from the long windows ``(steps, samples)``."""

    def __init__(self, tuning: float) -> None:
        centres = centres_hz(tuning)
        self._long = _Bank(LONG_WINDOW, LONG_WINDOW, centres)
        self._short = _Bank(SHORT_WINDOW, SHORT_SIZE, centres)

    def __call__(self, windows: ndarray) -> ndarray:
        fine = self._long(windows[:, None])
        sharp = self._short(np.concatenate([windows[:, None, span] for span in SHORT_WINDOWS], 1))
        return (np.log1p(np.concatenate([fine, sharp], 1)) / COMPRESSION).swapaxes(1, 2)


class _StepBlock:
    """One block, which answers for as many steps as it has all three taps of."""

    def __init__(self, block: Any) -> None:
        self._dilation, self._causal = block.dilation, block.causal
        self._over_time = _Linear(block.over_time)
        self._out = _Linear(block.out)
        self._over_keys = _Linear(block.over_keys) if block.listens else None
        self._by_interval = _array(block.between_keys()) if block.listens else np.zeros(0)
        self._past = np.zeros((0, PITCHES, block.out.in_features), np.float32)

    def __call__(self, x: ndarray) -> ndarray:
        x = np.concatenate([self._past, x])
        self._past = x[-2 * self._dilation :]
        steps = max(len(x) - 2 * self._dilation, 0)
        taps = [x[k * self._dilation :][:steps] for k in range(3)]
        hidden = self._over_time(np.concatenate(taps, -1))
        present = taps[2 if self._causal else 1]
        if self._over_keys is not None:
            spoken = np.ascontiguousarray(present[..., : 2 * SPEAKERS].transpose(2, 0, 1))
            spoken[:SPEAKERS] = _relu(spoken[:SPEAKERS]) @ self._by_interval
            spoken[SPEAKERS:] = spoken[SPEAKERS:].max(-1, keepdims=True)
            hidden += self._over_keys(spoken.transpose(1, 2, 0).copy())
        return present + self._out(_relu(hidden))


class StepNet:
    """Spectra ``(steps, bins, 3)`` to the logits of the frames that they complete, by the first ``blocks``."""

    def __init__(self, trunk: KeywiseNet, blocks: int, answer: OutputHead) -> None:
        self._partials = trunk.partials.cpu().numpy() + 1
        self._embed = _Linear(trunk.embed)
        self._register = _array(trunk.register_offsets())
        self._blocks = [_StepBlock(block) for block in list(trunk.blocks)[:blocks]]
        self._per_pitch = _Linear(answer.per_pitch)
        self._any_pitch = [_Linear(layer) for layer in answer.any_pitch if isinstance(layer, nn.Linear)]

    def __call__(self, spectra: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        steps, bins, channels = spectra.shape
        bordered = np.zeros((steps, bins + 2, channels), np.float32)  # zeros stand in beyond the ends
        bordered[:, 1:-1] = spectra
        picked = bordered.take(self._partials, 1, mode="clip").reshape(steps, PITCHES, -1)
        features = _relu(self._embed(picked) + self._register)
        for block in self._blocks:
            features = block(features)
        return self._answer(features)

    def _answer(self, features: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        logits = self._per_pitch(features).swapaxes(1, 2)
        sounding, starting = logits[:, :2], logits[:, 2:]
        likeliest = starting.max(-1)
        hidden, out = self._any_pitch
        onset = likeliest + out(_relu(hidden(np.concatenate([features.max(1), likeliest / -RARE], -1))))
        return sounding.reshape(-1, PITCHES), starting.reshape(-1, PITCHES), onset.ravel()
