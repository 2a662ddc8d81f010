"""The piano under a soloist: music played with dampers and pedal, and the melody that goes over it."""

from typing import NamedTuple

import numpy as np
import torch
from material import RATE
from piano_music import some_music
from render_pianos import through_the_case
from sampled_piano import open_strings, play

from torchbow.music.pedals import with_pedal

SECONDS = 20
CHORD_SPREAD = 0.07  # seconds within which piano onsets count as one chord


class Accompaniment(NamedTuple):
    """Audio, and rows of onset, end of the sound and pitch."""

    audio: np.ndarray
    notes: np.ndarray

    def excerpt(self, seconds, random):
        """With a second of audio before its time zero."""
        start = random.uniform(1, SECONDS - seconds)
        audio = self.audio[int((start - 1) * RATE) :][: RATE + int(seconds * RATE)]
        notes = self.notes - [start, start, 0]
        return Accompaniment(audio, notes[(notes[:, 1] > -0.9) & (notes[:, 0] < seconds)])


def accompaniments(count, pianos, scores, performances, random):
    strings = open_strings(random)
    for number in range(count):
        notes, pedal = some_music(SECONDS, scores, performances, random)
        audio = through_the_case(play(notes, pedal, SECONDS, pianos[number % len(pianos)], strings, random), random)
        sounding = with_pedal(notes, torch.from_numpy(pedal))
        yield Accompaniment(audio, np.array(sounding.rows())[:, :3])


def near_the_chords(times, piano, random):
    """The soloist's onsets, most of them moved to within some tens of milliseconds of one of the piano's."""
    onsets = piano.notes[:, 0]
    nearest = onsets[np.abs(times[:, None] - onsets).argmin(1)]
    is_shared = (np.abs(nearest - times) < 0.2) & (random.random(len(times)) < 0.85)
    asynchrony = random.normal(random.normal(0.01, 0.02), random.uniform(0.02, 0.06), len(times))
    times = np.sort(np.where(is_shared, nearest + asynchrony, times)).clip(-0.95)
    return times[np.diff(times, prepend=-np.inf) > CHORD_SPREAD]


def over_the_chords(pitches, times, piano, random):
    """Most pitches moved to the nearest unison or octave of a piano note, which is the hardest to tell apart."""
    pitches = pitches.copy()
    for k, time in enumerate(times[:-1] + CHORD_SPREAD):
        chord = piano.notes[(piano.notes[:, 0] < time) & (piano.notes[:, 1] > time), 2].astype(int)
        if len(chord) and random.random() < 0.7:
            moves = (chord - pitches[k] + 6) % 12 - 6
            pitches[k] += moves[np.abs(moves).argmin()]
    return pitches
