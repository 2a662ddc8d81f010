"""Note phases against envelope-slope fitting, on notes with boundaries known by construction."""

import numpy as np
import torch
from harness import row, run, table
from strokes import LEAD, RATE, real_notes, synthesised_strokes
from torch.nn.utils.rnn import pad_sequence

from torchbow.expression import NotePhases, envelope_phases
from torchbow.features import Loudness, Timbre, principal_components


def described(notes):
    """Each note's loudness and timbre over a faint hiss, and its two true boundaries."""
    for audio, (attack_end, release_start, end) in notes:
        audio = audio + 3e-4 * audio.abs().max() * torch.randn_like(audio)
        frames = slice(round(100 * LEAD), round(100 * (LEAD + end)))
        loudness, timbre = Loudness(RATE)(audio)[frames], Timbre(RATE)(audio)[frames]
        yield loudness, principal_components(timbre, loudness.isfinite()), (attack_end, release_start)


def error_rates(loudness, timbre, true):
    lengths = torch.tensor([len(x) for x in loudness])
    ours = torch.stack(NotePhases()(pad_sequence(loudness, True), pad_sequence(timbre, True), lengths)[:2], 1)
    baseline = torch.tensor([envelope_phases(x) for x in loudness])
    return [((found - torch.tensor(true)).abs() > 0.05).double().mean(0).tolist() for found in (ours, baseline)]


def accuracy():
    torch.manual_seed(0)
    table("boundaries more than 50 ms off", "torchbow", "envelope slopes", "fewer errors")
    for name, make in (("real notes, imposed envelopes", real_notes), ("synthesised strokes", synthesised_strokes)):
        rates = error_rates(*zip(*described(make(400, np.random.default_rng(0)))))
        for boundary, ours, baseline in zip(("attack", "release"), *rates):
            row(f"{name}: {boundary}", f"{ours:.1%}", f"{baseline:.1%}", f"{1 - ours / baseline:.0%}")


if __name__ == "__main__":
    run(accuracy)
