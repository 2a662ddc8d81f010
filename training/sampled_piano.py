"""A piano from single notes, with its dampers, its pedal, and the strings that ring in sympathy."""

from collections import defaultdict

import numba
import numpy as np
import scipy.signal
from material import RATE, play_font, read, trimmed

from torchbow.synth.plain_piano import synthetic_key

KEYS, VELOCITIES = range(21, 109, 2), (35, 70, 110)
UNDAMPED = 90  # the lowest key without a damper
RINGING_SECONDS, RINGING_PARTIALS = 2.5, 12


def faded(samples):
    """A sample that stops would teach that a note can end without its damper, so its second half dies away."""
    half = len(samples) // 2
    return samples * np.r_[np.ones(len(samples) - half), np.hanning(2 * half)[half:]].astype(np.float32)


def folder_piano(folder):
    """Samples by key, softest first."""
    piano = defaultdict(list)
    for (key, _), path in sorted((tuple(map(int, path.stem.split("_"))), path) for path in folder.glob("*_*")):
        piano[key].append(faded(trimmed(read(path), 0.1)))
    return piano


def font_piano(font):
    played = iter(play_font(font, 0, [(key, velocity) for key in KEYS for velocity in VELOCITIES], 7.0))
    return {key: [faded(trimmed(next(played), 0.1)) for _ in VELOCITIES] for key in KEYS}


def synthetic_piano(random):
    return {key: [faded(trimmed(synthetic_key(key, v, random, 7).numpy())) for v in VELOCITIES] for key in KEYS}


@numba.njit(fastmath=True)
def add_note(audio, closed, samples, step, gain, held, again, fading, damping, restriking, dullness, leak):
    """Resample by cubic interpolation, through a one-pole low-pass. The rates are in nepers a sample.

    After ``held`` samples the damper acts as far as it is ``closed``: on the high partials first, and only slowly on
    the share ``leak``. From ``again`` on, a new stroke takes the string over.
    """
    position, smooth, low, free, slow = 1.0, 0.0, 0.0, 1.0, 1.0
    for n in range(len(audio)):
        i, f = int(position), position % 1
        if i + 2 >= len(samples) or gain * (free + leak * slow) < 2e-6:
            break
        a, b, c, d = samples[i - 1], samples[i], samples[i + 1], samples[i + 2]
        value = b + f / 2 * (c - a + f * (2 * a - 5 * b + 4 * c - d + f * (3 * (b - c) + d - a)))
        smooth = dullness * smooth + (1 - dullness) * value
        low += 0.3 * (smooth - low)
        audio[n] += gain * (free + leak * slow) * (low + (smooth - low) * (0.5 + 0.5 * free))
        rate = damping * closed[n] if n >= held else 0.0
        free, slow = max(free * (1 - rate), 1e-9), slow * (1 - rate / 5)
        gain *= 1 - fading - (restriking if n >= again else 0.0)
        position += step


