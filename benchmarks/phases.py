"""Note phases against envelope-slope fitting, on notes with boundaries known by construction."""

import numpy as np
import torch
from harness import row, run, table
from strokes import LEAD, RATE, fading_strokes, real_notes, synthesised_strokes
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
    levels, colours = pad_sequence(loudness, True), pad_sequence(timbre, True)
    variants = (NotePhases(), colours), (NotePhases(), 0 * colours), (NotePhases(steps=0), colours)
    found = [torch.stack(layer(levels, features, lengths)[:2], 1) for layer, features in variants]
    found.append(torch.tensor([envelope_phases(x) for x in loudness]))
    return [((times - torch.tensor(true)).abs() > 0.05).double().mean(0).tolist() for times in found]


def accuracy():
    """The settings were chosen on the notes of another seed."""
    torch.manual_seed(0)
    table("boundaries more than 50 ms off", "torchbow", "without timbre", "without EM", "envelope slopes")
    for make in (real_notes, synthesised_strokes, fading_strokes):
        rates = error_rates(*zip(*described(make(300, np.random.default_rng(0)))))
        for boundary, *each in zip(("attack", "release"), *rates):
            row(f"{make.__name__.replace('_', ' ')}: {boundary}", *(f"{rate:.1%}" for rate in each))


if __name__ == "__main__":
    run(accuracy)
