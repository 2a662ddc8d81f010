"""The waveguides beside STK's clarinet (which needs g++ and libstk-dev), and how well their controls are found."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from harness import data, race, row, run, seconds, speed_table, table

from torchbow import io
from torchbow.fitting import TimbreLoss, fit_waveguide, waveguide_posterior
from torchbow.music import midi_to_hz
from torchbow.synth import Clarinet

RATE, TWO = 44100, ("pressure", "noise")


def own_notes(count):
    """A second of the clarinet at random settings, once its attack is over, under a noise that no fit uses."""
    random = np.random.default_rng(0)
    for k in range(count):
        true = {
            "pressure": random.uniform(0.58, 1.05),
            "noise": float(np.exp(random.uniform(np.log(0.02), np.log(0.3)))),
        }
        f0_hz = midi_to_hz(torch.full((130,), random.uniform(50, 84)))
        breath = torch.lerp(torch.tensor(0.7), torch.tensor(true["pressure"]), (torch.arange(130) / 10 - 1).clamp(0, 1))
        yield (
            Clarinet(RATE)(f0_hz, pressure=breath, noise=true["noise"], generator=torch.Generator().manual_seed(k))[
                -RATE:
            ],
            true,
        )


def speed():
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            ["g++", "-O2", Path(__file__).with_name("stk_clarinet.cpp"), "-lstk", "-o", f"{folder}/stk"], check=True
        )
        stk = float(subprocess.check_output(f"{folder}/stk"))
    clarinet, f0_hz = Clarinet(RATE), torch.full((1000,), 220.0)
    controls = {
        name: torch.full((1000,), control.default + 0.01, requires_grad=True)
        for name, control in Clarinet.controls.items()
    }
    bell, weights = torch.zeros(1000, 14), torch.randn(10 * RATE)
    speed_table()
    race("one voice, 10 s", seconds(torch.no_grad()(lambda: clarinet(f0_hz, **controls)), 20), "STK", stk)
    race(
        "the same with gradients",
        seconds(lambda: clarinet(f0_hz, **controls).backward(weights), 20),
        "STK, forward only",
        stk,
    )
    race("forward, with the bell's equaliser", seconds(lambda: clarinet(f0_hz, bell_db=bell), 20), "STK", stk)
    note = next(own_notes(1))[0]
    race(
        "default fit of a note",
        seconds(lambda: fit_waveguide(note, RATE)),
        "the grid",
        seconds(lambda: fit_waveguide(note, RATE, method="grid")),
    )


def recovery():
    table("own sound, 60 settings", "pressure within 3%", "noise within 10%", "both")
    for name, options in (("those two controls free", {"free": TWO}), ("all controls free", {})):
        fits = [(fit_waveguide(audio, RATE, **options).controls, true) for audio, true in own_notes(60)]
        near = np.array([[abs(found[k][50] / true[k] - 1) for k in TWO] for found, true in fits]) < [0.03, 0.1]
        row(name, *(f"{share:.0%}" for share in (*near.mean(0), near.all(1).mean())))


def coverage():
    ranks = []
    for audio, true in own_notes(50):
        draws = waveguide_posterior(audio, RATE, free=TWO, draws=200)
        ranks.append([float((draws[name] < true[name]).float().mean()) for name in TWO])
    table("truth inside the interval, 50 settings", *TWO)
    for level in (0.5, 0.9):
        row(f"{level:.0%} interval", *(f"{share:.0%}" for share in (np.abs(np.array(ranks) - 0.5) < level / 2).mean(0)))


def clarinet_notes():
    """The first second of each Bach10 clarinet's longest note."""
    for stem in data("bach10/*_clarinet.flac"):
        notes = np.genfromtxt(stem.with_suffix(".notes.csv"), delimiter=",", names=True)
        start = round(RATE * notes["onset"][(notes["offset"] - notes["onset"]).argmax()])
        yield io.load_audio(stem, sample_rate=RATE).samples[start : start + RATE]


def real_notes():
    loss = TimbreLoss(RATE, level=False)
    cello = (io.load_audio(path, sample_rate=RATE).samples for path in data("notes/cello*arco.flac"))
    table("median MFCC distance in the middle 0.2 s", "gradient", "grid", "ratio")
    for instrument, notes in (("clarinet", clarinet_notes()), ("bowed", cello)):
        distances = []
        for audio in notes:
            middle = slice(len(audio) // 2 - 4410, len(audio) // 2 + 4410)
            fits = (fit_waveguide(audio, RATE, instrument=instrument, method=method) for method in ("gradient", "grid"))
            distances.append([float(loss(fit.render()[middle], audio[middle])) for fit in fits])
        row(instrument, *np.median(distances, 0), np.median(np.divide(*np.transpose(distances))))


if __name__ == "__main__":
    run(speed, recovery, coverage, real_notes)
