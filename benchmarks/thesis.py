"""Imamura's (2017) models on his protocol, and what their figures depend on. As there, notes end with their keys."""

import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from harness import data, row, run, table

from torchbow import io
from torchbow.features.conditioning import conditioned
from torchbow.music.rolls import LOWEST_KEY, piano_rolls
from torchbow.music.units import pitch_name
from torchbow.transcription import metrics
from torchbow.transcription.kernel import rbf
from torchbow.transcription.metrics import match_counts
from torchbow.transcription.paper.frames import ThesisModel, rank_order_filter, strengths

RATE, MODEL, EVERY = 16000, ThesisModel(), 3  # only each third frame is predicted
KEYS, REGISTERS = range(21, 109), ((21, 36), (37, 81), (82, 108))


def pieces(name, seconds):
    for path in data(f"maps/{name}/*.flac"):
        audio = conditioned(io.load_audio(path, sample_rate=RATE).samples[: seconds * RATE], RATE)
        yield audio, piano_rolls(io.load_score(path.with_suffix(".mid")).notes, len(audio) // 192 + 1, MODEL.hop)


FEATURES = {
    "printed": ThesisModel(spectra=1).features,
    "five printed frames side by side": ThesisModel(spectra=5).features,
    "log-frequency, with the last 0.3 s": MODEL.features,
}


def prepared(takes, features):
    return [
        (FEATURES[features](audio)[::EVERY].clone(), type(rolls)(*(x[::EVERY] for x in rolls)))
        for audio, rolls in takes
    ]


def counts(training, test, frames=5000, target=strengths):
    """Hits, and found plus true, for each test piece at the best level."""
    x = torch.cat([x for x, _ in training])
    y = torch.cat([target(rolls) for _, rolls in training])
    rows = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))[:frames]
    x, y, lengthscale = x[rows] - x.mean(0), y[rows], 2 * x.var(0).sum().sqrt()
    centre = torch.cat([x for x, _ in training]).mean(0)
    root = torch.linalg.cholesky(rbf(x, x, lengthscale) + 0.03 * torch.eye(len(x)))
    weights = torch.cholesky_solve(y - y.mean(0), root)
    levels = y[y > 0].mean() * torch.arange(0.1, 0.7, 0.03)
    found = []
    for features, rolls in test:
        estimate = rank_order_filter((rbf(features - centre, x, lengthscale) @ weights + y.mean(0)).T, 2, 2, 3).T
        on, true = estimate > levels[:, None, None], rolls.frame > 0
        found.append(torch.stack([(on & true).sum((1, 2)), on.sum((1, 2)) + true.sum()]))
    found = torch.stack(found)
    return found[:, :, (found[:, 0].sum(0) / found[:, 1].sum(0)).argmax()].numpy()


def f1(found):
    return 2 * found[..., 0].sum(-1) / found[..., 1].sum(-1)


def scores(model):
    """Frame and note F1, frame F1 by register, and the velocity's error (eq. 4.4.1); and each key's frame counts."""
    tallies, errors, by_key = 0, [], 0
    for path in data("maps/ENSTDkCl/*.flac"):
        audio = conditioned(io.load_audio(path, sample_rate=RATE).samples[: 30 * RATE], RATE)
        true, rolls = io.load_score(path.with_suffix(".mid")).notes, model.rolls(audio)
        true, found = true[true.onsets < 30], model.notes(rolls).notes
        parts = [[x[(x.pitches >= low) & (x.pitches <= high)] for x in (found, true)] for low, high in REGISTERS]
        tallies += torch.cat([match_counts(found, true, 30), *(match_counts(*part, 30)[:1] for part in parts)])
        by_key += torch.stack([match_counts(found[found.pitches == k], true[true.pitches == k], 30)[0] for k in KEYS])
        near = ((true.onsets / model.hop).round().long()[:, None] + torch.arange(-5, 6)).clamp(0, len(rolls.frame) - 1)
        errors.append(127 * rolls.velocity[near, true.pitches[:, None] - LOWEST_KEY].amax(1) - true.velocities)
    return [*(f"{x:.3f}" for x in metrics.f1(tallies)), f"{torch.cat(errors).square().mean().sqrt():.1f}"], by_key


def trained(names=("svm", "gp", "sparse-gp", "gplvm", "gpdm"), options=()):
    from torchbow.lightning.run import find_config, train

    options = ["--data.folder", str(data("maps/ENSTDkAm")[0]), "--trainer.enable_progress_bar", "false", *options]
    table("trained on ENSTDkAm", "seconds", "frame F1", "note F1", "to C2", "between", "from A♯5", "velocity error")
    by_key = {}
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            model = io.load_model(train(find_config(Path(name)), folder, torch.device("cpu"), options))
            seconds = round(time.perf_counter() - start)
            figures, by_key[name] = scores(model)
            row(name, seconds, *figures)
    for name, counted in by_key.items():
        cells = {key: f"{x:.2f}" for key, x, each in zip(KEYS, metrics.f1(counted), counted) if each.any()}
        table(f"{name}: frame F1 by key", *(pitch_name(60 + step)[:-1] for step in range(12)))
        for octave in range(9):
            row(f"octave {octave}", *(cells.get(12 * (octave + 1) + step, "") for step in range(12)))


@torch.no_grad()
def settings():
    """Chapter 4's GP, with one thing changed at a time.

    The kernel is the one that training starts from, so that each row costs one factorisation. Frame F1 is on the first
    30 s of ENSTDkCl, with the decoder's level chosen there: an upper bound, which no other choice of it could beat.
    """
    distant, close = list(pieces("ENSTDkAm", 90)), list(pieces("ENSTDkCl", 30))
    training, test = prepared(distant, "printed"), prepared(close, "printed")
    base = counts(training, test)
    table("chapter 4's GP", "frame F1")
    row("5,000 frames of 23 pieces", f1(base))
    for count in (3, 6, 12):
        row(f"{count} pieces", np.mean([f1(counts(training[k :: 23 // count][:count], test)) for k in (0, 1)]))
    for frames in (1000, 2000, 9000):
        row(f"{frames:,} frames", f1(counts(training, test, frames)))
    row("velocity as the target, not its cube root", f1(counts(training, test, target=lambda r: r.frame * r.velocity)))
    for name in list(FEATURES)[1:]:
        row(f"features: {name}", f1(counts(prepared(distant, name), prepared(close, name))))
    draws = f1(base[np.random.default_rng(0).integers(len(base), size=(2000, len(base)))])
    row(
        "first row: 90% interval over the choice of 9 test pieces",
        "{:.3f} to {:.3f}".format(*np.quantile(draws, [0.05, 0.95])),
    )


if __name__ == "__main__":
    run(trained, settings)
