"""Train checkpoints/ear.pt, the network behind onsets, alignment, pitch and following.

    python training/ear.py --fonts FILE... --notes FOLDER... --pianos FOLDER... --rooms FILE... \\
        --scores FILE... --performances FILE...

It needs FluidSynth. A run that was stopped goes on from the state that it keeps beside its output.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from duets import accompaniments
from ensembles import clip, folder_instruments, font_instruments, piano_instrument
from material import RATE, read_rooms
from piano_music import read_performances, read_scores
from sampled_piano import folder_piano
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from tqdm import trange

from torchbow.features.conditioning import LEVEL
from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.hearing.network import BEFORE_SAMPLES, LOWEST_PITCH, PITCHES, EarNet, Spectra, after_samples
from torchbow.lightning.optimiser import MuonAndAdam

FRAMES, BATCH, POOL, FRESH = 200, 4, 3000, 2
ACCOMPANIMENTS, SOFT_SHARE = 240, 0.08
QUICK_WEIGHT, ONSET_SPREAD = 0.3, 0.015
TUNINGS = np.linspace(-0.4, 0.4, 17)


def example(instruments, pianos, rooms, random):
    """Audio with its context, and the targets for sounding and starting. Some clips begin or end in mid-note."""
    audio, notes = clip(instruments, pianos, rooms, after_samples(FRAMES) / RATE + 0.01, random)
    audio = LEVEL * audio[RATE - BEFORE_SAMPLES :][: BEFORE_SAMPLES + after_samples(FRAMES)]
    first = random.uniform(-0.1, 0.3) if random.random() < 0.1 else -1
    last = random.uniform(1.5, 2.1) if random.random() < 0.1 else 9
    clock = (np.arange(len(audio)) - BEFORE_SAMPLES) / RATE
    audio = audio * ((clock >= first) & (clock < last))

    time = np.arange(FRAMES) * ANALYSIS_HOP
    targets = np.zeros((2, FRAMES, PITCHES), np.float16)
    for onset, offset, pitch, attacked in notes:
        if 0 <= (key := pitch - LOWEST_PITCH) < PITCHES and min(offset, last) > max(onset, first) + 0.01:
            onset = max(onset, first)
            targets[0, (time >= onset) & (time < min(offset, last)), key] = 1
            peak = attacked * np.exp(-0.5 * ((time - onset) / ONSET_SPREAD) ** 2)
            targets[1, :, key] = np.maximum(targets[1, :, key], peak)
    return torch.from_numpy(audio.astype(np.float32)), torch.from_numpy(targets)


def gains(count):
    """Most clips are near the conditioned level, and some are a soft passage, up to 30 dB under it."""
    decibels = torch.randn(count, 1) * 7 - 4
    is_soft = torch.rand(count, 1) < SOFT_SHARE
    return 10 ** (torch.where(is_soft, -15 - 15 * torch.rand(count, 1), decibels) / 20)


def losses_of(logits, sounding, starting):
    weight = torch.tensor(3.0)
    return torch.stack(
        [
            12 * cross_entropy(logits.sounding, sounding),
            30 * cross_entropy(logits.starting, starting, pos_weight=weight),
            0.6 * cross_entropy(logits.onset, starting.amax(-1), pos_weight=weight),
        ]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fonts", nargs="+", required=True)
    parser.add_argument("--notes", nargs="*", type=Path, default=[], help="folders of <instrument>_<pitch>_<manner>")
    parser.add_argument("--pianos", nargs="+", type=Path, required=True, help="folders of <key>_<layer>")
    parser.add_argument("--rooms", nargs="*", default=[], help="room impulse responses")
    parser.add_argument("--scores", nargs="*", type=Path, default=[], help="music for the piano to play")
    parser.add_argument("--performances", nargs="*", type=Path, default=[], help="piano MIDI with its pedal")
    parser.add_argument("--start", type=Path, help="an ear to go on from")
    parser.add_argument("--learning-rate", type=float, default=5e-3)
    parser.add_argument("--steps", type=int, default=10000)
    parser.add_argument("-o", "--output", type=Path, default="checkpoints/ear.pt")
    args = parser.parse_args()
    instruments = [i for font in args.fonts for i in font_instruments(font)]
    instruments += [i for folder in args.notes for i in folder_instruments(folder)]
    instruments += [piano_instrument(folder) for folder in args.pianos]
    music = read_scores(args.scores), read_performances(args.performances)
    pianos = list(accompaniments(ACCOMPANIMENTS, [*map(folder_piano, args.pianos)], *music, np.random.default_rng(0)))

    torch.manual_seed(0)
    net = EarNet()
    if args.start:
        net.load_state_dict(torch.load(args.start)["weights"])
    fronts = [Spectra(tuning) for tuning in TUNINGS]
    rooms = read_rooms(args.rooms)
    matrices = [p for p in net.trunk.parameters() if p.ndim == 2 and min(p.shape) > 2]
    others = [p for p in net.parameters() if all(p is not m for m in matrices)]
    optimiser = MuonAndAdam(matrices, others, args.learning_rate)
    first = 0
    kept = args.output.with_suffix(".state")
    if kept.exists():
        first, weights, state = torch.load(kept)
        net.load_state_dict(weights)
        optimiser.load_state_dict(state)

    random = np.random.default_rng(first)
    pool, running = [example(instruments, pianos, rooms, random) for _ in range(200)], 0
    for step in (bar := trange(first, args.steps, mininterval=30)):
        pool = pool[-POOL:] + [example(instruments, pianos, rooms, random) for _ in range(FRESH)]
        audio, targets = map(torch.stack, zip(*(pool[k] for k in random.integers(len(pool), size=BATCH))))
        tuning = random.normal(0, 0.06 if random.random() < 0.8 else 0.2)
        spectra = fronts[np.abs(TUNINGS - tuning).argmin()](audio * gains(BATCH))
        quick, settled = (losses_of(logits, *targets.float().unbind(1)) for logits in net.both_logits(spectra))
        optimiser.zero_grad()
        (settled + QUICK_WEIGHT * quick).sum().backward()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 1)
        for group in optimiser.param_groups:
            group["lr"] = args.learning_rate * min((step + 1) / 100, 1, 1.5 * (1 - step / args.steps))
        optimiser.step()
        running = 0.99 * running + 0.01 * torch.cat([settled, quick]).detach()
        bar.set_postfix_str(str(running.numpy().round(3)), refresh=False)
        if (step + 1) % 250 == 0 or step + 1 == args.steps:
            torch.save((step + 1, net.state_dict(), optimiser.state_dict()), kept)
            torch.save({"kind": "ear", "version": 1, "weights": net.state_dict()}, args.output)


if __name__ == "__main__":
    main()
