"""Render the audio and MIDI pairs that checkpoints/piano.pt learns from, then train on them.

    python training/render_pianos.py -o pianos --samples FOLDER... --fonts FILE... --rooms FILE... \\
        --scores FILE... --performances FILE...
    torchbow train --config piano -o run --data.folder pianos

A sample folder holds one piano, as ``<key>_<layer>.<ending>`` with layer 1 softest. Fonts need FluidSynth.
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile
import torch
from material import RATE, random_filter, random_noise, read_rooms, reverberate
from piano_music import read_performances, read_scores, some_music
from sampled_piano import folder_piano, font_piano, open_strings, play, synthetic_piano
from tqdm import trange

from torchbow.io import FileError, save_midi
from torchbow.lightning.pairs import checked_pair

SECONDS = 20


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
    strings = [open_strings(random) for _ in range(4)]
    pianos = [*map(folder_piano, args.samples)] * 2 + [*map(font_piano, args.fonts), synthetic_piano(random)]
    args.output.mkdir(parents=True, exist_ok=True)
    for number in trange(round(args.hours * 3600 / SECONDS), mininterval=10):
        notes, pedal = some_music(SECONDS, scores, performances, random)
        audio = play(notes, pedal, SECONDS, pianos[number % len(pianos)], strings[number % len(strings)], random)
        audio = recorded(audio, rooms, random)
        paths = [args.output / f"{number:04}.{end}" for end in ("wav", "mid")]
        soundfile.write(paths[0], 0.9 * audio / np.abs(audio).max(), RATE)
        save_midi(paths[1], notes, pedal=torch.from_numpy(pedal))
        try:
            checked_pair(*paths)
        except FileError:  # a few pieces are so blurred that training would take their MIDI for another's
            for path in paths:
                path.unlink()


if __name__ == "__main__":
    main()
