"""The player beside real players, on takes that it did not learn from; and how fast scores are rendered."""

from dataclasses import replace

import torch
from harness import data, in_fresh_process, row, run, seconds, table

from torchbow import expression, fitting, io
from torchbow.music import Notes, Score

SEEDS, HABIT_SECONDS = 3, 20


def as_timed(performance):
    """The notes of a take at its own times, with nothing else of its playing."""
    notes = performance.notes[performance.notes.onsets.isfinite()]
    return Score.from_notes(Notes.from_rows(row[:3] for row in notes.rows()))


def spreads(details):
    level, rate, depth = (
        torch.cat([getattr(x, name) for x in details]) for name in ("level", "vibrato_rate", "vibrato_depth")
    )
    levels = torch.cat([x.level - x.level.nanmedian() for x in details])[level.isfinite()]
    swinging = depth > 0
    return [
        float(x)
        for x in (
            100 * swinging.sum() / depth.isfinite().sum(),
            levels.std(),
            rate[swinging].std(),
            depth[swinging].std(),
        )
    ]


def compare(name, takes, soloists):
    """Each take is audio, its rate and its analysis. Each soloist is an instrument and a player."""
    made, errors, constant = [], [], []
    for (_, _, real), (instrument, player) in zip(takes, soloists):
        score = as_timed(real)
        for seed in range(SEEDS):
            fit = expression.play_score(score, instrument, player=player, seed=seed)
            made.append(expression.analyze(fit.render(), fit.sample_rate, score).details)
        played = real.details.level[real.notes.onsets.isfinite()][real.notes[real.notes.onsets.isfinite()].order()]
        fit = expression.play_score(score, instrument, player=player, variation=0)
        frames = [slice(round(100 * onset), round(100 * offset) + 1) for onset, offset, *_ in score.notes.rows()]
        likeliest = torch.stack([fit.controls.level_db[span].median() for span in frames])
        known = (played + likeliest).isfinite()
        errors.append((played - likeliest)[known] - (played - likeliest)[known].mean())
        constant.append(played[known] - played[known].mean())
    row(f"{name}: the player", *spreads([real.details for *_, real in takes]), float(torch.cat(constant).std()))
    row("ours", *spreads(made), float(torch.cat(errors).std()))


def analysed(path, score, played):
    audio, rate = io.load_audio(path)
    return audio, rate, expression.analyze(audio, rate, io.load_score(score), played=played)


def learned(audio, rate, _):
    instrument = fitting.learn_instrument(audio[: HABIT_SECONDS * rate], rate)
    return instrument, expression.learn_player(audio[: HABIT_SECONDS * rate], rate, room=instrument.room)


def habits():
    """The spreads are measured by analyze, on the sound. In the last column, a real player has a constant's error."""
    table(
        "take", "notes with vibrato, %", "spread of level, dB", "of rate, Hz", "of depth, cents", "error of level, dB"
    )
    [path] = data("concert/garner_bwv1002_mov8.mp3")
    concert = analysed(path, path.with_suffix(".mxl"), played=True)
    compare("a concert, shipped", [concert], [(io.load_instrument("violin"), None)])
    stems = [analysed(path, path.with_suffix(".score.mid"), played=False) for path in data("bach10/*_violin.flac")]
    compare("Bach10, like another take", stems[1:], [learned(*stems[0])] * len(stems))


def quartet(movement=None):
    return io.load_score(data("scores/dvorak_op96.mxl")[0], part=1, movement=movement)


def whole_quartet():
    return lambda: expression.play_ensemble(quartet()).render()


def speed():
    table("from the score to the sound", "seconds of music", "times real time", "MB")
    solo = io.load_score(data("concert/kim_bwv1003_mov3.mxl")[0])
    solo = solo[solo.notes.offsets < 60]
    for name, score in (("a solo in double stops", solo), ("a quartet's first violin", replace(quartet(3), others=()))):
        length = expression.play_score(score).duration
        row(name, length, length / seconds(lambda score=score: expression.play_score(score).render(), 2), "")
    ensemble = expression.play_ensemble(quartet())
    time, megabytes = in_fresh_process(whole_quartet)
    length = ensemble.length / ensemble.sample_rate
    row("a whole quartet", round(length), length / time, round(megabytes))


if __name__ == "__main__":
    run(habits, timed=[speed])
