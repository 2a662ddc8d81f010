"""Render the audio and MIDI pairs that checkpoints/piano.pt learns from, then train on them.

    python training/render_pianos.py -o pianos --samples FOLDER... --fonts FILE... --rooms FILE...
    torchbow train --config piano -o run --data.folder pianos

A sample folder holds one piano, as ``<key>_<layer>.<ending>`` with layer 1 softest. Fonts need FluidSynth.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
import soundfile
from ensembles import read_at
from material import RATE, play_font, random_filter, random_noise, read, read_rooms, reverberate, trimmed
from tqdm import trange

from torchbow.io import save_midi
from torchbow.synth.plain_piano import synthetic_key
from torchbow.transcription.practice import random_piece

SECONDS = 20
KEYS, VELOCITIES = range(21, 109, 2), (35, 70, 110)


def folder_piano(folder):
    """Samples by key, softest first."""
    piano = defaultdict(list)
    for (key, _), path in sorted((tuple(map(int, path.stem.split("_"))), path) for path in folder.glob("*_*")):
        piano[key].append(trimmed(read(path), 0.1))
    return piano


def font_piano(font):
    played = iter(play_font(font, 0, [(key, velocity) for key in KEYS for velocity in VELOCITIES], 5.0))
    return {key: [trimmed(next(played), 0.1) for _ in VELOCITIES] for key in KEYS}


def play(notes, piano, random):
    """The samples have equal peaks, so velocity sets the gain. Each call voices, tunes and damps the piano anew."""
    audio, sampled = np.zeros((SECONDS + 6) * RATE, np.float32), np.array(sorted(piano))
    tuning = (
        random.normal(0, 0.06)
        + random.normal(0, 0.025, 128)
        + random.uniform(0, 0.12) * np.linspace(-1.5, 1.5, 128) ** 3
    )
    gains = 10 ** ((random.normal(0, 1.2, 128) - random.uniform(0, 0.12) * np.abs(np.arange(128) - 60)) / 20)
    borrowed, curve = np.arange(128) + random.normal(0, 1.5, 128), random.uniform(1.5, 2.3)
    damping, fading = random.uniform(0.03, 0.12), random.choice([0, 0, 0.4, 0.8])
    for onset, offset, key, velocity in notes.rows():
        source = sampled[np.abs(sampled - borrowed[key]).argmin()]
        layers = piano[source]
        samples = layers[int(np.clip((velocity - 20 + random.normal(0, 6)) / 90 * len(layers), 0, len(layers) - 1))]
        release = damping * 2 ** ((60 - key) / 36) if key < 90 else 0.3  # the top strings have no dampers
        time = np.arange(int((offset - onset + 5 * release) * RATE), dtype=np.float32)[: 5 * RATE] / RATE
        note = read_at(samples, 0.0, np.full(len(time), 2 ** ((key + tuning[key] - source) / 12)))
        note *= np.exp(-np.maximum(time - (offset - onset), 0) / release - fading * time)
        audio[int(onset * RATE) :][: len(note)] += note * (gains[key] * (velocity / 127) ** curve)
    return audio[: SECONDS * RATE]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--samples", nargs="*", type=Path, default=[])
    parser.add_argument("--fonts", nargs="*", default=[])
    parser.add_argument("--rooms", nargs="*", default=[])
    parser.add_argument("--hours", type=float, default=5)
    args = parser.parse_args()
    random, rooms = np.random.default_rng(0), read_rooms(args.rooms)
    synthetic = {key: [trimmed(synthetic_key(key, v, random).numpy()) for v in VELOCITIES] for key in KEYS}
    pianos = [*map(folder_piano, args.samples)] * 2 + [*map(font_piano, args.fonts), synthetic]
    args.output.mkdir(parents=True, exist_ok=True)
    for number in trange(round(args.hours * 3600 / SECONDS), mininterval=10):
        notes = random_piece(SECONDS, random)
        audio = random_filter(play(notes, pianos[number % len(pianos)], random), random, random.uniform(1, 4))
        audio = reverberate(audio, rooms, random) if random.random() < 0.7 else audio
        audio = audio + random_noise(len(audio), random) * audio.std() * 10 ** (random.uniform(-65, -28) / 20)
        soundfile.write(args.output / f"{number:04}.wav", 0.9 * audio / np.abs(audio).max(), RATE)
        save_midi(args.output / f"{number:04}.mid", notes)


if __name__ == "__main__":
    main()
