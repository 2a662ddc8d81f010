"""How an accompaniment went: a picture of tempo and asynchrony, and a mix to listen to."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchbow.accompaniment.accompanist import Accompanist
from torchbow.features.frames import loud_level, mix
from torchbow.features.resampling import ANALYSIS_RATE, resample
from torchbow.io.audio.files import Audio
from torchbow.music.notes import Notes
from torchbow.synth.plain_piano import synthetic_piano

_SHORTEST_BEAT = 0.05  # seconds
_MOST_MS, _MARGIN_MS = 300, 10
_PART_GAIN, _PEAK = 0.7, 0.9


def ensemble_picture(accompanist: Accompanist) -> Figure:
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    tempo, asynchrony = figure.subplots(2, sharex=True)
    ours = np.array(accompanist.log).reshape(-1, 2)
    theirs = np.array([arrival[1:] for arrival in accompanist.arrivals]).reshape(-1, 2)
    for name, rows in (("soloist", theirs), ("accompanist", ours)):
        beats, times = rows[rows[:, 0] % 1 == 0].T
        bpm = 60 * np.diff(beats) / np.diff(times).clip(_SHORTEST_BEAT)
        tempo.plot(times[1:], bpm.clip(0), ".-", label=name, linewidth=1)
    gaps = [(time, (ours[ours[:, 0] == beat, 1] - time)) for beat, time in theirs]
    points = np.array([(time, 1000 * min(near, key=abs)) for time, near in gaps if len(near)]).reshape(-1, 2)
    asynchrony.axhline(0, color="0.8")
    asynchrony.plot(points[:, 0], points[:, 1].clip(-_MOST_MS, _MOST_MS), "k.")
    tempo.set_ylabel("quarter notes a minute")
    tempo.legend()
    asynchrony.set(xlabel="s", ylabel="accompanist late by, ms", ylim=(-_MOST_MS - _MARGIN_MS, _MOST_MS + _MARGIN_MS))
    return figure


def ensemble_mix(solo: Audio | Notes, part: Notes) -> Audio:
    """The soloist with the part on a plain synthetic piano, which also stands in for a soloist on MIDI."""

    def piano(notes: Notes) -> Tensor:
        if not len(notes):
            return torch.zeros(1)
        return synthetic_piano(notes, float(notes.offsets.max()) + 0.5, np.random.default_rng(0))

    melody, rate = solo if isinstance(solo, Audio) else (piano(solo), ANALYSIS_RATE)
    sides = melody, resample(piano(part), ANALYSIS_RATE, rate)
    sound = mix(*(gain * side / loud_level(side, rate).clamp(min=1e-7) for gain, side in zip((1, _PART_GAIN), sides)))
    return Audio(_PEAK * sound / sound.abs().max().clamp(min=1e-7), rate)
