"""Both score followers on seeded, disturbed copies of each take: the share of beats accompanied within 300 ms."""

import numpy as np
import scipy.signal
import torch
from accompaniment import RATE, asynchronies, labelled_chords, opening_bpm
from harness import data, row, run, table

from torchbow import io
from torchbow.accompaniment import written_expression
from torchbow.accompaniment.recorded import hear_audio, hear_notes
from torchbow.alignment import AudioFollower, MidiFollower
from torchbow.hearing.tuning import estimate_tuning
from torchbow.music import Notes, Score

SECONDS, COPIES = 40, 2  # of each concert, and for each disturbance
OVERSAMPLING = 4  # before audio is read at another speed
WRONG_SHARE = 0.06
FINDING = 4.0  # seconds that a follower is given after a late start, or after the tuning has jumped


def with_wrong_notes(pitches, random):
    is_wrong = random.random(len(pitches)) < WRONG_SHARE
    return pitches + is_wrong * random.choice([-2, -1, 1, 2], len(pitches))


def bass_on_beats(beats):
    whole = np.arange(np.ceil(beats[0]), beats[-1] + 1)
    return written_expression(Score.from_notes(Notes.from_rows(zip(whole / 2, whole / 2 + 0.2, 36 + whole % 7))))


def at_speed(audio, times, semitones):
    """Audio played like a tape that is ``semitones`` fast at each sample, and the times that move with it."""
    source = np.cumsum(2 ** (semitones / 12))
    source = source[source < len(audio)]
    fine = scipy.signal.resample_poly(audio, OVERSAMPLING, 1)
    moved = np.interp(times * RATE, source, np.arange(len(source)), right=np.nan) / RATE
    return np.interp(source * OVERSAMPLING, np.arange(len(fine)), fine), moved


def disturbed_audio(kind, audio, times, random):
    """The audio, its notes' times, and the span of time that is not scored."""
    clock, unscored = np.arange(round(1.2 * len(audio))) / RATE - times[0], (0, 0)
    if kind == "tuning, up to 2 semitones off":
        audio, times = at_speed(audio, times, np.full(len(clock), random.uniform(-2, 2)))
    elif kind == "tuning that drifts past a quarter tone":
        ends = random.permutation([0.7, 0.2]) * random.choice([-1, 1])
        audio, times = at_speed(audio, times, np.interp(clock, [2, random.uniform(4, 20)], ends))
    elif kind == "tuning that jumps by a semitone":
        when = random.uniform(5, 20)
        audio, times = at_speed(audio, times, (clock > when) * random.choice([-1.0, 1.0]))
        unscored = times[0] + when, times[0] + when + FINDING
    elif kind == "level, swinging by 30 dB":
        audio = audio * 10 ** (0.75 * np.sin(clock[: len(audio)] / random.uniform(1, 4)) - random.uniform(1, 2))
    elif kind == "noise, 10 dB down":
        noise = scipy.signal.lfilter([1], [1, -0.9], random.standard_normal(len(audio)))
        audio = audio + noise * audio.std() / noise.std() * 10**-0.5
    elif kind == "a late start":
        start = random.uniform(5, 15)
        audio, times, unscored = audio[int(start * RATE) :], times - start, (-np.inf, FINDING)
    return audio, times, unscored


def scored_share(solo, hearing, beats, times, unscored, bpm):
    scored = np.isfinite(times) & ~((times > unscored[0]) & (times < unscored[1]))
    take = solo, bass_on_beats(beats), hearing, beats[scored], times[scored]
    return np.mean(np.abs(asynchronies([take], bpm=bpm)) <= 0.3)


def audio_share(labels, kind, random):
    notes = np.genfromtxt(labels, delimiter=",", names=True)
    (path,) = (path for path in data(f"concert/{labels.name.split('.')[0]}.*") if path.suffix in (".mp3", ".opus"))
    audio = io.load_audio(path, sample_rate=RATE).samples[: SECONDS * RATE]
    pitches = with_wrong_notes(notes["pitch"], random) if kind == "wrong notes" else notes["pitch"]
    ends = np.maximum(notes["end_beat"], notes["beat"] + 0.05)
    solo = Score.from_notes(Notes.from_rows(zip(notes["beat"] / 2, ends / 2, pitches)))
    beats, first = np.unique(notes["beat"][notes["onset"] < SECONDS - 1], return_index=True)
    audio, times = at_speed(audio.numpy(), notes["onset"][first], np.full(len(audio), -estimate_tuning(audio)))
    bpm = opening_bpm(beats, times) * (random.choice([0.7, 1.4]) if kind == "tempo, 40% off the given one" else 1)
    audio, times, unscored = disturbed_audio(kind, audio, times, random)
    hearing = hear_audio(AudioFollower(solo, bpm=bpm), torch.from_numpy(audio).float())
    return scored_share(solo, hearing, beats, times, unscored, bpm)


def midi_share(take, kind, random):
    solo, (beats, times) = io.load_score(take.with_name("score_primo.mid")), labelled_chords(take)
    rows = np.array(io.load_score(take.with_suffix(".mid")).notes.rows())
    bpm, unscored = opening_bpm(beats, times), (0, 0)
    if kind == "tempo, 40% off the given one":
        bpm *= random.choice([0.7, 1.4])
    elif kind == "tempo, swaying by 25%":
        period = random.uniform(2, 6)
        rows[:, :2], times = (x + 0.25 * period * np.sin(x / period) for x in (rows[:, :2], times))
    elif kind == "a late start":
        start = random.uniform(10, 40)
        rows, unscored = rows[rows[:, 0] > start], (-np.inf, start + FINDING)
    elif kind == "wrong notes":
        rows[:, 2] = with_wrong_notes(rows[:, 2], random)
    elif kind == "dropped and stray keys":
        strays = rows[random.random(len(rows)) < WRONG_SHARE] + [0.03, 0.03, random.choice([-2, 1]), 0]
        rows = np.r_[rows[random.random(len(rows)) > WRONG_SHARE], strays]
    hearing = hear_notes(MidiFollower(solo, bpm=bpm), Notes.from_rows(rows))
    return scored_share(solo, hearing, beats, times, unscored, bpm)


def report(title, share_of, takes, kinds):
    table(title, "copies", "mean", "worst")
    for seed, kind in enumerate(("as played", *kinds)):
        random = np.random.default_rng(seed)
        shares = [share_of(take, kind, random) for take in takes for _ in range(COPIES if seed else 1)]
        row(kind, len(shares), f"{np.mean(shares):.1%}", f"{min(shares):.1%}")


def audio():
    tunings = (
        "tuning, up to 2 semitones off",
        "tuning that drifts past a quarter tone",
        "tuning that jumps by a semitone",
    )
    others = (
        "tempo, 40% off the given one",
        "level, swinging by 30 dB",
        "noise, 10 dB down",
        "a late start",
        "wrong notes",
    )
    report("audio: concerts", audio_share, data("concert/*.notes.csv"), tunings + others)


def midi():
    tempos = "tempo, 40% off the given one", "tempo, swaying by 25%"
    others = "a late start", "wrong notes", "dropped and stray keys"
    report("MIDI: piano duos", midi_share, data("duos/*/*_primo.tsv"), tempos + others)


if __name__ == "__main__":
    run(audio, midi)
