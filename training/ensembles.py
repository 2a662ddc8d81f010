"""Random solos and ensembles, played by a sampler that slurs, repeats and vibrates, with exact labels."""

import numba
import numpy as np
import scipy.signal
from material import RATE, play_font, random_filter, random_noise, read, reverberate, trimmed

# General MIDI program: lowest pitch, highest pitch, how often it is drawn
SUSTAINED = {
    40: (55, 100, 7), 41: (48, 86, 3), 42: (36, 79, 5), 43: (28, 60, 1), 110: (55, 90, 1),
    56: (54, 84, 2), 57: (40, 72, 1), 58: (29, 58, 0.5), 60: (38, 77, 1),
    64: (56, 87, 1), 65: (49, 80, 2), 66: (44, 75, 2), 67: (36, 69, 1),
    68: (58, 91, 1.5), 69: (52, 81, 1), 70: (34, 72, 3), 71: (50, 91, 4), 72: (74, 103, 0.3), 73: (60, 96, 2),
    22: (55, 90, 0.3), 53: (45, 80, 0.5),
}  # fmt: skip
STRUCK = {
    0: (28, 103, 1.5),
    24: (40, 83, 0.7),
    25: (40, 83, 0.4),
    26: (40, 83, 0.4),
    32: (28, 55, 0.3),
    45: (40, 88, 0.4),
}


def font_instruments(font):
    """``(samples by pitch, is struck, weight)`` for each program."""
    for program, (low, high, weight) in (SUSTAINED | STRUCK).items():
        notes = [(pitch, (50, 85, 115)[pitch % 3]) for pitch in range(low, high + 1)]
        played = zip(notes, play_font(font, program, notes, 3.0))
        yield {p: trimmed(x) for (p, _), x in played if np.abs(x).max() > 1e-4}, program in STRUCK, weight


def folder_instruments(folder):
    """The same from files named ``<instrument>_<pitch>_<anything>``, each of which serves the pitches around it."""
    for path in sorted(folder.iterdir()):
        pitch, samples = int(path.stem.split("_")[1]), trimmed(read(path))
        shifted = {
            pitch + k: scipy.signal.resample_poly(samples, 1000, round(1000 * 2 ** (k / 12))) for k in range(-4, 8)
        }
        yield {p: x.astype(np.float32) for p, x in shifted.items()}, len(samples) < 1.5 * RATE, 0.6


@numba.njit(cache=True, fastmath=True)
def read_at(samples, start, steps):
    """Cubic interpolation from ``start`` on, advancing by ``steps``; silence once the samples run out."""
    out, position = np.zeros(len(steps), np.float32), start + 1.0
    for n in range(len(steps)):
        i, f = int(position), position % 1
        if i + 2 >= len(samples):
            break
        a, b, c, d = samples[i - 1 : i + 3]
        out[n] = b + f / 2 * (c - a + f * (2 * a - 5 * b + 4 * c - d + f * (3 * (b - c) + d - a)))
        position += steps[n]
    return out


def wander(size, spacing, random):
    """A smooth random curve of unit deviation, with knots ``spacing`` seconds apart."""
    knots = np.arange(0, size + spacing * RATE, spacing * RATE)
    return np.interp(np.arange(size), knots, random.standard_normal(len(knots)))


def rhythm(seconds, random):
    """Note boundaries that start before the clip and end after it."""
    unit = np.exp(random.uniform(np.log(0.1), np.log(0.8)))
    lengths = np.minimum(unit * random.choice([1, 1, 1, 1, 2, 2, 3, 4], 80) * random.uniform(0.85, 1.15, 80), 2.2)
    times = np.cumsum(np.r_[random.uniform(-0.5, 0.3), lengths])
    return times[: np.searchsorted(times, seconds) + 1]