def knock(random):
    """The noise of a key, hammer or pedal, with a peak of one."""
    time = np.arange(RATE // 6) / RATE
    band = scipy.signal.butter(1, [random.uniform(30, 120), random.uniform(200, 1800)], "band", fs=RATE)
    noise = scipy.signal.lfilter(*band, random.standard_normal(len(time))) * np.exp(-time / random.uniform(0.01, 0.05))
    return noise / np.abs(noise).max()


def open_strings(random):
    """The impulse response of all strings without their dampers, with an energy of one."""
    time = np.arange(round(RINGING_SECONDS * RATE), dtype=np.float32) / RATE
    response, orders = np.zeros_like(time), np.arange(1, RINGING_PARTIALS + 1)
    for key in range(21, 109):
        partials = 440 * 2 ** ((key + random.normal(0, 0.05) - 69) / 12) * orders * np.sqrt(1 + 3e-4 * orders**2)
        for hz in partials[partials < 0.4 * RATE].tolist():
            response += random.normal() * np.exp(-time * (0.6 + hz / 700)) * np.sin(2 * np.pi * hz * time)
    return faded(response / np.linalg.norm(response))


def dampers(pedal, size, random):
    """How far the pedal leaves the dampers on the strings at each sample. In between lies the half pedal."""
    ticks = np.arange(size // 16 + 1) * 16 / RATE
    positions = np.r_[0, pedal[:, 1]][pedal[:, 0].searchsorted(ticks, "right")]
    window = np.hanning(random.integers(20, 90))
    positions = np.convolve(positions, window / window.sum(), "same")
    lifted = ((positions - random.normal(60, 4)) / random.uniform(25, 60) + 0.5).clip(0, 1)
    return ((1 - lifted) ** 2).repeat(16)[:size].astype(np.float32)


def in_sympathy(audio, closed, strings, random):
    """What the open strings add during each press of the pedal, which also rustles as it goes down."""
    ringing, is_open = np.zeros_like(audio), np.r_[False, closed < 0.2, False]
    for down, lift in np.flatnonzero(np.diff(is_open)).reshape(-1, 2):
        drive = audio[down:lift].copy()
        drive[:800] += random.standard_normal(len(drive[:800])) * audio.std() * random.uniform(0, 0.3)
        sound = scipy.signal.fftconvolve(drive, strings[: len(drive) + RATE // 4])[: len(drive) + RATE // 4]
        sound[len(drive) :] *= np.exp(-np.arange(len(sound) - len(drive)) / (0.05 * RATE))
        ringing[down:][: len(sound)] += sound[: len(audio) - down]
    return ringing * (audio.std() / (ringing.std() + 1e-9) * np.mean(is_open) ** 0.5)


def play(notes, pedal, seconds, piano, strings, random):
    """Each call voices, tunes and damps the piano anew.

    The samples have equal peaks, so velocity sets the gain, and the treble is softer as on the pianos with true levels.
    """
    audio = np.zeros((seconds + 1) * RATE, np.float32)
    closed, sampled, keys = dampers(pedal, len(audio), random), np.array(sorted(piano)), np.arange(128)
    stretch = random.uniform(0, 0.12) * np.linspace(-1.5, 1.5, 128) ** 3
    tuning = random.normal(0, 0.07) + random.normal(0, 0.025, 128) + stretch
    treble = random.uniform(0.08, 0.26) * (keys - 58).clip(0)
    bass = random.uniform(0, 0.15) * (52 - keys).clip(0)
    gains = 10 ** ((random.normal(0, 1.0, 128) - treble - bass) / 20)
    borrowed, curve = keys + random.normal(0, 2, 128), random.uniform(1.6, 2.2)
    decays = random.uniform(0.03, 0.12) * 2 ** ((60 - keys) / 36 + random.normal(0, 0.3, 128))
    decays[UNDAMPED:] = 0.4
    fading, leak, falling = random.choice([0, 0, 0.4, 0.8]), 10 ** random.uniform(-2.5, -1.2), random.uniform(0, 0.02)
    felt = random.choice([0, random.uniform(0.02, 0.15)])  # how much darker than its layer a soft note is
    knocks, knocking = [knock(random) for _ in range(6)], 10 ** (random.uniform(-34, -12) / 20)
    noises, next_onsets = [], {}
    for onset, release, key, velocity in sorted(notes.rows(), reverse=True):
        source = sampled[np.abs(sampled - borrowed[key]).argmin()]
        layers = piano[source]
        samples = layers[int(np.clip((velocity - 20 + random.normal(0, 5)) / 85 * len(layers), 0, len(layers) - 1))]
        step = 2 ** ((key + tuning[key] - source) / 12)
        corner_hz = 440 * 2 ** ((key - 69) / 12) + (velocity / 10) ** 2 * 4 / max(felt, 0.1 * (len(layers) == 1), 1e-4)
        times = (np.array([release + falling, next_onsets.get(key, np.inf)]) - onset).clip(max=seconds) * RATE
        rates = np.array([fading, 1 / decays[key], 10 ** random.uniform(0, 1.7)]) / RATE
        start, gain, dullness = (
            int(onset * RATE),
            gains[key] * (velocity / 127) ** curve,
            np.exp(-2 * np.pi * corner_hz / RATE),
        )
        add_note(audio[start:], closed[start:], samples, step, gain, *times, *rates, dullness, leak)
        noises += [(onset, (velocity / 127) ** 1.3), (release, 0.06 * random.random())]
        next_onsets[key] = onset
    thump = random.uniform(0, 0.3)
    noises += [(lift / RATE, thump * random.random()) for lift in np.flatnonzero(np.diff(1 * (closed > 0.5)) > 0)]
    for time, size in noises:
        place = audio[int(time * RATE) :][: len(knocks[0])]
        place += knocks[random.integers(len(knocks))][: len(place)] * (knocking * size)
    audio += in_sympathy(audio, closed, strings, random) * 10 ** (random.uniform(-32, -14) / 20)
    return audio[: seconds * RATE]
