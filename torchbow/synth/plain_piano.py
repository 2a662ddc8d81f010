"""A plain additive piano at 16 kHz: good enough to train on, and to hear an accompaniment by."""

import numpy as np
import torch
from torch import Tensor

from torchbow.features.resampling import ANALYSIS_RATE
from torchbow.music.notes import Notes

DAMPING = 20.0  # nepers a second, under a damper


def synthetic_key(key: int, velocity: float, random: np.random.Generator, seconds: float = 4.6) -> Tensor:
    """One note of an additive piano, with stiff strings in pairs, a two-stage decay and a thump."""
    f0, order = 440 * 2 ** ((key - 69) / 12), np.arange(1, 31)
    hz = f0 * order * np.sqrt(1 + random.uniform(0.5, 1.5) * 3e-4 * 2 ** ((max(key, 40) - 60) / 8.5) * (order**2 - 1))
    sizes = (
        np.abs(np.sin(np.pi * order / 8.3))
        / order**1.2
        * np.exp(random.normal(0, 0.4, 30) - hz / (600 + 25 * velocity))
    )
    rates = (0.3 + hz / 900) * random.uniform(0.6, 1.5, 30)
    table = np.c_[hz, sizes / sizes.max() * hz / (hz + 100), rates, hz * random.normal(0, 4e-4, 30)][
        hz < 0.47 * ANALYSIS_RATE
    ]
    frequency, size, rate, beating = torch.tensor(table.T, dtype=torch.float32)[..., None]
    time = torch.arange(round(seconds * ANALYSIS_RATE)) / ANALYSIS_RATE
    decay = (-rate * time).clamp(min=-30).exp()
    partials = size * decay * (0.3 + 0.7 * decay.square()) * torch.cos(2 * torch.pi * beating * time).add(2) / 3
    thump = torch.tensor(
        np.convolve(random.normal(0, 0.05, 800), np.hanning(20), "same") * np.exp(-np.arange(800) / 150)
    )
    sound = (partials * torch.sin(2 * torch.pi * (frequency * time % 1))).sum(0)
    sound[:800] += thump.float()
    return sound


def synthetic_piano(notes: Notes, seconds: float, random: np.random.Generator) -> Tensor:
    """Notes at the analysis rate, on a piano that is drawn anew."""
    keys = {key: synthetic_key(key, 70, random, min(seconds, 4.6)) for key in notes.pitches.unique().tolist()}
    audio = torch.zeros(round(seconds * ANALYSIS_RATE))
    for onset, offset, key, velocity in notes.rows():
        place = audio[round(onset * ANALYSIS_RATE) : round((offset + 0.3) * ANALYSIS_RATE)][: len(keys[key])]
        damper = (offset - onset - torch.arange(len(place)) / ANALYSIS_RATE).clamp(max=0).mul(DAMPING).exp()
        place += keys[key][: len(place)] * damper * (velocity / 127) ** 2
    return 0.5 * audio / audio.abs().max().clamp(min=1e-9)
