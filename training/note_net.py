"""Train checkpoints/notes.pt, the salience behind onsets, alignment and multi-pitch tracking.

    python training/note_net.py --fonts FluidR3_GM.sf2 MuseScore_General_Full.sf3 --notes FOLDER --rooms FILE...

Needs FluidSynth, SciPy, and torch 2.9 or newer for its optimiser.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from ensembles import clip, folder_instruments, font_instruments
from material import RATE, read_rooms
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from tqdm import trange

from torchbow.features.conditioning import LEVEL
from torchbow.features.frames import loud_level
from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.pitch.note_net import LOWEST_PITCH, PITCHES, NoteNet

SECONDS, BATCH, POOL, FRESH = 2.0, 3, 3000, 1


def example(instruments, rooms, random):
    """Audio at a level around the network's, and the targets for sounding and starting."""
    audio, notes = clip(instruments, rooms, SECONDS, random)
    audio = torch.from_numpy(audio.astype(np.float32))
    time = np.arange(round(SECONDS / ANALYSIS_HOP) + 1) * ANALYSIS_HOP
    targets = np.zeros((2, len(time), PITCHES), np.float16)
    for onset, offset, pitch in notes:
        if 0 <= (key := pitch - LOWEST_PITCH) < PITCHES:
            targets[0, (time >= onset) & (time < offset), key] = 1
            targets[1, :, key] = np.maximum(targets[1, :, key], np.exp(-0.5 * ((time - onset) / 0.015) ** 2))
    return audio * LEVEL / loud_level(audio, RATE), torch.from_numpy(targets)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fonts", nargs="+", required=True)
    parser.add_argument("--notes", nargs="*", type=Path, default=[], help="folders of <instrument>_<pitch>_*.flac")
    parser.add_argument("--rooms", nargs="*", default=[], help="room impulse responses")
    parser.add_argument("--steps", type=int, default=10000)
    parser.add_argument("-o", "--output", default="checkpoints/notes.pt")
    args = parser.parse_args()
    torch.manual_seed(0)
    random, rooms = np.random.default_rng(0), read_rooms(args.rooms)
    instruments = [i for font in args.fonts for i in font_instruments(font)]
    instruments += [i for folder in args.notes for i in folder_instruments(folder)]

    net = NoteNet()
    matrices = [p for p in net.trunk.parameters() if p.ndim == 2 and min(p.shape) > 2]
    others = [p for p in net.parameters() if all(p is not m for m in matrices)]
    optimisers = [
        torch.optim.Muon(matrices, 4e-3, weight_decay=0.02, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, 4e-3),
    ]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(o, lambda k: min((k + 1) / 100, 1, 1.5 * (1 - k / args.steps)))
        for o in optimisers
    ]
    pool, running = [example(instruments, rooms, random) for _ in range(200)], 0
    for step in (bar := trange(args.steps, mininterval=10)):
        pool = pool[-POOL:] + [example(instruments, rooms, random) for _ in range(FRESH)]
        audio, targets = map(torch.stack, zip(*(pool[k] for k in random.integers(len(pool), size=BATCH))))
        sounding, starting = targets.float().unbind(1)
        with torch.autocast("cpu", torch.bfloat16):
            logits = net(audio * 10 ** (torch.randn(BATCH, 1) * 0.3 - 0.2), float(random.normal(0, 0.06)))
        weight = torch.tensor(3.0)
        losses = torch.stack(
            [
                10 * cross_entropy(logits.sounding.float(), sounding),
                30 * cross_entropy(logits.starting.float(), starting, pos_weight=weight),
                0.6 * cross_entropy(logits.onset.float(), starting.amax(-1), pos_weight=weight),
            ]
        )
        net.zero_grad()
        losses.sum().backward()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 1)
        for stepper in optimisers + schedules:
            stepper.step()
        running = 0.99 * running + 0.01 * losses.detach()
        bar.set_postfix_str(str(running.numpy().round(3)), refresh=False)
        if (step + 1) % 500 == 0 or step + 1 == args.steps:
            torch.save({"kind": "note salience", "version": 1, "weights": net.state_dict()}, args.output)


if __name__ == "__main__":
    main()
