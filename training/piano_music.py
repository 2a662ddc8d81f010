"""What the rendered pianos play: made-up music, scores played as a pianist might, and human performances."""

import warnings

import numpy as np
import torch

from torchbow import io
from torchbow.music.notes import Notes
from torchbow.music.rolls import KEYS, LOWEST_KEY, with_pedal
from torchbow.transcription.synthetic_data import random_piece

FASTEST_REPEAT, LONGEST_NOTE = 0.07, 4.5  # seconds; the samples end soon after the latter


def read_scores(paths):
    """Rows of onset, offset, pitch and velocity, of all parts together."""
    with warnings.catch_warnings(action="ignore"):
        return [np.array(io.load_score(path, part="all").notes.rows()) for path in paths]


def read_performances(paths):
    return [np.array(with_pedal(io.load_score(path, part="all").notes, io.load_pedal(path)).rows()) for path in paths]


def excerpt(rows, seconds, stretch, random):
    rows = rows * [stretch, stretch, 1, 1]
    start = random.uniform(0, max(rows[:, 0].max() - seconds, 0))
    return rows[(rows[:, 0] >= start) & (rows[:, 0] < start + seconds - 0.2)] - [start, start, 0, 0]


def as_notes(rows, seconds, pedal=None):
    """Playable notes: on the keyboard, and no key struck again while it is down or faster than its action allows."""
    rows = rows[(rows[:, 2] >= LOWEST_KEY) & (rows[:, 2] < LOWEST_KEY + KEYS) & (rows[:, 0] < seconds - 0.1)]
    rows = rows[np.lexsort((rows[:, 0], rows[:, 2]))]
    rows = rows[(np.diff(rows[:, 2], prepend=0) != 0) | (np.diff(rows[:, 0], prepend=-1) > FASTEST_REPEAT)]
    rows[:, 0], rows[:, 3] = rows[:, 0].clip(0), rows[:, 3].clip(12, 124)
    rows[:, 1] = np.maximum(rows[:, 1], rows[:, 0] + 0.05)
    moves = torch.tensor(pedal or [(0.0, 0.0)], dtype=torch.float64)
    notes = with_pedal(Notes.from_rows(rows.tolist()), moves)
    offsets = notes.offsets.minimum(notes.onsets + LONGEST_NOTE).clamp(max=seconds)
    return Notes(notes.onsets, offsets, notes.pitches, notes.velocities)


def played_score(rows, seconds, random):
    """With octave doublings, a melody over softer inner voices, waves of loudness, touch and pedal."""
    rows = excerpt(rows, seconds, np.exp(random.uniform(-0.4, 0.5)), random)
    together = np.abs(rows[:, 0, None] - rows[:, 0]) < 0.02
    held = together | ((rows[:, 0] < rows[:, 0, None]) & (rows[:, 1] > rows[:, 0, None] + 0.02))
    top = rows[:, 2] >= np.where(held, rows[:, 2], 0).max(1, initial=0)
    bass = rows[:, 2] <= np.where(held, rows[:, 2], 128).min(1, initial=128)
    wave = np.interp(rows[:, 0], np.linspace(0, seconds, 8), random.normal(0, 10, 8))
    rows[:, 3] = random.uniform(28, 72) + wave + top * random.uniform(4, 24) + bass * random.uniform(0, 8)
    rows[:, 2] += random.integers(-7, 6) + top * random.choice([0, 0, 0, 12]) - bass * random.choice([0, 0, 12])
    doubled = [rows[bass] - [0, 0, 12, 0]] * (random.random() < 0.3) + [rows[top] - [0, 0, 12, 10]] * (
        random.random() < 0.3
    )
    rows = np.concatenate([rows, *doubled])
    rows[:, 3] += random.normal(0, random.uniform(2, 8), len(rows))
    rows[:, 1] = rows[:, 0] + (rows[:, 1] - rows[:, 0]) * random.choice([0.45, 0.9, 1.0, 1.05])
    rows[:, 0] += random.normal(0, random.choice([0.002, 0.006, 0.012]), len(rows))
    pedal = [(0.0, 0.0)]
    every = random.uniform(0.5, 2.2)
    share = random.choice([0, 0.5, 1, 1])
    for start in np.arange(0, seconds, every):
        pedal += [(start + 0.1, 127), (start + every, 0)] * bool(random.random() < share)
    return as_notes(rows, seconds, pedal)


def varied_performance(rows, seconds, random):
    rows = excerpt(rows, seconds, np.exp(random.uniform(-0.6, 0.15)), random)
    return as_notes(rows + np.array([0, 0, random.integers(-12, 13), random.uniform(-18, 12)]), seconds)


def some_music(seconds, scores, performances, random):
    kind = random.choice(["made up", "score", "performance"], p=[0.35, 0.43, 0.22])
    if kind == "score" and scores:
        notes = played_score(scores[random.integers(len(scores))], seconds, random)
    elif kind == "performance" and performances:
        notes = varied_performance(performances[random.integers(len(performances))], seconds, random)
    else:
        rows = np.array(random_piece(seconds, random).rows()).reshape(-1, 4)
        notes = as_notes(rows - [0, 0, 0, random.uniform(0, 22)], seconds)
    return notes if len(notes) > seconds else some_music(seconds, scores, performances, random)
