"""Random solos and ensembles, played by a sampler that slurs, repeats and vibrates, with exact labels."""

from itertools import pairwise
from typing import NamedTuple

import numba
import numpy as np
import scipy.signal
from duets import near_the_chords, over_the_chords
from material import RATE, play_font, random_filter, random_noise, read, reverberate, trimmed

from torchbow.hearing.network import LOWEST_PITCH, PITCHES

# General MIDI program: lowest pitch, highest pitch, how often it is drawn
SUSTAINED = {
    40: (55, 105, 7), 41: (48, 86, 3), 42: (36, 79, 5), 43: (28, 60, 1), 110: (55, 90, 1),
    56: (54, 84, 2), 57: (40, 72, 1), 58: (29, 58, 0.5), 60: (38, 77, 1),
    64: (56, 87, 1), 65: (49, 80, 2), 66: (44, 75, 2), 67: (36, 69, 1),
    68: (58, 91, 1.5), 69: (52, 81, 1), 70: (34, 72, 3), 71: (50, 91, 4), 72: (74, 108, 0.4), 73: (60, 96, 2),
    22: (55, 90, 0.3), 53: (45, 80, 0.5),
}  # fmt: skip
STRUCK = {
    0: (23, 106, 1.5),
    24: (40, 83, 0.7),
    25: (40, 83, 0.4),
    26: (40, 83, 0.4),
    32: (28, 55, 0.3),
    45: (40, 88, 0.4),
}


BOWED = (40, 41, 42, 110)
SCENES = {
    "nobody": 0.02, "solo": 0.15, "bowed": 0.14, "made up": 0.1, "double stops": 0.1, "with piano": 0.04,
    "duet": 0.21, "piano": 0.02, "ensemble": 0.22,
}  # fmt: skip
LOW_AND_DULL = 0.3  # the share of made-up voices that lie in the bass with few harmonics
LOWEST_DULL = 27  # 39 Hz; the long window cannot tell lower sinusoids from their neighbours
HIGHEST_PITCH = LOWEST_PITCH + PITCHES - 1


class Instrument(NamedTuple):
    """Samples by pitch, and how often it is drawn. ``family`` is "bowed", "piano" or "other"."""

    bank: dict
    struck: bool
    weight: float
    family: str = "other"


class Note(NamedTuple):
    """A pitch that is reached by sliding has no attack."""

    onset: float
    offset: float
    pitch: int
    attacked: bool = True


def font_instruments(font):
    for program, (low, high, weight) in (SUSTAINED | STRUCK).items():
        notes = [(pitch, (50, 85, 115)[pitch % 3]) for pitch in range(low, high + 1)]
        played = zip(notes, play_font(font, program, notes, 3.0))
        bank = {p: trimmed(x) for (p, _), x in played if np.abs(x).max() > 1e-4}
        yield Instrument(
            bank, program in STRUCK, weight, "bowed" if program in BOWED else "other" if program else "piano"
        )


def _filled(recorded, below, above):
    """A bank in which each pitch is played by the nearest recorded one."""
    bank = {}
    for pitch in range(max(min(recorded) - below, LOWEST_PITCH), min(max(recorded) + above, HIGHEST_PITCH) + 1):
        source = min(recorded, key=lambda known: abs(known - pitch))
        ratio = round(400 * 2 ** ((pitch - source) / 12))
        if abs(pitch - source) <= max(below, above):
            bank[pitch] = scipy.signal.resample_poly(recorded[source][: 5 * RATE], 400, ratio).astype(np.float32)
    return bank


def folder_instruments(folder):
    """From files named ``<instrument>_<pitch>_<manner>``: an instrument for each manner."""
    groups = {}
    for path in sorted(folder.iterdir()):
        name, pitch, *manner = path.stem.split("_")
        groups.setdefault((name, *manner), {})[int(pitch)] = trimmed(read(path))
    for (name, *manner), recorded in groups.items():
        short = "staccato" in manner or np.median([len(x) for x in recorded.values()]) < RATE
        weight = min(0.3 + len(recorded) / 8, 5) * (0.4 if short else 1) * (2 if name == "violin" else 1)
        family = "bowed" if name in ("violin", "viola", "cello") else "other"
        yield Instrument(_filled(recorded, 4, 7), short, weight, family)


