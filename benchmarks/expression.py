"""Dynamics and retiming on phrases that our own violin plays, under a known gain curve and with known slips."""

import numpy as np
import torch
from harness import row, run, table

from torchbow.alignment import align
from torchbow.expression import analyze, play_score, retime
from torchbow.expression.dynamics.model import moving_average
from torchbow.music import Notes, Score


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
    table("mean error of the dynamics, dB", "default", "Gibbs sampler", "1.5 s moving average")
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
            curves = ours.split.dynamics, sampled.split.dynamics, moving_average(ours.loudness, ours.sounding, 150)
            gaps = [(curve - torch.tensor(gain)[: len(curve)])[ours.sounding] for curve in curves]
            errors.append([(gap - gap.median()).abs().mean() for gap in gaps])
        row(name, *(f"{error:.2f}" for error in np.mean(errors, 0)))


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
    run(dynamics, retiming)
