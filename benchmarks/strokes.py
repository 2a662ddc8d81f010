"""Notes whose phases are known by construction. No data set has human labels for them."""

import numpy as np
import torch
from harness import data

from torchbow import io
from torchbow.music import midi_to_hz
from torchbow.synth import Violin

RATE, LEAD = 16000, 0.1


def envelope(time, random):
    """A gain over ``time``, and when its attack ends, its release starts and it has fallen by 35 dB."""
    attack, sustain, release = np.exp(random.uniform(np.log([0.015, 0.2, 0.06]), np.log([0.25, 1.6, 0.5])))
    start = attack + sustain
    rise = np.clip(time / attack, 0, 1) ** random.uniform(0.7, 1.5)
    along = np.clip((time - attack) / sustain, 0, 1)
    swell = min(sustain, 1) * (random.uniform(-12, 12) * along + random.uniform(0, 8) * np.sin(np.pi * along))
    return rise * 10 ** ((swell - 35 * np.clip(time - start, 0, None) / release) / 20), (attack, start, start + release)


def diminuendo(time, random):
    """As :func:`envelope`, for a stroke that fades under the bow about as fast as it then rings out."""
    attack, held, fading, ringing = random.uniform([0.03, 0.15, 0.2, 0.2], [0.12, 0.6, 0.45, 0.4])
    start, (fall, decay) = attack + held + fading, random.uniform([20, 35], [55, 80])  # dB a second
    level = -fall * np.clip(time - start + fading, 0, fading) - decay * np.clip(time - start, 0, None)
    return np.clip(time / attack, 0, 1) * 10 ** (level / 20), (attack, start, start + ringing)


def vibrato(time, random):
    """Semitones."""
    return random.choice([0, 0.15, 0.3]) * np.sin(2 * np.pi * (random.uniform(5, 7) * time + random.random()))


def real_notes(count, random):
    """The steady parts of recorded notes under imposed envelopes, with vibrato added by resampling."""
    paths = [path for path in data("notes/*.flac") if "staccato" not in path.name]
    sources = [io.load_audio(path, sample_rate=RATE).samples.numpy() for path in paths]
    time, made = np.arange(-LEAD, 2.6, 1 / RATE), 0
    while made < count:
        source = sources[random.integers(len(sources))]
        gain, marks = envelope(time, random)
        spare = 0.7 * len(source) - 0.5 * RATE - (marks[2] + LEAD) * RATE
        if spare > 0:
            made += 1
            position = 0.5 * RATE + random.uniform(0, spare) + np.cumsum(2 ** (vibrato(time, random) / 12))
            yield torch.tensor(gain * np.interp(position, np.arange(len(source)), source / source.std())).float(), marks


def synthesised_strokes(count, random, envelope=envelope, dullings=(0, 20)):
    """Strokes of our violin and cello, with a noisy attack and a release that loses its high partials first."""
    time = np.arange(-LEAD + 0.01, 2.6, 0.01)
    for _ in range(count):
        body, low = (("violin", 55), ("cello", 40))[random.integers(2)]
        gain, marks = envelope(time, random)
        level = 20 * np.log10(gain + 1e-5)
        pitch = random.integers(low, low + 28) + vibrato(time, random)
        dulling = -np.clip(time - marks[1], 0, None)[:, None] * random.uniform(*dullings) * np.log2(np.arange(1, 41))
        scratch = np.where(time < marks[0], random.uniform(-40, -15), -100)
        pitch, level, dulling, scratch = (torch.tensor(x).float() for x in (pitch, level, dulling, scratch))
        with torch.no_grad():
            yield Violin(RATE, body)(midi_to_hz(pitch), level, dulling, torch.tensor(-30.0), scratch), marks


def fading_strokes(count, random):
    """Only the timbre tells where these are released: the case of Koizumi's section 4.4.2."""
    return synthesised_strokes(count, random, diminuendo, (15, 50))