def piano_instrument(folder):
    """From files named ``<key>_<layer>``, at the middle layer."""
    layers = {}
    for path in sorted(folder.glob("*_*.*")):
        layers.setdefault(int(path.stem.split("_")[0]), []).append(path)
    recorded = {key: trimmed(read(paths[len(paths) // 2])) for key, paths in layers.items()}
    return Instrument(_filled(recorded, 3, 3), True, 0.4, "piano")


def made_up_voice(times, size, random):
    """Harmonics of random sizes, anywhere in the range, which step or slide from pitch to pitch."""
    time = np.arange(-RATE, size) / RATE
    is_dull = random.random() < LOW_AND_DULL
    lowest = LOWEST_DULL if is_dull else LOWEST_PITCH
    centre = random.uniform(lowest + 1, 46 if is_dull else HIGHEST_PITCH)
    pitches = (centre + random.integers(-4, 5, len(times)).cumsum()).round().clip(lowest, HIGHEST_PITCH)
    slide = random.choice([0.005, 0.005, 0.08, 1.0])
    knots = np.c_[times[:-1], times[1:] - np.minimum(slide, 0.7 * np.diff(times))].ravel()
    centre_line = np.interp(time, knots, pitches[:-1].repeat(2))
    pitch = centre_line + random.normal(0, 0.06) + random.choice([0, 0.1, 0.3]) * np.sin(random.uniform(28, 45) * time)
    hz = 440 * 2 ** ((pitch - 69) / 12)
    phase = (2 * np.pi * (np.cumsum(hz) / RATE % 1)).astype(np.float32)
    audio = np.zeros(len(time), np.float32)
    rolloff = random.uniform(0.3, 2.5)
    ragged = random.choice([0, 0.8])
    hollow = random.random() < 0.2
    harmonics = [1, 1, 2, 3] if is_dull else [1, 3, 8, 12, 24] if centre > 40 else [5, 8, 12, 24]
    for n in range(1, random.choice(harmonics) + 1):
        gain = np.exp(ragged * random.normal()) / n**rolloff * (0.1 if hollow and n % 2 == 0 else 1)
        audio += np.float32(gain) * (n * hz < 0.47 * RATE) * np.sin(n * phase + np.float32(random.uniform(0, 7)))
    end = min(times[-1], random.uniform(1, 6))
    audio *= np.clip((time - times[0]) / 0.01, 0, 1) * np.clip((end - time) / 0.02, 0, 1)
    keys = np.where((time >= times[0]) & (time < end), centre_line.round(), 0)
    edges = np.flatnonzero(np.diff(keys, prepend=0, append=0))
    spans = [(a, b) for a, b in pairwise(edges) if keys[a] and (slide > 0.1 or b - a > 0.04 * RATE)]
    return audio, [Note(time[a], time[b - 1], int(keys[a]), slide < 0.1 or a == edges[0]) for a, b in spans]


def hum(size, random):
    """Mains hum with its harmonics, of RMS one."""
    phase = 2 * np.pi * random.choice([50, 60]) * np.arange(size) / RATE
    rolloff = random.uniform(0.5, 2)
    sound = sum(random.uniform(0.2, 1) / n**rolloff * np.sin(n * phase + random.uniform(0, 7)) for n in range(1, 9))
    return sound / sound.std()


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
    unit = np.exp(random.uniform(np.log(0.075), np.log(0.8)))
    lengths = np.minimum(unit * random.choice([1, 1, 1, 1, 2, 2, 3, 4], 80) * random.uniform(0.85, 1.15, 80), 2.2)
    times = np.cumsum(np.r_[random.uniform(-0.9, 0.3), lengths])
    return times[: np.searchsorted(times, seconds) + 1]


def voice(instrument, times, pitches, size, random):
    """One player's audio, and ``(onset, offset, pitch)`` of each note."""
    bank, struck, *_ = instrument
    audio, notes, lead = np.zeros(size + 4 * RATE, np.float32), [], RATE
    legato, rests = random.choice([0.1, 0.6, 0.95]), random.choice([0, 0.05, 0.3])
    vibrato = 0 if struck else random.choice([0, 0.08, 0.2, 0.35, 0.45])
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
        notes.append(Note(onset, onset + held + release / 2, pitch))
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


def muffled(audio, pitches, random):
    """Through a low-pass filter near the second harmonic, as a bass through a wall or a tuba played softly."""
    corner_hz = 440 * 2 ** ((np.median(pitches) - 69) / 12) * random.uniform(1.2, 3)
    return scipy.signal.sosfilt(scipy.signal.butter(3, corner_hz, fs=RATE, output="sos"), audio).astype(np.float32)


def players(kind, instruments, random):
    """Who plays in a clip: ``(instrument, gain in dB)`` for each voice. None stands for a made-up one."""

    def drawn(family=None):
        choices = [instrument for instrument in instruments if family in (None, instrument.family)]
        weights = np.array([instrument.weight for instrument in choices])
        return choices[random.choice(len(choices), p=weights / weights.sum())]

    if kind == "duet":
        soloist = drawn(random.choice(["bowed", None, None]))
        return players(kind, instruments, random) if soloist.family == "piano" else [(soloist, 0)]
    if kind == "made up":
        return [(None, 0)] * random.choice([1, 1, 1, 2])
    if kind == "double stops":
        return [(drawn("bowed"), 0)] * random.choice([2, 2, 3])
    if kind == "with piano":
        return [(drawn(random.choice(["bowed", None])), 0)] + [
            (drawn("piano"), random.normal(-5, 3))
        ] * random.integers(1, 5)
    if kind == "piano":
        return [(drawn("piano"), 0)] * random.integers(1, 6)
    if kind == "bowed":
        return [(drawn("bowed"), 0)]
    return [(drawn(), 0) for _ in range({"nobody": 0, "solo": 1, "ensemble": random.choice([2, 2, 3, 4, 4, 4])}[kind])]


def clip(instruments, accompaniments, rooms, seconds, random):
    """Audio from a second before time zero, with a loud level near one unless it has no notes; and its notes."""
    kind = random.choice(list(SCENES), p=list(SCENES.values()))
    size, voices = int(seconds * RATE), players(kind, instruments, random)
    changes, together = rhythm(seconds, random), random.random() < 0.75
    roots = random.integers(12, size=len(changes))
    thirds = random.integers(3, 5, len(changes))
    audio, notes = np.zeros(RATE + size, np.float32), []
    piano = accompaniments[random.integers(len(accompaniments))].excerpt(seconds, random) if kind == "duet" else None
    with_piano = piano is not None and len(piano.notes) > 0
    if with_piano:
        audio += random_filter(piano.audio / piano.audio.std(), random, 2) * 10 ** (random.normal(-1, 3) / 20)
        notes += [Note(onset, offset, int(pitch)) for onset, offset, pitch in piano.notes]
    for instrument, gain_db in voices:
        times = (
            changes + random.normal(0, 0.015, len(changes)).clip(-0.02, 0.02) if together else rhythm(seconds, random)
        )
        if with_piano:
            times = near_the_chords(times, piano, random)
        if instrument is None:
            part, played = made_up_voice(times, size, random)
        else:
            pitches = melody(instrument.bank, len(times) - 1, random)
            if len(voices) > 1 and random.random() < 0.8:
                pitches = harmonised(pitches, times, changes, roots, thirds)
            if with_piano:
                pitches = over_the_chords(pitches, times, piano, random)
            part, played = voice(instrument, times, pitches, size, random)
            if len(voices) == 1 and played and LOWEST_DULL < np.median(pitches) < 50 and random.random() < 0.25:
                part = muffled(part, pitches, random)
        if random.random() < 0.4:  # a body: sharp resonances turn vibrato into tremolo
            ring = random.standard_normal(400) * np.exp(-np.arange(400) / random.uniform(20, 100))
            part = scipy.signal.fftconvolve(part, np.r_[4, ring].astype(np.float32))[: len(part)]
        audio += part / (part.std() + 1e-9) * 10 ** (random.normal(gain_db, 3) / 20)
        notes += played
    if random.random() < 0.6:
        audio = reverberate(audio, rooms, random)
    audio = audio / (audio.std() + 1e-9)
    if random.random() < 0.15 or not notes:
        audio = audio + hum(len(audio), random) * 10 ** (random.uniform(-50, -22) / 20)
    noise_db = random.uniform(-70, -18 if notes else 0)
    return audio + random_noise(len(audio), random) * 10 ** (noise_db / 20), notes
