"""What each frame says for and against the states of a chord.

A chord has an attack, which lasts one frame; a sustain; some other sound; and silence. The evidence is in log weights.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchbow._tensors import local_maxima
from torchbow.hearing.network import PITCHES
from torchbow.hearing.whole import Heard

FRAME_WEIGHT = 0.4  # neighbouring frames say much the same
ONSET_WEIGHT = 0.75  # of the chord's own keys, and again of any onset
OTHER_SOUND = FRAME_WEIGHT * math.log(0.12)
HARMONY_WEIGHT, NO_HARMONY = 0.25, 0.15  # of the other parts' keys in a frame, and their probability if they are absent
UNHEARD = 0.01  # the probability of a written pitch that the ear misses

_OCTAVE = 0.3  # the share of its probability that a pitch lends to its octaves
_LOUDEST = 5
_SUMMIT_FRAMES, _LEAST_ONSET = 3, -6.0
_SHARED_KEY, _SHARED_START = 0.4, 0.1  # the most that a key counts for while the accompaniment holds it, or strikes it


class Evidence(NamedTuple):
    """Arrays with a row for each frame.

    Attributes:
        sounding: The probability of each key.
        unexplained: The same without its octaves' help, and without what the accompanist is known to play.
        starting: The probability that it begins; much less off its summit, or two notes could share one onset.
        onset: The logit of any onset, likewise.
        loudest: The likeliest keys, from the likeliest down.
        chances: Their probabilities.
    """

    sounding: ndarray
    unexplained: ndarray
    starting: ndarray
    onset: ndarray
    loudest: ndarray
    chances: ndarray

    @classmethod
    def of_silence(cls) -> "Evidence":
        never = np.full(PITCHES, -20.0, np.float32)
        return LiveEvidence().of(never, never, -20.0, [], [])


def _at_summits(logits: Tensor) -> Tensor:
    return logits.where(local_maxima(logits.T, _SUMMIT_FRAMES).T, logits.clamp(max=-1) - 1)


def evidence_of(heard: Heard) -> Evidence:
    pitch = heard.sounding.sigmoid()
    chances, loudest = pitch.topk(_LOUDEST)
    octaves = torch.nn.functional.pad(pitch, (12, 12))
    lenient = pitch.maximum(_OCTAVE * octaves[:, 24:].maximum(octaves[:, :-24]))
    starting = _at_summits(heard.starting).sigmoid()
    onset = _at_summits(heard.onset[:, None])[:, 0].clamp(min=_LEAST_ONSET)
    return Evidence(*(x.cpu().contiguous().numpy() for x in (lenient, pitch, starting, onset, loudest, chances)))


class LiveEvidence:
    """The same a frame at a time. An onset counts fully while it still rises."""

    def __init__(self) -> None:
        self._past: deque[ndarray] = deque([np.full(PITCHES + 1, -np.inf, np.float32)], maxlen=_SUMMIT_FRAMES)

    def of(self, sounding: ndarray, starting: ndarray, onset: float, held: list[int], struck: list[int]) -> Evidence:
        """From one frame's logits. ``held`` and ``struck`` are the keys that the accompaniment is known to play."""
        begins = np.append(starting, np.float32(onset))
        rising = np.where(begins >= np.maximum.reduce(self._past), begins, np.minimum(begins, -1) - 1)
        self._past.append(begins)
        pitch, start = _sigmoid(sounding), _sigmoid(rising[:-1])
        held, struck = ([key for key in keys if 0 <= key < PITCHES] for keys in (held, struck))
        unexplained = pitch.copy()
        unexplained[held] = 0
        pitch[held] = np.minimum(pitch[held], _SHARED_KEY)
        start[struck] = np.minimum(start[struck], _SHARED_START)
        loudest = (-unexplained).argsort()[:_LOUDEST]
        lenient = pitch.copy()
        lenient[12:] = np.maximum(lenient[12:], _OCTAVE * unexplained[:-12])
        lenient[:-12] = np.maximum(lenient[:-12], _OCTAVE * unexplained[12:])
        any_onset = rising[-1:].clip(_LEAST_ONSET, 0 if struck else np.inf)
        return Evidence(
            lenient[None], unexplained[None], start[None], any_onset, loudest[None], unexplained[loudest][None]
        )


def _sigmoid(logits: ndarray) -> ndarray:
    return 1 / (1 + np.exp(-logits.clip(min=-80)))
