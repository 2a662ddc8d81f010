"""Onsets and alignment: the paper's comparison, and speed and accuracy beside Sync Toolbox."""

import contextlib
import difflib
from unittest import mock

import librosa
import mir_eval
import numpy as np
import scipy.signal
import torch
from harness import data, in_fresh_process, race, row, run, seconds, speed_table, table

from torchbow import io
from torchbow.alignment import align, detect_onsets, perceptual_onset
from torchbow.music import Notes, Score


def labelled(stem):
    """A Bach10 stem's score, the indices of the notes that were played, and their onsets."""
    score = io.load_score(stem.with_suffix(".score.mid"))
    played = np.genfromtxt(stem.with_suffix(".notes.csv"), delimiter=",", names=True)
    matcher = difflib.SequenceMatcher(None, score.notes.pitches.tolist(), played["pitch"].round().tolist(), False)
    pairs = np.array([(i + k, j + k) for i, j, size in matcher.get_matching_blocks() for k in range(size)])
    return score, pairs[:, 0], played["onset"][pairs[:, 1]]


def in_noise(snr_db):
    return lambda audio: audio + torch.randn_like(audio) * audio.std() * 10 ** (-snr_db / 20)


def in_room(name):
    room = io.load_audio(data(f"rooms/{name}.flac")[0], sample_rate=22050).samples
    return lambda audio: torch.tensor(scipy.signal.fftconvolve(audio, room[room.abs().argmax() :])[: len(audio)])


def sync_toolbox(audio, score):
    """Its recipe for audio to score: chroma and onset features, and multiscale DTW, at 50 frames a second."""
    import pandas as pd
    from synctoolbox.dtw.mrmsdtw import sync_via_mrmsdtw
    from synctoolbox.dtw.utils import make_path_strictly_monotonic
    from synctoolbox.feature import chroma, csv_tools, dlnco, pitch, pitch_onset

    notes = score.notes
    columns = {"start": notes.onsets, "duration": notes.offsets - notes.onsets, "pitch": notes.pitches}
    frame = pd.DataFrame(columns).assign(velocity=1.0, instrument="violin")
    sides = []
    with contextlib.redirect_stdout(None):
        heard = pitch.audio_to_pitch_features(audio.numpy()), pitch_onset.audio_to_pitch_onset_features(audio.numpy())
    for pitches, peaks in (
        heard,
        (csv_tools.df_to_pitch_features(frame, 50), csv_tools.df_to_pitch_onset_features(frame)),
    ):
        quantised = chroma.quantize_chroma(chroma.pitch_to_chroma(pitches))
        sides.append((quantised, dlnco.pitch_onset_features_to_DLNCO(peaks, quantised.shape[1])))
    path = make_path_strictly_monotonic(sync_via_mrmsdtw(sides[0][0], sides[1][0], sides[0][1], sides[1][1])) / 50
    return np.interp(notes.onsets, path[1], path[0])


def onsets():
    heads = (
        "default",
        "at 25 ms",
        "lateness, ms",
        "without waiting",
        "at 25 ms",
        "lateness, ms",
        "CMKLD alone",
        "librosa",
    )
    table("onset F1 at 50 ms", *heads)
    for name, pattern, ending in (
        ("Leveau", "leveau/*.flac", ".onsets.csv"),
        ("Bach10 violin", "bach10/*_violin.flac", ".notes.csv"),
        ("Haydn", "haydn/*.flac", ".onsets.csv"),
    ):
        results = []
        for path in data(pattern):
            audio, rate = io.load_audio(path)
            true = np.genfromtxt(path.with_suffix(ending), delimiter=",", names=True)["onset"]
            default, paper = (detect_onsets(audio, rate, method=method).numpy() for method in ("default", "paper"))
            with without_waiting():
                traces = detect_onsets(audio, rate).numpy()
            peer = librosa.onset.onset_detect(y=audio.numpy(), sr=rate, units="time")
            results.append([(true, found) for found in (default, traces, paper, peer)])
        default, traces, paper, peer = zip(*results)
        ours = (cell for pairs in (default, traces) for cell in (f1(pairs, 0.05), f1(pairs, 0.025), lateness(pairs)))
        row(name, *ours, f1(paper, 0.05), f1(peer, 0.05))


