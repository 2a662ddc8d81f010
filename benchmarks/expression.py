"""Dynamics and retiming on phrases that our own violin plays, under a known gain curve and with known slips."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from harness import row, run, table
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torchbow.alignment import align
from torchbow.expression import analyze, play_score, retime
from torchbow.expression.dynamics.model import moving_average
from torchbow.music import Bar, Mark, Notation, Notes, Score


def phrases(rests=0.0):
    """Scores of 40 notes, a manner for each, and a source of randomness."""
    for seed in range(6):
        random = np.random.default_rng(seed)
        lengths = random.choice([0.25, 0.25, 0.5, 0.5, 1.0], 40)
        pitches = 62 + np.abs(np.cumsum(random.integers(-4, 5, 40)) % 30 - 15)
        starts = 0.5 + np.r_[0, np.cumsum(lengths + rests * (np.arange(40) % 10 == 9))[:-1]]
        yield (
            Score.from_notes(Notes.from_rows(zip(starts, starts + lengths, pitches))),
            ("dolce", "marcato", "feroce")[seed % 3],
            random,
        )


def dynamics():
    table(
        "mean error of the dynamics, dB",
        "default",
        "moving average of its loudness",
        "Gibbs sampler",
        "moving average of its loudness",
    )
    for name, rests, step in (("smooth curves", 0.0, 0), ("with rests and 8 dB subito steps", 1.2, 8)):
        errors = []
        for score, manner, random in phrases(rests):
            fit = play_score(score, manner, variation=0).without_room()
            depth, pace, phase = random.uniform([3, 0.4, 0], [7, 0.9, 6])
            gain = depth * np.sin(pace * fit.times.numpy() + phase) - step * (
                np.searchsorted(score.notes.onsets[6::7].numpy(), fit.times.numpy()) % 2
            )
            audio = fit.with_controls(level_db=fit.controls.level_db + torch.tensor(gain).float()).render()
            ours, sampled = (analyze(audio, fit.sample_rate, score, method=method) for method in ("default", "paper"))
            curves = [
                y for x in (ours, sampled) for y in (x.split.dynamics, moving_average(x.loudness, x.sounding, 150))
            ]
            gaps = [(curve - torch.tensor(gain)[: len(curve)])[ours.sounding] for curve in curves]
            errors.append([(gap - gap.median()).abs().mean() for gap in gaps])
        row(name, *(f"{error:.2f}" for error in np.mean(errors, 0)))


STROKES = "legato", "detached", "accented"


def marked(score, strokes):
    """Legato notes are slurred in fours."""
    strokes, numbers = torch.tensor(strokes), torch.arange(len(score))
    marks, slurs = torch.tensor([0, Mark.STACCATO, Mark.ACCENT])[strokes], (numbers // 4).where(strokes == 0, -1)
    zeros = torch.zeros_like(numbers)
    notation = Notation(zeros, zeros + 1, zeros + 1.0, numbers, zeros + 1, zeros, marks, slurs)
    return replace(score, notation=notation, engraved=True, bars=(Bar(1, 0, 0.0, float(score.end_beats.max())),))


def stroke_features(seed):
    """For each note of a phrase in three strokes: its stroke, the primitives' shares in four parts, and its level."""
    random = np.random.default_rng(seed)
    strokes, lengths = random.permutation(np.arange(18) % 3).repeat(4), random.choice([0.3, 0.4, 0.6], 72)
    pitches, starts = 62 + np.abs(np.cumsum(random.integers(1, 5, 72)) % 30 - 15), 0.5 + np.cumsum(lengths) - lengths
    score = Score.from_notes(
        Notes.from_rows(zip(starts, starts + lengths, pitches, random.integers(60, 100, 18).repeat(4)))
    )
    fit = play_score(marked(score, strokes), seed=seed).without_room()
    heard = analyze(fit.render(), fit.sample_rate, score)
    spans = np.c_[starts - 0.04, starts + 0.02, starts + 0.1, starts + lengths - 0.12, starts + lengths - 0.04]
    shares = [[heard.split.primitives[a:b].mean(0) for a, b in pairwise(edges)] for edges in (100 * spans).astype(int)]
    shares = torch.stack([torch.cat(note) for note in shares])
    levels = heard.details.level.nan_to_num(-60)
    above = levels - heard.split.dynamics[(100 * (starts + lengths / 2)).astype(int)]
    return strokes, shares.numpy(), torch.stack([levels, above], 1).numpy()


def strokes():
    """What the primitives are for. They are learned without labels; a classifier names them, on other notes."""
    table("notes whose stroke is told, by logistic regression in 4 folds", *STROKES, "all")
    phrases = [stroke_features(seed) for seed in range(4)]
    true = np.concatenate([phrase[0] for phrase in phrases])
    for column, name in ((1, "from the primitives"), (2, "from the outline of note levels")):
        model = make_pipeline(StandardScaler(), LogisticRegression())
        right = np.concatenate([cross_val_predict(model, x[column], x[0], cv=4) for x in phrases]) == true
        row(name, *(f"{right[true == k].mean():.0%}" for k in range(3)), f"{right.mean():.0%}")


def retiming():
    ratios = []
    for score, manner, random in phrases():

        def clock(times):
            return 1.1 * times + 2e-4 * (times - 8) ** 3 + 0.2

        intended = clock(score.notes.onsets)
        slipped = intended + torch.tensor(random.normal(0, 0.04, 40))
        ends = torch.cat([slipped[1:], clock(score.notes.offsets[-1:])])
        fit = play_score(Score.from_notes(Notes(slipped, ends, score.notes.pitches, score.notes.velocities)), manner)
        fit = fit.without_room()
        takes = (retime(fit.render(), fit.sample_rate, score, method=method) for method in ("default", "paper"))
        ratios.append(
            [
                np.nanstd((align(take, fit.sample_rate, score).notes.onsets - intended).numpy())
                / (slipped - intended).std()
                for take in takes
            ]
        )
    table("timing error after retiming, over that before", "default", "paper")
    row("slips of 40 ms", *(f"{ratio:.2f}" for ratio in np.mean(ratios, 0)))


if __name__ == "__main__":
    run(dynamics, strokes, retiming)
