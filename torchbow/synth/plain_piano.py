"""A plain additive piano at 16 kHz: good enough to train on, and to hear an accompaniment by."""

import numpy as np
import torch
from torch import Tensor

from torchbow.features.resampling import ANALYSIS_RATE
from torchbow.music.notes import Notes

DAMPING = 20.0  # nepers a second, under a damper
TIMBRE_VELOCITY = 70  # one sound of each key serves all its notes

_SECONDS, _TAIL = 4.6, 0.3  # that a string sounds, and that it is still heard under its damper
_PARTIALS = 30
_TOP_HZ = 0.47 * ANALYSIS_RATE
_STIFFNESS = 3e-4  # B at middle C
_STIFFNESS_DOUBLING, _WOUND_KEY = 8.5, 40  # semitones; and the key below which wound strings keep it level
_HAMMER_PLACE = 8.3  # parts of the string, of which it strikes the first
_ROLL_OFF, _UNEVENNESS = 1.2, 0.4  # the power of their order by which partials fall, and their spread in nepers
_DULLEST_HZ, _HZ_A_VELOCITY = 600, 25  # of the hammer's low-pass
_SOUNDBOARD_HZ = 100  # under which little radiates
_SLOWEST_DECAY, _DECAY_HZ, _DECAY_SPREAD = 0.3, 900, (0.6, 1.5)  # nepers a second, and the Hz that add one
_AFTERSOUND = 0.3  # the share of a partial that decays slowly
_DETUNING = 4e-4  # between the strings of a pair
_THUMP_SAMPLES, _THUMP_DECAY, _THUMP_SMOOTHING, _THUMP_LEVEL = 800, 150, 20, 0.05
_LEAST_NEPERS = -30  # subnormal numbers are slow


def synthetic_key(key: int, velocity: float, random: np.random.Generator, seconds: float = _SECONDS) -> Tensor:
    """One note of an additive piano, with stiff strings in pairs, a two-stage decay and a thump."""
    hz, size, rate, beating = torch.tensor(_partials(key, velocity, random), dtype=torch.float32)[..., None]
    time = torch.arange(round(seconds * ANALYSIS_RATE)) / ANALYSIS_RATE
    decay = (-rate * time).clamp(min=_LEAST_NEPERS).exp()
    envelope = size * decay * (_AFTERSOUND + (1 - _AFTERSOUND) * decay.square())
    beats = torch.cos(2 * torch.pi * beating * time).add(2)
    sound = (envelope * beats / 3 * torch.sin(2 * torch.pi * (hz * time % 1))).sum(0)
    noise = np.convolve(random.normal(0, _THUMP_LEVEL, _THUMP_SAMPLES), np.hanning(_THUMP_SMOOTHING), "same")
    sound[:_THUMP_SAMPLES] += torch.tensor(noise * np.exp(-np.arange(_THUMP_SAMPLES) / _THUMP_DECAY)).float()
    return sound


def _partials(key: int, velocity: float, random: np.random.Generator) -> np.ndarray:
    """Rows of their frequencies, sizes, rates of decay and rates of beating."""
    order = np.arange(1, _PARTIALS + 1)
    stiffness = random.uniform(0.5, 1.5) * _STIFFNESS * 2 ** ((max(key, _WOUND_KEY) - 60) / _STIFFNESS_DOUBLING)
    hz = 440 * 2 ** ((key - 69) / 12) * order * np.sqrt(1 + stiffness * (order**2 - 1))
    struck = np.abs(np.sin(np.pi * order / _HAMMER_PLACE)) / order**_ROLL_OFF
    sizes = struck * np.exp(random.normal(0, _UNEVENNESS, _PARTIALS) - hz / (_DULLEST_HZ + _HZ_A_VELOCITY * velocity))
    radiated = sizes / sizes.max() * hz / (hz + _SOUNDBOARD_HZ)
    rates = (_SLOWEST_DECAY + hz / _DECAY_HZ) * random.uniform(*_DECAY_SPREAD, _PARTIALS)
    beating = hz * random.normal(0, _DETUNING, _PARTIALS)
    return np.c_[hz, radiated, rates, beating][hz < _TOP_HZ].T


def synthetic_piano(notes: Notes, seconds: float, random: np.random.Generator) -> Tensor:
    """Notes at the analysis rate, on a piano that is drawn anew."""
    pitches = notes.pitches.unique().tolist()
    keys = {key: synthetic_key(key, TIMBRE_VELOCITY, random, min(seconds, _SECONDS)) for key in pitches}
    audio = torch.zeros(round(seconds * ANALYSIS_RATE))
    for onset, offset, key, velocity in notes.rows():
        place = audio[round(onset * ANALYSIS_RATE) : round((offset + _TAIL) * ANALYSIS_RATE)][: len(keys[key])]
        damper = (offset - onset - torch.arange(len(place)) / ANALYSIS_RATE).clamp(max=0).mul(DAMPING).exp()
        place += keys[key][: len(place)] * damper * (velocity / 127) ** 2
    return 0.5 * audio / audio.abs().max().clamp(min=1e-9)