def without_waiting():
    """Date each note to its first trace, and not to where it speaks."""
    return mock.patch.multiple(perceptual_onset, _LATEST=0, _LATEST_CLEAR=0)


def f1(pairs, within):
    hits = sum(len(mir_eval.util.match_events(true, found, within)) for true, found in pairs)
    return 2 * hits / sum(len(true) + len(found) for true, found in pairs)


def lateness(pairs):
    errors = [found[j] - true[i] for true, found in pairs for i, j in mir_eval.util.match_events(true, found, 0.1)]
    return round(1000 * np.mean(errors))


def accuracy():
    hits = {}
    for stem in data("bach10/*.flac"):
        audio = io.load_audio(stem, sample_rate=22050).samples
        score, index, true = labelled(stem)
        found = np.stack([align(audio, 22050, score).notes.onsets.numpy(), sync_toolbox(audio, score)])
        hits.setdefault(stem.stem.split("_")[1], []).append(np.abs(found[:, index] - true) <= 0.05)
    table("Bach10 onsets aligned within 50 ms", "torchbow", "Sync Toolbox")
    for name, results in (hits | {"all": [x for shares in hits.values() for x in shares]}).items():
        row(name, *(f"{share:.1%}" for share in np.concatenate(results, 1).mean(1)))


def comparison():
    torch.manual_seed(0)
    conditions = {"clean": lambda audio: audio} | {f"noise at {snr} dB SNR": in_noise(snr) for snr in (40, 30, 20)}
    conditions |= {f"room: {name}": in_room(name) for name in ("seminar", "standrews")}
    stems = [(io.load_audio(stem, sample_rate=22050).samples, *labelled(stem)) for stem in data("bach10/*_violin.flac")]
    table("Bach10 violin onsets within 50 ms", "default", "CMKLD", "complex domain")
    with without_waiting():
        errors = [align(audio, 22050, score).notes.onsets.numpy()[index] - true for audio, score, index, true in stems]
    row("clean, without waiting", f"{np.mean(np.abs(np.concatenate(errors)) <= 0.05):.0%}", "", "")
    for name, spoil in conditions.items():
        hits = {method: [] for method in ("default", "paper", "complex")}
        for audio, score, index, true in stems:
            for method, found in hits.items():
                found += list(
                    np.abs(align(spoil(audio), 22050, score, method=method).notes.onsets.numpy()[index] - true) <= 0.05
                )
        row(name, *(f"{np.mean(found):.0%}" for found in hits.values()))


def speed():
    stem = data("bach10/*_violin.flac")[0]
    audio, score = torch.from_numpy(librosa.load(stem, sr=22050)[0]), labelled(stem)[0]
    speed_table()
    race(
        "align 25 s",
        seconds(lambda: align(audio, 22050, score)),
        "Sync Toolbox",
        seconds(lambda: sync_toolbox(audio, score), 2),
    )


def long_alignment(minutes):
    stem = data("bach_violin/*.flac")[0]
    audio, rate = io.load_audio(stem)
    notes = io.load_score(stem.with_suffix(".score.mid")).notes
    copies, period = round(60 * minutes * rate / len(audio)), float(notes.offsets.max())
    score = Score.from_notes(
        Notes.from_rows((a + k * period, b + k * period, p) for k in range(copies) for a, b, p, _ in notes.rows())
    )

    def work():
        onsets = align(audio.repeat(copies), rate, score).notes.onsets.view(copies, -1)
        assert (onsets[-1] - onsets[0] - (copies - 1) * len(audio) / rate).abs().nanmedian() < 0.02

    return work


def length():
    table("align fast solo violin, audio included", "seconds", "MB")
    for minutes in (3, 30):
        row(f"{minutes} min", *(round(x) for x in in_fresh_process(long_alignment, minutes)))


if __name__ == "__main__":
    run(onsets, accuracy, comparison, speed, length)
