"""Pitch tracking beside the paper's procedure, pYIN, SwiftF0 and basic-pitch."""

import librosa
import mir_eval
import numpy as np
import swift_f0
import torch
from harness import basic_pitch, data, race, row, run, seconds, speed_table, table

from torchbow import io
from torchbow.pitch import HarmonicKMeans, follow_pitches, note_accuracy, track_pitch, track_voices
from torchbow.pitch.one_voice import held_track
from torchbow.pitch.paper import PAPER_HOP

RATE, VOICES = 44100, ("violin", "clarinet", "saxophone", "bassoon")


def stems(violin, *voices):
    return [violin.with_name(violin.name.replace("violin", voice)) for voice in voices]


def mix(paths):
    return sum(io.load_audio(path).samples for path in paths)


def accuracy():
    table("Bach10, frame F1 within 50 cents", "torchbow")
    for name, voices in (
        ("violin, told of one voice", VOICES[:1]),
        ("violin and bassoon", VOICES[::3]),
        ("quartet", VOICES),
    ):
        scores = []
        for violin in data("bach10/*_violin.flac"):
            labels = [
                np.genfromtxt(path.with_suffix(".f0.csv"), delimiter=",", names=True) for path in stems(violin, *voices)
            ]
            times, found = track_voices(mix(stems(violin, *voices)), RATE, voices=1 if len(voices) == 1 else None)
            true, ours = (
                [hz[hz > 0] for hz in frames] for frames in (np.stack([x["hz"] for x in labels], 1), found.numpy())
            )
            scores.append(
                mir_eval.util.f_measure(*mir_eval.multipitch.metrics(labels[0]["time"], true, times.numpy(), ours)[:2])
            )
        row(name, f"{np.mean(scores):.3f}")


def true_pitches(paths, start):
    """Each voice's labelled pitch on the paper's frames, held through its rests; and the same at its onsets alone."""
    tracks, restarts = [], []
    for path in paths:
        labels, notes = (
            np.genfromtxt(path.with_suffix(x), delimiter=",", names=True) for x in (".f0.csv", ".notes.csv")
        )
        times, voiced = np.arange(start, labels["time"][-1], PAPER_HOP), labels[labels["hz"] > 0]
        tracks.append(voiced["hz"][(voiced["time"].searchsorted(times + 0.005) - 1).clip(0)])
        is_new = np.diff(notes["onset"].searchsorted(times - PAPER_HOP), prepend=0) > 0
        restarts.append(np.where(is_new, tracks[-1], np.nan))
    return (torch.tensor(np.stack(x, 1)).float() for x in (tracks, restarts))


def accuracies(paths):
    """The paper's measure for each voice of a mix, by each method."""
    played = [np.genfromtxt(path.with_suffix(".notes.csv"), delimiter=",", names=True) for path in paths]
    start = max(notes["onset"][0] for notes in played) + 2 * PAPER_HOP
    audio, (true, restarts) = mix(paths)[round(RATE * start) :], true_pitches(paths, start)
    times, found = track_voices(audio, RATE, voices=1 if len(paths) == 1 else None)
    # The measure has no rests and no spare voices: take the busiest, held through their rests.
    busiest = found[:, found.isfinite().sum(0).topk(len(paths)).indices.sort().values]
    ours = torch.stack([held_track(times, x, x.isfinite()).f0_hz for x in busiest.T], 1)
    methods = {
        "the true pitches": true,
        "default, given nothing": ours[torch.arange(0, len(times) - 1, 2.5).long()],
        "EM, given the first pitches": follow_pitches(audio, RATE, true[0]),
        "EM, restarted from the true pitch at each note": follow_pitches(audio, RATE, true[0], restarts=restarts),
        "k-means, given the first pitches": follow_pitches(audio, RATE, true[0], HarmonicKMeans()),
    }
    written = [io.load_score(path.with_suffix(".score.mid")).notes.pitches.tolist() for path in paths]
    return {name: np.mean([*map(note_accuracy, tracks.T, written)]) for name, tracks in methods.items()}


def paper():
    columns = {name: [name] for name in VOICES} | {"trio": ["violin", "clarinet", "bassoon"]}
    violins = data("bach10/*_violin.flac")
    found = [[accuracies(stems(violin, *voices)) for violin in violins] for voices in columns.values()]
    table("Bach10, the paper's note accuracy", *columns)
    for name in found[0][0]:
        row(name, *(f"{np.mean([piece[name] for piece in column]):.0%}" for column in found))


def chords():
    random, time, errors = np.random.default_rng(0), np.arange(RATE) / RATE, []
    for _ in range(60):
        keys = random.integers(43, 62) + np.array([[0, 7, 16], [0, 12, 19], [0, 4, 7], [0, 9, 15]])[random.integers(4)]
        pitch = (
            keys[:, None]
            + random.normal(0, 0.08, (3, 1))
            + 0.3 * np.sin(2 * np.pi * (random.uniform(5, 7, (3, 1)) * time + random.random((3, 1))))
        )
        hz = librosa.midi_to_hz(pitch)
        audio = sum(np.sin(n * 2 * np.pi * hz.cumsum(1) / RATE + n * n).sum(0) / n for n in range(1, 13))
        found = track_voices(torch.tensor(audio), RATE).f0_hz[10:90].nan_to_num(1).numpy()
        errors.append(np.abs(1200 * np.log2(found[:, None] / hz[:, 4410:39690:441].T[..., None])).min(-1))
    table("synthetic triads with vibrato", "median error, cents", "within 50 cents")
    row("default", float(np.median(errors)), f"{np.mean(np.array(errors) < 50):.1%}")


def speed():
    violin = data("bach10/*_violin.flac")[0]
    solo, quartet = mix([violin]), mix(stems(violin, *VOICES))
    pyin = seconds(lambda: librosa.pyin(solo.numpy(), fmin=65, fmax=2093, sr=RATE, hop_length=441), 1)
    speed_table()
    race("track_pitch, 25 s", seconds(lambda: track_pitch(solo, RATE)), "pYIN", pyin)
    swift = swift_f0.SwiftF0()
    peer = seconds(lambda: swift.detect(solo.numpy(), RATE))
    race("track_pitch, 25 s", seconds(lambda: track_pitch(solo, RATE)), "SwiftF0", peer)
    race("track_voices, one voice", seconds(lambda: track_voices(solo, RATE, voices=1)), "pYIN", pyin)
    with basic_pitch(quartet, RATE) as peer:
        race("track_voices, a quartet", seconds(lambda: track_voices(quartet, RATE)), "basic-pitch", seconds(peer))


if __name__ == "__main__":
    run(accuracy, paper, chords, timed=[speed])
