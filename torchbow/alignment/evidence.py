"""What the search needs to know of each frame that the ear has heard."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchbow._internal.tensors import local_maxima, spans
from torchbow.hearing.network import PITCHES
from torchbow.hearing.offline import PitchActivations
from torchbow.ops.compiling import kernel, subroutine

_OCTAVE = 0.3  # the share of its probability that a pitch lends to its octaves
_LOUDEST = 5  # keys: more than the other parts usually explain
_SUMMIT_FRAMES = 3  # to either side
_OFF_SUMMIT = -1.0  # the most that a logit counts for beside a higher one, and what it then loses too
_LEAST_ONSET = -6.0  # a logit: a slurred note may begin without any onset
_LEAST_LOGIT = -80.0  # keeps probabilities within float32
_HELD, _STRUCK = 1, 2
_SHARED_KEY, _SHARED_START = 0.4, 0.1  # the most that a key counts for while the accompaniment holds it, or strikes it
_CHUNK = 10_000  # frames at a time; at once, an hour would take a gigabyte more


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
    def empty(cls, frames: int) -> "Evidence":
        return cls(
            sounding=np.empty((frames, PITCHES), np.float32),
            unexplained=np.empty((frames, PITCHES), np.float32),
            starting=np.empty((frames, PITCHES), np.float32),
            onset=np.empty(frames, np.float32),
            loudest=np.empty((frames, _LOUDEST), np.int64),
            chances=np.empty((frames, _LOUDEST), np.float32),
        )

    @classmethod
    def of_silence(cls) -> "Evidence":
        never = np.full(PITCHES, _LEAST_LOGIT, np.float32)
        return LiveEvidence().of(never, never, _LEAST_LOGIT, [], [])


def _at_summits(logits: Tensor) -> Tensor:
    return logits.where(local_maxima(logits.T, _SUMMIT_FRAMES).T, logits.clamp(max=_OFF_SUMMIT) + _OFF_SUMMIT)


def evidence_of(activations: PitchActivations) -> Evidence:
    frames = len(activations.onset)
    whole = Evidence.empty(frames)
    for span in spans(frames, _CHUNK):
        first = max(span.start - _SUMMIT_FRAMES, 0)
        parts = _evidence(
            *(
                logits[first : span.stop + _SUMMIT_FRAMES]
                for logits in (activations.sounding, activations.starting, activations.onset)
            )
        )
        for array, part in zip(whole, parts):
            array[span] = part[span.start - first : span.stop - first].cpu().numpy()
    return whole


def _evidence(sounding: Tensor, starting: Tensor, onset: Tensor) -> tuple[Tensor, ...]:
    pitch = sounding.sigmoid()
    chances, loudest = pitch.topk(_LOUDEST)
    octaves = torch.nn.functional.pad(pitch, (12, 12))
    lenient = pitch.maximum(_OCTAVE * octaves[:, 2 * 12 :].maximum(octaves[:, :PITCHES]))
    any_onset = _at_summits(onset[:, None])[:, 0].clamp(min=_LEAST_ONSET)
    return lenient, pitch, _at_summits(starting).sigmoid(), any_onset, loudest, chances


class LiveEvidence:
    """The same a frame at a time. An onset counts fully while it still rises."""

    def __init__(self) -> None:
        self._past = np.full((_SUMMIT_FRAMES, PITCHES + 1), -np.inf)  # the last column is of any pitch

    def of(self, sounding: ndarray, starting: ndarray, onset: float, held: list[int], struck: list[int]) -> Evidence:
        """From one frame's logits. ``held`` and ``struck`` are the keys that the accompaniment is known to play."""
        played = np.zeros(PITCHES, np.int64)
        for keys, kind in ((held, _HELD), (struck, _STRUCK)):
            for key in keys:
                if 0 <= key < PITCHES:
                    played[key] = kind
        evidence = Evidence.empty(1)
        sounding, starting = np.ascontiguousarray(sounding), np.ascontiguousarray(starting)  # one kernel serves all
        _fill(evidence, sounding, starting, float(onset), played, self._past)
        return evidence


@kernel
def _fill(
    evidence: Evidence, sounding: ndarray, starting: ndarray, onset: float, played: ndarray, past: ndarray
) -> None:
    unexplained = evidence.unexplained[0]
    most_onset = math.inf
    for key in range(PITCHES):
        pitch = _sigmoid(sounding[key])
        start = _sigmoid(_while_rising(starting[key], past[:, key]))
        unexplained[key] = 0.0 if played[key] else pitch
        evidence.sounding[0, key] = min(pitch, _SHARED_KEY) if played[key] else pitch
        evidence.starting[0, key] = min(start, _SHARED_START) if played[key] == _STRUCK else start
        if played[key] == _STRUCK:
            most_onset = 0.0
    evidence.onset[0] = min(max(_while_rising(onset, past[:, PITCHES]), _LEAST_ONSET), most_onset)
    for lower in range(PITCHES - 12):
        for key, octave in ((lower, lower + 12), (lower + 12, lower)):
            evidence.sounding[0, key] = max(evidence.sounding[0, key], _OCTAVE * unexplained[octave])
    _rank(unexplained, evidence.loudest[0], evidence.chances[0])


@subroutine
def _sigmoid(logit: float) -> float:
    return 1 / (1 + math.exp(-max(logit, _LEAST_LOGIT)))


@subroutine
def _while_rising(logit: float, past: ndarray) -> float:
    """The logit, or much less if one of the last few was higher. It takes its place among them."""
    rising = True
    for k in range(len(past)):
        rising &= logit >= past[k]
        past[k] = past[k + 1] if k + 1 < len(past) else logit
    return logit if rising else min(logit, _OFF_SUMMIT) + _OFF_SUMMIT


@subroutine
def _rank(values: ndarray, places: ndarray, highest: ndarray) -> None:
    """Fill in the ``highest`` few of some probabilities and their ``places``, by insertion."""
    for rank in range(len(highest)):
        highest[rank] = -1.0
        places[rank] = 0
    for place in range(len(values)):
        rank = len(highest)
        while rank and values[place] > highest[rank - 1]:
            rank -= 1
            if rank + 1 < len(highest):
                highest[rank + 1] = highest[rank]
                places[rank + 1] = places[rank]
            highest[rank] = values[place]
            places[rank] = place