def voice(instrument, times, pitches, size, random):
    """One player's audio, and ``(onset, offset, pitch)`` of each note."""
    bank, struck, _ = instrument
    audio, notes, lead = np.zeros(size + 4 * RATE, np.float32), [], RATE
    legato, rests = random.choice([0.1, 0.6, 0.95]), random.choice([0, 0.05, 0.3])
    vibrato = 0 if struck else random.choice([0, 0.08, 0.2, 0.35])
    joined, previous = False, pitches[0]
    for onset, end, pitch in zip(times[:-1], times[1:], pitches):
        if random.random() < rests or pitch not in bank:
            joined = False
            continue
        joins = random.random() < legato
        held = end - onset if joins else max((end - onset) - random.choice([0.02, 0.05, 0.1, 0.3]), 0.5 * (end - onset))
        held = min(held, len(bank[pitch]) / RATE - 0.45 * (not struck), 1.2 if struck else 3)
        release = random.uniform(0.008, 0.04) if joins or random.random() < 0.5 else random.uniform(0.04, 0.12)
        t = np.arange(int((held + 5 * release) * RATE), dtype=np.float32) / RATE
        bend = random.normal(0, 0.09) + 0.04 * wander(len(t), 0.12, random) * (not struck)
        sway = np.sin(2 * np.pi * (random.uniform(4.5, 7.5) * t + random.random())) * np.minimum(
            t / random.uniform(0.02, 0.4), 1
        )
        bend += vibrato * random.uniform(0.5, 1.3) * sway
        slurred = joined and pitch != previous and not struck and random.random() < 0.7
        if not struck and random.random() < 0.3:
            glide = np.clip(previous - pitch, -1.5, 1.5) if slurred else random.normal(-0.15, 0.3)
            bend += glide * random.random() * np.exp(-t / random.uniform(0.01, 0.04))
        skip = random.uniform(0.1, 0.3) if slurred or (not struck and random.random() < 0.25) else 0
        note = read_at(bank[pitch], skip * RATE, 2 ** (bend / 12))
        gain_db = random.normal(0, 3) + (not struck) * random.uniform(0, 3) * wander(len(t), 0.4, random)
        rise = random.uniform(0.008, 0.05) if skip else random.choice([0.001, 0.001, 0.03, 0.08]) * (not struck) + 0.001
        early = 0.015 * (joins and not struck)
        envelope = np.minimum(t / rise, 1) * np.exp(-np.maximum(t - held + early, 0) / release) * 10 ** (gain_db / 20)
        note *= envelope / (note[: int(held * RATE)].std() + 0.02)
        if not slurred and random.random() < 0.25:  # the scrape of a bow or the click of a key
            note[:800] += (
                random_noise(800, random)[: len(note)] * np.hanning(800)[: len(note)] * random.uniform(0, 0.25)
            )
        start = lead + int(onset * RATE)
        audio[start : start + len(note)] += note[: len(audio) - start]
        notes.append((onset, onset + held + release / 2, pitch))
        joined, previous = joins and held == end - onset, pitch
    return random_filter(audio[: lead + size], random, random.uniform(1, 5)), notes


def melody(bank, count, random):
    low, high = min(bank), max(bank)
    pitch, pitches = int(random.triangular(low, low + 0.3 * (high - low), high)), []
    for step in random.choice([0, 0, 1, 1, 1, 2, 2, 2, 2, 3, 4, 5, 7, 9, 12], count) * random.choice([-1, 1], count):
        pitch = int(np.clip(pitch + step if low <= pitch + step <= high else pitch - step, low, high))
        pitches.append(pitch)
    return np.array(pitches)


def harmonised(pitches, times, changes, roots, thirds):
    """Each pitch moved to the nearest tone of the triad of its moment, which brings octaves and fifths."""
    chord = np.clip(np.searchsorted(changes, times[:-1] + 0.06) - 1, 0, len(roots) - 1)
    tones = roots[chord, None] + np.c_[0 * chord, thirds[chord], 0 * chord + 7]
    moves = (tones - pitches[:, None] + 6) % 12 - 6
    return pitches + moves[np.arange(len(moves)), np.abs(moves).argmin(1)]


def clip(instruments, rooms, seconds, random):
    """Audio at no particular level, and its notes."""
    size, count = int(seconds * RATE), random.choice([0, 1, 2, 3, 4, 5], p=[0.02, 0.44, 0.15, 0.1, 0.26, 0.03])
    weights = np.array([weight for *_, weight in instruments])
    changes, together = rhythm(seconds, random), random.random() < 0.75
    roots, thirds = random.integers(12, size=len(changes)), random.integers(3, 5, len(changes))
    audio, notes = np.zeros(RATE + size, np.float32), []
    for index in random.choice(len(instruments), count, p=weights / weights.sum()):
        times = (
            changes + random.normal(0, 0.015, len(changes)).clip(-0.02, 0.02) if together else rhythm(seconds, random)
        )
        pitches = melody(instruments[index][0], len(times) - 1, random)
        if count > 1 and random.random() < 0.8:
            pitches = harmonised(pitches, times, changes, roots, thirds)
        part, played = voice(instruments[index], times, pitches, size, random)
        if random.random() < 0.4:  # a body: sharp resonances turn vibrato into tremolo
            ring = random.standard_normal(400) * np.exp(-np.arange(400) / random.uniform(20, 100))
            part = scipy.signal.fftconvolve(part, np.r_[4, ring].astype(np.float32))[: len(part)]
        audio += part / (part.std() + 1e-9) * 10 ** (random.normal(0, 3) / 20)
        notes += played
    if random.random() < 0.55:
        audio = reverberate(audio, rooms, random)
    audio = audio[RATE:]
    return audio + random_noise(size, random) * (audio.std() + 1e-3) * 10 ** (random.uniform(-65, -18) / 20), notes
