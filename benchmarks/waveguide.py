"""The waveguides beside STK's (which needs g++ and libstk-dev), and how well their controls are found."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from harness import data, race, row, run, seconds, speed_table, table

from torchbow import io
from torchbow.fitting import TimbreLoss, fit_waveguide, waveguide_posterior
from torchbow.fitting.waveguide.steady_notes import harmonic_powers
from torchbow.music import midi_to_hz
from torchbow.synth import BowedString, Clarinet, ControlHead

RATE, TWO = 44100, ("pressure", "noise")
BLOWING, BOWING = ["pressure", "noise", "stiffness"], ["force", "speed", "position"]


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


def voice_seconds(instrument, names, voices, frames):
    """On one core."""
    controls = {
        name: torch.full((voices, frames), instrument.controls[name].default, requires_grad=True) for name in names
    }
    f0_hz, weights = (
        220 * 2 ** (torch.linspace(0, 1, voices)[:, None].expand(-1, frames)),
        torch.randn(voices, 441 * frames),
    )
    instrument.requires_grad_(False)

    def step():
        audio = instrument(f0_hz, **controls)
        if names:
            audio.backward(weights)

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    time = seconds(step, 20) / voices
    torch.set_num_threads(threads)
    return time


def speed():
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            ["g++", "-O2", Path(__file__).with_name("stk_waveguides.cpp"), "-lstk", "-o", f"{folder}/stk"], check=True
        )
        peers = map(float, subprocess.check_output(f"{folder}/stk").split())
    speed_table()
    for (kind, names), stk in zip(((Clarinet, BLOWING), (BowedString, BOWING)), peers):
        name = kind.__name__
        race(f"{name}, one voice, 10 s", voice_seconds(kind(RATE), [], 1, 1000), "STK", stk)
        for gradient in ("exact", "smoothed"):
            each = 5 * voice_seconds(kind(RATE, gradient=gradient), names, 16, 200)
            race(f"each of 16 voices, with the {gradient} gradient of three controls", each, "STK, forward only", stk)
    note = next(own_notes(1))[0]
    string = BowedString(RATE)(torch.full((100,), 294.0)).detach()
    for name, instrument, audio in (
        ("own", "clarinet", note),
        ("real", "clarinet", next(clarinet_notes())),
        ("own", "bowed", string),
    ):
        ours, grid = (
            seconds(partial(fit_waveguide, audio, RATE, instrument=instrument, method=x)) for x in ("gradient", "grid")
        )
        race(f"default fit of a note: {instrument}, {name}", ours, "the grid", grid)


def recovery():
    table("own sound, 60 settings", "pressure within 3%", "noise within 10%", "both")
    for name, options in (("those two controls free", {"free": TWO}), ("all controls free", {})):
        fits = [(fit_waveguide(audio, RATE, **options).controls, true) for audio, true in own_notes(60)]
        near = np.array([[abs(found[k][50] / true[k] - 1) for k in TWO] for found, true in fits]) < [0.03, 0.1]
        row(name, *(f"{share:.0%}" for share in (*near.mean(0), near.all(1).mean())))


def levels():
    """Which controls a recording tells apart, with its level and without."""
    table("own sound, 40 notes: within 4% for the pressure, else 12%", "control", "by a gain", "absolute level")
    generator = torch.Generator().manual_seed(7)
    for name, instrument, ranges, options in (
        ("the grid", Clarinet(RATE), {"pressure": (0.62, 1.0), "noise": (0.02, 0.2)}, {"method": "grid"}),
        ("the default", BowedString(RATE), {x: BowedString.ranges[x] for x in BOWING}, {"free": BOWING}),
    ):
        right = []
        for shares in torch.rand(40, len(ranges) + 1, generator=generator):
            true, f0_hz = ControlHead(ranges).from_shares(shares[1:]), midi_to_hz(55 + 24 * shares[:1]).expand(100)
            note = instrument(f0_hz, **true, generator=generator).detach()
            fits = (
                fit_waveguide(note, RATE, instrument=instrument.kind, absolute_level=x, **options)
                for x in (False, True)
            )
            errors = [[abs(fit.controls[x].median() / true[x] - 1) for x in ranges] for fit in fits]
            right.append(np.array(errors) < [0.04 if x == "pressure" else 0.12 for x in ranges])
        for control, shares in zip(ranges, np.mean(right, 0).T):
            row(f"{instrument.kind}, {name}", control, *(f"{share:.0%}" for share in shares))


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
    table("median MFCC distance in the middle 0.2 s", "default", "default on the grid's two controls", "grid")
    for instrument, notes in ((Clarinet, clarinet_notes()), (BowedString, cello)):
        distances = []
        for audio in notes:
            middle = slice(len(audio) // 2 - 4410, len(audio) // 2 + 4410)
            methods = {}, {"free": list(instrument.grid)}, {"method": "grid"}
            fits = (fit_waveguide(audio, RATE, instrument=instrument.kind, **options) for options in methods)
            distances.append([float(loss(fit.render()[middle], audio[middle])) for fit in fits])
        row(instrument.kind, *np.median(distances, 0))


def even_harmonics():
    table("real clarinet notes, median over harmonics 2 to 8, dB", "error", "absolute error")
    for name, free in (("with even_db", None), ("without", [*Clarinet.ranges, "bell_db"])):
        errors = []
        for audio in clarinet_notes():
            fit = fit_waveguide(audio, RATE, free=free)
            sounds = torch.stack([fit.render(), audio])[:, RATE // 3 : 2 * RATE // 3]
            found, wanted = harmonic_powers(sounds, float(fit.controls["f0_hz"][50]), 8)[:, 1::2]
            errors += (10 * (found / wanted).log10()).tolist()
        row(name, float(np.median(errors)), float(np.median(np.abs(errors))))


if __name__ == "__main__":
    run(recovery, levels, coverage, real_notes, even_harmonics, timed=[speed])
