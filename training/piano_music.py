"""What the rendered pianos play: made-up music, scores played as a pianist might, and human performances.

Notes are rows of onset, key release, pitch and velocity, and a pedal is rows of time and position.
"""

import warnings
from itertools import pairwise

import numpy as np

from torchbow import io
from torchbow.music.notes import Notes
from torchbow.music.pedals import until_struck_again
from torchbow.music.rolls import KEYS, LOWEST_KEY
from torchbow.transcription.synthetic_data import random_performance

FASTEST_REPEAT, SHORTEST_NOTE, LONGEST_NOTE = 0.07, 0.04, 4.5  # seconds; the samples end soon after the last


def read_scores(paths):
    """All parts together."""
    with warnings.catch_warnings(action="ignore"):
        return [np.array(io.load_score(path, part="all").notes.rows()) for path in paths]


def read_performances(paths):
    return list(zip(read_scores(paths), (io.load_pedal(path).numpy() for path in paths)))


def excerpt(rows, seconds, stretch, random):
    """The notes, and where they began."""
    rows = rows * [stretch, stretch, 1, 1]
    start = random.uniform(0, max(rows[:, 0].max() - seconds, 0))
    return rows[(rows[:, 0] >= start) & (rows[:, 0] < start + seconds - 0.2)] - [start, start, 0, 0], start


def as_notes(rows, seconds):
    """Playable notes: on the keyboard, and no key struck again while it is down or faster than its action allows."""
    rows = rows[(rows[:, 2] >= LOWEST_KEY) & (rows[:, 2] < LOWEST_KEY + KEYS) & (rows[:, 0] < seconds - 0.1)]
    rows = rows[np.lexsort((rows[:, 0], rows[:, 2]))]
    rows = rows[(np.diff(rows[:, 2], prepend=0) != 0) | (np.diff(rows[:, 0], prepend=-1) > FASTEST_REPEAT)]
    rows[:, 0], rows[:, 3] = rows[:, 0].clip(0), rows[:, 3].clip(12, 124)
    rows[:, 1] = rows[:, 1].clip(rows[:, 0] + SHORTEST_NOTE, rows[:, 0] + LONGEST_NOTE)
    return until_struck_again(Notes.from_rows(rows.tolist()))


def outer_voices(rows):
    """Which notes are the highest, and which the lowest, that sound at their onset."""
    together = np.abs(rows[:, 0, None] - rows[:, 0]) < 0.02
    held = together | ((rows[:, 0] < rows[:, 0, None]) & (rows[:, 1] > rows[:, 0, None] + 0.02))
    pitches = rows[:, 2]
    return pitches >= np.where(held, pitches, 0).max(1, initial=0), pitches <= np.where(held, pitches, 128).min(
        1, initial=128
    )


def figured(rows, random):
    """The lower voices as a pianist's accompaniment: repeated chords, broken ones, or a stride bass."""
    top, figure = outer_voices(rows)[0], random.choice(["repeated", "broken", "broken", "stride"])
    gaps = np.diff(np.unique(rows[:, 0].round(2)))
    shortest = random.uniform(0.07, 0.22) * (1 if figure == "broken" else 1.8)
    step = np.median(gaps) * 2 ** np.ceil(np.log2(shortest / np.median(gaps)))
    lower, figures, reach = rows[~top], [], random.integers(3, 7)
    for k, time in enumerate(np.arange(rows[0, 0], rows[:, 1].max(), step)):
        chord = np.unique(lower[(lower[:, 0] <= time + 0.01) & (lower[:, 1] > time + 0.01), 2])
        if figure == "broken" and len(chord):
            spread = np.unique(np.r_[chord[0] - 12, chord, chord + 12])[:reach]
            chord = spread[[abs(k % (2 * len(spread) - 2) - len(spread) + 1)]]
        elif figure == "stride" and len(chord) and k % 2 == 0:
            chord = chord[0] - np.array([12, 0])
        figures += [(time, time + step, pitch, 0) for pitch in chord]
    return np.array([*rows[top], *figures])


def articulated(rows, top, seconds, random):
    """Key releases. Each hand has its own touch, and in some passages plays staccato."""
    lengths = rows[:, 1] - rows[:, 0]
    touches = random.choice([0.8, 0.92, 1, 1, 1, 1, 1.06], 2)[top.astype(int)]
    passages = random.random((2, 8)) < random.choice([0, 0, 0.3, 0.9], (2, 1))
    is_short = passages[top.astype(int), (8 * rows[:, 0] / seconds).astype(int).clip(0, 7)] & (lengths < 0.45)
    staccato = np.minimum(lengths * random.uniform(0.4, 0.7), random.uniform(0.07, 0.2))
    lengths = np.where(is_short, staccato, lengths * touches)
    return rows[:, 0] + lengths + random.normal(0, random.choice([0, 0.005, 0.02]), len(rows))


