"""Lessons: concerts without their repeats, wrong notes, no score, a piano beside the soloist, and a long practice."""

import subprocess
import tempfile
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import mir_eval
import numpy as np
import pretty_midi
import soundfile
import torch
from alignment import in_room, labelled
from harness import basic_pitch, data, in_fresh_process, row, run, table

from torchbow import expression, io
from torchbow.alignment import align, align_played
from torchbow.music import Notes, Score

RATE = 22050


def columns(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def concert_audio(labels):
    (path,) = (path for path in data(f"concert/{labels.name.split('.')[0]}.*") if path.suffix in (".mp3", ".opus"))
    return path


def concerts():
    table("against the printed score", "written notes", "played", "found", "F1 within 100 ms")
    for labels in data("concert/*.notes.csv"):
        audio, true = concert_audio(labels), columns(labels)
        score = io.load_score(audio.with_suffix(".mxl"))
        notes = align(*io.load_audio(audio), score).notes
        found = (notes.onsets + 1e4 * notes.pitches)[notes.onsets.isfinite()].numpy()
        hits = len(mir_eval.util.match_events(np.sort(true["onset"] + 1e4 * true["pitch"]), np.sort(found), 0.1))
        row(audio.stem, len(score), len(true), len(found), 2 * hits / (len(true) + len(found)))


def wrong_notes():
    """One printed note in sixteen is moved by a step, so that the player's note is the wrong one."""
    random = np.random.default_rng(0)
    table("wrong notes", "made", "named", "right notes", "of those, called wrong")
    for name, takes in (
        ("Bach10", [(stem, stem.with_suffix(".score.mid")) for stem in data("bach10/*.flac")]),
        ("concerts", [(path, path.with_suffix(".mxl")) for path in map(concert_audio, data("concert/*.notes.csv"))]),
    ):
        counts = Counter()
        for path, printed in takes:
            audio, score = io.load_audio(path, sample_rate=RATE).samples[: 50 * RATE], io.load_score(printed)
            numbers = score.notation.printed
            size = int(numbers.max()) + 1
            steps = torch.from_numpy((random.random(size) < 1 / 16) * random.choice([-2, -1, 1, 2], size))[numbers]
            altered = replace(score, notes=replace(score.notes, pitches=score.notes.pitches + steps))
            was_played = align(audio, RATE, score).notes.onsets.isfinite()
            errors = expression.analyze(audio, RATE, altered).played_pitches - score.notes.pitches
            wrong, right = was_played & (steps != 0), was_played & (steps == 0)
            found = wrong, wrong & (errors == 0), right, right & (errors.abs() > 0)
            counts.update({k: int(mask.sum()) for k, mask in enumerate(found)})
        row(name, *(counts[k] for k in range(4)))


def without_a_score():
    """The first 30 s. A note is right by its onset and its pitch; a singer's may be the key on either side."""
    table("note F1 without a score", "onsets within, ms", "torchbow", "basic-pitch")
    for name, labels, audio_of, within, cents in (
        ("Bach10 violin", "bach10/*_violin.notes.csv", None, 0.05, 50),
        ("concerts", "concert/*.notes.csv", concert_audio, 0.1, 50),
        ("singing", "singing/*.notes.csv", None, 0.1, 99),
    ):
        counts = np.zeros((2, 2))
        for path in data(labels):
            source = audio_of(path) if audio_of else path.with_name(path.name.replace(".notes.csv", ".flac"))
            audio, true = io.load_audio(source, sample_rate=RATE).samples[: 30 * RATE], columns(path)
            true = true[true["onset"] < 30]
            with basic_pitch(audio, RATE) as peer:
                theirs = np.array([note[:3] for note in peer()[2]])
            for k, found in enumerate((np.array(expression.analyze(audio, RATE).notes.rows()), theirs)):
                sides = (true["onset"], true["pitch"]), (found[:, 0], found[:, 2])
                notes = [x for onsets, keys in sides for x in (np.c_[onsets, onsets + 1], 2 ** (keys / 12))]
                hits = mir_eval.transcription.match_notes(*notes, within, cents, offset_ratio=None)
                counts[k] += 2 * len(hits), len(true) + len(found)
        row(name, round(1000 * within), *(counts[:, 0] / counts[:, 1]).tolist())


def piano(rows):
    """Notes on the sound font that comes with pretty_midi, which the ear never heard."""
    with tempfile.TemporaryDirectory() as folder:
        io.save_midi(midi := f"{folder}/a.mid", Notes.from_rows(rows))
        font = Path(pretty_midi.__file__).with_name("TimGM6mb.sf2")
        subprocess.run(
            ["fluidsynth", "-niq", "-R0", "-C0", f"-r{RATE}", "-F", f"{folder}/a.wav", font, midi], check=True
        )
        return torch.from_numpy(soundfile.read(f"{folder}/a.wav", dtype="float32")[0].mean(1))


def accompanied(stem, voices):
    """A Bach10 violin with some voices on a piano as loud as it, and the score of both."""
    audio = io.load_audio(stem, sample_rate=RATE).samples
    midi = pretty_midi.PrettyMIDI(str(stem.with_suffix(".score.mid")))
    rows = []
    for voice in (stem.with_name(stem.name.replace("violin", voice)) for voice in voices):
        rows += columns(voice.with_suffix(".notes.csv"))[["onset", "offset", "pitch"]].tolist()
        midi.instruments += pretty_midi.PrettyMIDI(str(voice.with_suffix(".score.mid"))).instruments
    keys = torch.nn.functional.pad(piano(rows), (0, len(audio)))[: len(audio)] if rows else None
    return audio if keys is None else audio + keys * audio.std() / keys.std(), io.load_score(midi, part=1)


def with_piano():
    lower = "clarinet", "saxophone", "bassoon"
    table("Bach10 violin", "onsets within 50 ms", "intonation within 10 cents", "left empty")
    for name, voices, room in (
        ("alone", (), None),
        ("with a piano", lower, None),
        ("the piano doubles the melody", (*lower, "violin"), None),
        ("the same in St Andrew's Church", (*lower, "violin"), in_room("standrews")),
    ):
        placed, errors = [], []
        for stem in data("bach10/*_violin.flac"):
            (audio, score), (_, index, true) = accompanied(stem, voices), labelled(stem)
            played = expression.analyze(room(audio) if room else audio, RATE, score)
            labels = columns(stem.with_suffix(".notes.csv"))
            cents = 100 * (labels["pitch"] - labels["pitch"].round())[np.searchsorted(labels["onset"], true)]
            error = played.details.intonation.numpy()[index] - cents
            placed += list(np.abs(played.notes.onsets.numpy()[index] - true) <= 0.05)
            errors += list(error - np.nanmedian(error))
        row(name, *(f"{np.mean(x):.0%}" for x in (placed, np.abs(errors) <= 10, np.isnan(errors))))


def with_a_real_piano():
    """The piano is as loud as the soloist. The score is their own notes, under a slow sway of tempo."""
    table("TRIOS: onsets within 50 ms", "alone", "with its piano")
    for path in data("trios/*_solo.flac"):
        stems = path, path.with_name(path.name.replace("solo", "piano"))
        solo, keys = (io.load_audio(stem, sample_rate=RATE).samples for stem in stems)
        labels = [
            np.array(columns(stem.with_suffix(".notes.csv"))[["onset", "offset", "pitch"]].tolist()) for stem in stems
        ]
        own, other = (Score.from_notes(Notes.from_rows(x + [0.4, 0.4, 0] * np.sin(x / 3))) for x in labels)
        mix = solo + torch.nn.functional.pad(keys, (0, len(solo)))[: len(solo)] * solo.std() / keys.std()
        onsets = (align(audio, RATE, replace(own, others=(other,))).notes.onsets.numpy() for audio in (solo, mix))
        row(path.stem, *(f"{np.mean(np.abs(found - labels[0][:, 0]) <= 0.05):.0%}" for found in onsets))


def practice(minutes):
    """Random stretches of two movements, with a stop after each, against the whole sonata."""
    takes = [io.load_audio(path, sample_rate=16000).samples for path in data("concert/kim_bwv1003_*.opus")]
    rng, pieces = np.random.default_rng(0), []
    while sum(map(len, pieces)) < minutes * 60 * 16000:
        take = takes[rng.integers(len(takes))]
        start = rng.integers(len(take) - 20 * 16000)
        pieces += [take[start : start + rng.integers(5, 20) * 16000], torch.zeros(16000)]
    audio, score = torch.cat(pieces), io.load_score(data("scores/bach_bwv1003.mxl")[0])
    align_played(pieces[0], 16000, score)

    def work():
        played = align_played(audio, 16000, score)
        assert abs(int(played.attempts[-1]) + 1 - len(pieces) / 2) < len(pieces) / 10

    return work


def length():
    table("a lesson against a whole sonata", "seconds", "MB")
    for minutes in (3, 30):
        row(f"{minutes} min", *(round(x) for x in in_fresh_process(practice, minutes)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(concerts, wrong_notes, without_a_score, with_piano, with_a_real_piano, length)
