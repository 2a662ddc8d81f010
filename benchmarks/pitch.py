"""Pitch tracking beside the paper's procedure, pYIN, SwiftF0 and basic-pitch."""

import librosa
import mir_eval
import numpy as np
import swift_f0
import torch
from harness import basic_pitch, data, race, row, run, seconds, speed_table, table

from torchbow import io
from torchbow.music import midi_to_hz
from torchbow.pitch import HarmonicEM, HarmonicKMeans, follow_pitches, note_accuracy, track_pitch, track_voices
from torchbow.pitch.one_voice import held_track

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


def trios():
    scores = {"default, given nothing": [], "EM, given the first pitches": [], "k-means, given the first pitches": []}
    for violin in data("bach10/*_violin.flac"):
        paths = stems(violin, "violin", "clarinet", "bassoon")
        played = [np.genfromtxt(path.with_suffix(".notes.csv"), delimiter=",", names=True) for path in paths]
        audio = mix(paths)[round(RATE * max(notes["onset"][0] for notes in played)) :]
        written = [io.load_score(path.with_suffix(".score.mid")).notes.pitches for path in paths]
        first = midi_to_hz(torch.stack([pitches[0] for pitches in written]))
        times, found = track_voices(audio, RATE)
        # The measure has no rests and no spare voices: take the three busiest, held through their rests.
        busiest = found[:, found.isfinite().sum(0).topk(3).indices.sort().values]
        ours = torch.stack([held_track(times, x, x.isfinite()).f0_hz for x in busiest.T], 1)[
            (torch.arange(0, len(times) - 1, 2.5)).long()
        ]
        for rows, tracks in zip(
            scores.values(),
            (ours, *(follow_pitches(audio, RATE, first, way()) for way in (HarmonicEM, HarmonicKMeans))),
        ):
            rows += [note_accuracy(track, pitches.tolist()) for track, pitches in zip(tracks.T, written)]
    table("Bach10 violin, clarinet and bassoon", "note accuracy")
    for name, rows in scores.items():
        row(name, f"{np.mean(rows):.1%}")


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
    run(accuracy, trios, chords, speed)