def pedalling(basses, seconds, random):
    """The pedal lifts at a bass note and goes down again soon after; or it catches the note, and lifts early."""
    every, share = np.exp(random.uniform(np.log(0.3), np.log(1.8))), random.choice([0, 0, 0.5, 0.9, 1, 1])
    changes = [0.0]
    for time in [*np.sort(basses), seconds]:
        changes += [time] * bool(time > changes[-1] + every * random.uniform(0.9, 1.3))
    gap, late, is_direct = random.uniform(0.05, 0.25), random.uniform(-0.04, 0.04), random.random() < 0.2
    pedal = [(0.0, 0.0)]
    for start, stop in pairwise(changes):
        span = min(stop - start, LONGEST_NOTE)
        down = start + late + min(gap * np.exp(random.normal(0, 0.35)), span / 2)
        lift = start + late + span * (random.uniform(0.6, 0.9) if is_direct else 1) + random.normal(0, 0.008)
        depth = random.uniform(45, 90) if random.random() < 0.08 else 127  # a half pedal
        pedal += [(max(down, pedal[-1][0] + 0.03), round(depth)), (lift, 0)] * bool(random.random() < share)
    return np.array(sorted(pedal))


def played_score(rows, seconds, random):
    """With octave doublings, a melody over softer inner voices, waves of loudness, rolled chords, touch and pedal."""
    rows = excerpt(rows, seconds, np.exp(random.uniform(-0.5, 0.5)), random)[0]
    if len(rows) < seconds:
        return rows, np.zeros((1, 2))
    pedal = pedalling(rows[outer_voices(rows)[1], 0], seconds, random)
    rows = figured(rows, random) if random.random() < 0.45 else rows
    top, bass = outer_voices(rows)
    rows[:, 1] = articulated(rows, top, seconds, random)
    wave = np.interp(rows[:, 0], np.linspace(0, seconds, 8), random.normal(0, 9, 8))
    rows[:, 3] = random.uniform(28, 70) + wave + top * random.uniform(4, 24) + bass * random.uniform(0, 8)
    rows[:, 2] += random.integers(-9, 6) + top * random.choice([0, 0, 0, 12]) - bass * random.choice([0, 0, 12])
    doubled = [rows[voice] - [0, 0, 12, softer] for voice, softer in ((bass, 0), (top, 10)) if random.random() < 0.3]
    rows = np.concatenate([rows, *doubled])
    rows[:, 3] += random.normal(0, random.uniform(2, 8), len(rows))
    is_rolled = (rows[:, 0].round(1) * 10 + random.integers(12)) % 12 < random.choice([0, 0, 0, 3])
    rows[:, 0] += is_rolled * (rows[:, 2] - 60) * random.uniform(0.002, 0.006)
    rows[:, 0] += random.normal(0, random.choice([0.002, 0.006, 0.012]), len(rows))
    return rows, pedal


def varied_performance(rows, pedal, seconds, random):
    stretch = np.exp(random.uniform(-0.6, 0.15))
    rows, start = excerpt(rows, seconds, stretch, random)
    pedal = np.r_[[(0, 0)], pedal] * [stretch, 1] - [start, 0]
    pedal = pedal[max(pedal[:, 0].searchsorted(0) - 1, 0) : pedal[:, 0].searchsorted(seconds)].clip(0)
    return rows + np.array([0, 0, random.integers(-12, 13), random.uniform(-18, 12)]), pedal


def some_music(seconds, scores, performances, random):
    """Notes that end with their keys, and the pedal."""
    kind = random.choice(["made up", "score", "performance"], p=[0.25, 0.6, 0.15])
    if kind == "score" and scores:
        rows, pedal = played_score(scores[random.integers(len(scores))], seconds, random)
    elif kind == "performance" and performances:
        rows, pedal = varied_performance(*performances[random.integers(len(performances))], seconds, random)
    else:
        notes, moves = random_performance(seconds, random)
        rows, pedal = np.array(notes.rows()).reshape(-1, 4) - [0, 0, 0, random.uniform(0, 22)], moves.numpy()
    if len(rows) < 2 * seconds:
        return some_music(seconds, scores, performances, random)
    return as_notes(rows, seconds), np.r_[pedal[pedal[:, 0] < seconds], [(seconds + 1, 0)]]
