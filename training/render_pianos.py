"""Render the audio and MIDI pairs that checkpoints/piano.pt learns from, then train on them.

    python training/render_pianos.py -o pianos --samples FOLDER... --fonts FILE... --rooms FILE... \\
        --scores FILE... --performances FILE...
    torchbow train --config piano -o run --data.folder pianos

A sample folder holds one piano, as ``<key>_<layer>.<ending>`` with layer 1 softest. Fonts need FluidSynth.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numba
import numpy as np
import scipy.signal
import soundfile
from material import RATE, play_font, random_filter, random_noise, read, read_rooms, reverberate, trimmed
from piano_music import read_performances, read_scores, some_music
from tqdm import trange

from torchbow.io import FileError, save_midi
from torchbow.lightning.pairs import checked_pair
from torchbow.music.notes import Notes
from torchbow.synth.plain_piano import synthetic_key

SECONDS = 20
KEYS, VELOCITIES = range(21, 109, 2), (35, 70, 110)
UNDAMPED = 90  # the lowest key without a damper


def folder_piano(folder):
    """Samples by key, softest first."""
    piano = defaultdict(list)
    for (key, _), path in sorted((tuple(map(int, path.stem.split("_"))), path) for path in folder.glob("*_*")):
        piano[key].append(trimmed(read(path), 0.1))
    return piano


def font_piano(font):
    played = iter(play_font(font, 0, [(key, velocity) for key in KEYS for velocity in VELOCITIES], 5.0))
    return {key: [trimmed(next(played), 0.1) for _ in VELOCITIES] for key in KEYS}


@numba.njit(fastmath=True)
def add_note(audio, samples, step, gain, held, fading, damping, dullness):
    """Resample by cubic interpolation, through a one-pole low-pass, fading at one rate and then under the damper."""
    position, smooth = 1.0, 0.0
    for n in range(len(audio)):
        i, f = int(position), position % 1
        if i + 2 >= len(samples) or abs(gain) < 1e-6:
            break
        a, b, c, d = samples[i - 1], samples[i], samples[i + 1], samples[i + 2]
        value = b + f / 2 * (c - a + f * (2 * a - 5 * b + 4 * c - d + f * (3 * (b - c) + d - a)))
        smooth = dullness * smooth + (1 - dullness) * value
        audio[n] += gain * smooth * min((len(samples) - i) / 1600, 1)
        gain *= fading if n < held else damping
        position += step


def knock(random):
    """The noise of a key, hammer or pedal, with a peak of one."""
    time = np.arange(RATE // 6) / RATE
    band = scipy.signal.butter(1, [random.uniform(30, 120), random.uniform(200, 1800)], "band", fs=RATE)
    noise = scipy.signal.lfilter(*band, random.standard_normal(len(time))) * np.exp(-time / random.uniform(0.01, 0.05))
    return noise / np.abs(noise).max()


def play(notes, piano, random):
    """The audio, and the notes as far as their samples last. Each call voices, tunes and damps the piano anew.

    The samples have equal peaks, so velocity sets the gain, and the treble is softer as on the pianos with true levels.
    """
    audio = np.zeros((SECONDS + 1) * RATE, np.float32)
    sampled = np.array(sorted(piano))
    keys = np.arange(128)
    stretch = random.uniform(0, 0.12) * np.linspace(-1.5, 1.5, 128) ** 3
    tuning = random.normal(0, 0.07) + random.normal(0, 0.025, 128) + stretch
    treble = random.uniform(0.08, 0.26) * (keys - 58).clip(0)
    bass = random.uniform(0, 0.15) * (52 - keys).clip(0)
    gains = 10 ** ((random.normal(0, 1.0, 128) - treble - bass) / 20)
    borrowed, curve = keys + random.normal(0, 2, 128), random.uniform(1.6, 2.2)
    damping, fading = random.uniform(0.03, 0.12), random.choice([0, 0, 0.4, 0.8])
    felt = random.choice([0, random.uniform(0.02, 0.15)])  # how much darker than its layer a soft note is
    knocks = [knock(random) for _ in range(6)]
    knocking = 10 ** (random.uniform(-34, -12) / 20)
    rows = []
    for onset, offset, key, velocity in notes.rows():
        source = sampled[np.abs(sampled - borrowed[key]).argmin()]
        layers = piano[source]
        samples = layers[int(np.clip((velocity - 20 + random.normal(0, 5)) / 85 * len(layers), 0, len(layers) - 1))]
        release = damping * 2 ** ((60 - key) / 36) if key < UNDAMPED else 0.3
        step = 2 ** ((key + tuning[key] - source) / 12)
        gain = gains[key] * (velocity / 127) ** curve
        corner_hz = 440 * 2 ** ((key - 69) / 12) + (velocity / 10) ** 2 * 4 / max(felt, 0.1 * (len(layers) == 1), 1e-4)
        rates = np.exp(-np.array([fading, fading + 1 / release, 2 * np.pi * corner_hz]) / RATE)
        add_note(audio[int(onset * RATE) :], samples, step, gain, (offset - onset) * RATE, *rates)
        for time, size in ((onset, (velocity / 127) ** 1.3), (offset, 0.06 * random.random())):
            audio[int(time * RATE) :][: len(knocks[0])] += knocks[random.integers(len(knocks))] * (knocking * size)
        rows.append((onset, min(offset, onset + len(samples) / step / RATE), key, velocity))
    return audio[: SECONDS * RATE], Notes.from_rows(rows)


def through_the_case(audio, random):
    """Soundboard, lid and the place of the microphone give each partial a gain of its own."""
    time = np.arange(RATE // 12) / RATE
    echoes = random.standard_normal(len(time)) * np.exp(-time / random.uniform(0.003, 0.02))
    echoes *= random.uniform(0.2, 1.2) / np.linalg.norm(echoes)
    echoes[0] += 1
    return scipy.signal.oaconvolve(audio, echoes.astype(np.float32))[: len(audio)]


def on_a_phone(audio, random):
    """No bass, less treble, and an automatic gain."""
    band = scipy.signal.butter(2, [random.uniform(90, 320), random.uniform(3400, 7500)], "band", fs=RATE, output="sos")
    audio = scipy.signal.sosfilt(band, audio)
    pole = np.exp(-1 / (random.uniform(0.1, 0.6) * RATE))
    power = scipy.signal.lfilter([1 - pole], [1, -pole], audio**2) / audio.var()
    return audio / (power + 0.3) ** random.uniform(0, 0.2)


def recorded(audio, rooms, random):
    audio = through_the_case(audio, random) if random.random() < 0.7 else audio
    audio = random_filter(audio, random, random.uniform(1, 3.5))
    audio = reverberate(audio, rooms, random) if random.random() < 0.7 else audio
    audio = audio + random_noise(len(audio), random) * audio.std() * 10 ** (random.uniform(-62, -25) / 20)
    return on_a_phone(audio, random) if random.random() < 0.12 else audio


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, required=True)
    for name in ("samples", "fonts", "rooms", "scores", "performances"):
        parser.add_argument(f"--{name}", nargs="*", type=Path, default=[])
    parser.add_argument("--hours", type=float, default=6)
    args = parser.parse_args()
    random, rooms = np.random.default_rng(0), read_rooms(args.rooms)
    scores = read_scores(args.scores)
    performances = read_performances(args.performances)
    synthetic = {key: [trimmed(synthetic_key(key, v, random).numpy()) for v in VELOCITIES] for key in KEYS}
    pianos = [*map(folder_piano, args.samples)] * 2 + [*map(font_piano, args.fonts), synthetic]
    args.output.mkdir(parents=True, exist_ok=True)
    for number in trange(round(args.hours * 3600 / SECONDS), mininterval=10):
        audio, notes = play(some_music(SECONDS, scores, performances, random), pianos[number % len(pianos)], random)
        audio = recorded(audio, rooms, random)
        paths = [args.output / f"{number:04}.{end}" for end in ("wav", "mid")]
        soundfile.write(paths[0], 0.9 * audio / np.abs(audio).max(), RATE)
        save_midi(paths[1], notes)
        try:
            checked_pair(*paths)
        except FileError:  # a few pieces are so blurred that training would take their MIDI for another's
            for path in paths:
                path.unlink()


if __name__ == "__main__":
    main()
