"""Give a piano model its second opinion on velocities, from rendered pairs. Its other weights stay as they are.

    python training/velocity_net.py run/model.pt --rendered pianos -o touched.pt

It takes a minute or two. Longer training does no better on a real piano.
"""

import argparse
from pathlib import Path

import torch
from tqdm import tqdm, trange

from torchbow import io
from torchbow.features.conditioning import conditioned
from torchbow.io.midi.files import load_pedalled
from torchbow.music.rolls import piano_rolls
from torchbow.transcription.deep_kernel.model import latent_velocity
from torchbow.transcription.deep_kernel.velocity_net import Attacks, VelocityNet, attacks, struck_keys

WIDTH, STEPS, LEARNING_RATE, WEIGHT_DECAY = 64, 2500, 2e-3, 0.1
PIECES, CELLS = 16, 24  # a step, and of each piece
NEAR_ONSET = 1 / 3  # the label of a frame that is a hop and a half from it
FORGIVEN = 0.95  # of the error that a piece shares. With less, it learns to doubt the level, which is the best cue.
PIECE_GAIN, PARTIAL_GAIN, FLICKER = 0.1, 0.16, 0.03  # deviations, in compressed amplitude: 0.1 is 2.6 dB
MISSED, DOUBTED = 0.1, 0.4  # the share of other notes that the network misses, and how far it may doubt the rest
LARGE_ERROR = 0.4  # from which the loss grows linearly


@torch.no_grad()
def struck_cells(model, midi):
    """The attacks of one piece in half precision, and then their true latent velocities."""
    levels = model.levels(conditioned(*io.load_audio(midi.with_suffix(".wav"))))
    frame, onset, velocity = (
        roll[None] for roll in piano_rolls(load_pedalled(midi).sounding, levels.shape[1], model.hop)
    )
    _, keys = struck_keys(onset)
    struck = onset.gather(-1, keys) > NEAR_ONSET
    truth = latent_velocity(velocity.gather(-1, keys))
    return [table[struck].half() for table in (*attacks(levels, frame, onset, keys), truth)]


def some_cells(pieces):
    drawn = []
    for number in torch.randint(len(pieces), (PIECES,)):
        cells = torch.randint(len(pieces[number][0]), (CELLS,))
        drawn.append([table[cells] for table in pieces[number]])
    *seen, truth = (torch.stack(tables).float() for tables in zip(*drawn))
    return Attacks(*seen), truth


def disturbed(seen):
    """As another room would colour them, and as the network would hear the other notes."""
    gain = PIECE_GAIN * torch.randn(PIECES, 1, 1, 1, 1)
    colour = PARTIAL_GAIN * torch.randn_like(seen.partials[:, :, :1, :, :1])
    flicker = FLICKER * torch.randn_like(seen.partials[..., :1])
    partials = (seen.partials + (seen.partials > 0) * (gain + colour + flicker)).relu()
    bands = seen.bands + gain + FLICKER * torch.randn_like(seen.bands[..., :1])
    heard = torch.rand_like(seen.others[:, :, :1]) > MISSED
    sureness = 1 - DOUBTED * torch.rand_like(seen.others[..., :1])
    return Attacks(partials, bands, seen.others * heard * sureness, seen.height)


def trained(pieces):
    touch = VelocityNet(WIDTH)
    optimiser = torch.optim.AdamW(touch.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, LEARNING_RATE, total_steps=STEPS, pct_start=0.1)
    for _ in trange(STEPS, mininterval=10):
        seen, truth = some_cells(pieces)
        guess = touch.velocity(disturbed(seen))
        shared = (guess - truth).mean(1, keepdim=True)
        loss = torch.nn.functional.smooth_l1_loss(guess - FORGIVEN * shared, truth, beta=LARGE_ERROR)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return touch


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", type=Path)
    parser.add_argument("--rendered", type=Path, required=True)
    parser.add_argument("-o", "--output", type=Path, required=True)
    args = parser.parse_args()
    torch.manual_seed(0)
    model = io.load_model(args.model)
    pieces = [struck_cells(model, midi) for midi in tqdm(sorted(args.rendered.glob("*.mid")), mininterval=10)]
    model.touch = trained(pieces)
    model.options["touch"] = WIDTH
    io.save_model(args.output, model)


if __name__ == "__main__":
    main()
