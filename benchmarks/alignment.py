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
from torchbow.alignment.onsets import PAPER_HOP, paper_candidates, paper_strength, segment_notes
from torchbow.features.conditioning import conditioned
from torchbow.hearing.offline import run_ear
from torchbow.music import Notes, Score

ONSET_SETS = (
    ("Leveau", "leveau/*.flac", ".onsets.csv"),
    ("Bach10 violin", "bach10/*_violin.flac", ".notes.csv"),
    ("Haydn", "haydn/*.flac", ".onsets.csv"),
)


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
    """Its recipe: a tuning estimate, chroma and onset features, and multiscale DTW with its usual weights."""
    import pandas as pd
    from synctoolbox.dtw.mrmsdtw import sync_via_mrmsdtw
    from synctoolbox.dtw.utils import make_path_strictly_monotonic
    from synctoolbox.feature import chroma, csv_tools, dlnco, pitch, pitch_onset
    from synctoolbox.feature.utils import estimate_tuning

    notes = score.notes
    columns = {"start": notes.onsets, "duration": notes.offsets - notes.onsets, "pitch": notes.pitches}
    frame = pd.DataFrame(columns).assign(velocity=1.0, instrument="violin")
    sides = []
    with contextlib.redirect_stdout(None):
        tuned = {"tuning_offset": estimate_tuning(audio.numpy(), 22050)}
        heard = [
            x(audio.numpy(), **tuned)
            for x in (pitch.audio_to_pitch_features, pitch_onset.audio_to_pitch_onset_features)
        ]
    for pitches, peaks in (
        heard,
        (csv_tools.df_to_pitch_features(frame, 50), csv_tools.df_to_pitch_onset_features(frame)),
    ):
        quantised = chroma.quantize_chroma(chroma.pitch_to_chroma(pitches))
        sides.append((quantised, dlnco.pitch_onset_features_to_DLNCO(peaks, quantised.shape[1])))
    path = sync_via_mrmsdtw(
        sides[0][0], sides[1][0], sides[0][1], sides[1][1], step_weights=np.array([1.5, 1.5, 2.0]), threshold_rec=10**6
    )
    path = make_path_strictly_monotonic(path) / 50
    return np.interp(notes.onsets, path[1], path[0])


def labelled_onsets(pattern, ending):
    for path in data(pattern):
        yield *io.load_audio(path), np.genfromtxt(path.with_suffix(ending), delimiter=",", names=True)["onset"]


def onsets():
    heads = (
        "default",
        "at 25 ms",
        "lateness, ms",
        "without waiting",
        "at 25 ms",
        "lateness, ms",
        "librosa",
    )
    table("onset F1 at 50 ms", *heads)
    for name, pattern, ending in ONSET_SETS:
        results = []
        for audio, rate, true in labelled_onsets(pattern, ending):
            default = detect_onsets(audio, rate).numpy()
            with without_waiting():
                traces = detect_onsets(audio, rate).numpy()
            peer = librosa.onset.onset_detect(y=audio.numpy(), sr=rate, units="time")
            results.append([(true, found) for found in (default, traces, peer)])
        default, traces, peer = zip(*results)
        ours = (cell for pairs in (default, traces) for cell in (f1(pairs, 0.05), f1(pairs, 0.025), lateness(pairs)))
        row(name, *ours, f1(peer, 0.05))


def without_waiting():
    """Date each note to its first trace, and not to where it speaks."""
    return mock.patch.multiple(perceptual_onset, _LATEST=0, _LATEST_CLEAR=0, _LATEST_IN_COMPANY=0)


def f1(pairs, within):
    hits = sum(len(mir_eval.util.match_events(true, found, within)) for true, found in pairs)
    return 2 * hits / sum(len(true) + len(found) for true, found in pairs)


def lateness(pairs):
    errors = [found[j] - true[i] for true, found in pairs for i, j in mir_eval.util.match_events(true, found, 0.1)]
    return round(1000 * np.mean(errors))


def at_best_delay(errors):
    """The errors after the one constant delay, of up to 0.1 s, that brings the most within 50 ms."""
    return errors + max(np.arange(-0.1, 0.1, 0.005), key=lambda delay: np.mean(np.abs(errors + delay) <= 0.05))


def accuracy():
    """Bach10's labels come late. Sync Toolbox gets the delay that suits them best, chosen on these very notes."""
    errors, names = [], []
    for stem in data("bach10/*.flac"):
        audio = io.load_audio(stem, sample_rate=22050).samples
        score, index, true = labelled(stem)
        with without_waiting():
            traces = align(audio, 22050, score).notes.onsets.numpy()
        found = np.stack([align(audio, 22050, score).notes.onsets.numpy(), traces, sync_toolbox(audio, score)])
        errors.append(found[:, index] - true)
        names += [stem.stem.split("_")[1]] * len(true)
    (ours, traces, peer), names = np.concatenate(errors, 1), np.array(names)
    table("Bach10 onsets aligned within 50 ms", "all", *np.unique(names))
    for name, each in (
        ("torchbow", ours),
        ("without waiting for notes to speak", traces),
        ("the same at its best delay", at_best_delay(traces)),
        ("Sync Toolbox", peer),
        ("the same at its best delay", at_best_delay(peer)),
    ):
        hits = np.abs(each) <= 0.05
        row(name, f"{hits.mean():.1%}", *(f"{hits[names == x].mean():.1%}" for x in np.unique(names)))


def cmkld():
    """In its job in the paper: it proposes candidates, and places an onset that pitch has found."""
    heads = "candidates' recall, 50 ms", "candidates a note", "the ear's recall, 25 ms", "once CMKLD has placed them"
    table("CMKLD", *heads)
    for name, pattern, ending in ONSET_SETS:
        counts = []
        for audio, rate, true in labelled_onsets(pattern, ending):
            default, audio = detect_onsets(audio, rate).numpy(), conditioned(audio, rate)
            candidates = PAPER_HOP * paper_candidates(paper_strength(audio, "paper"), len(true)).numpy()
            placed = segment_notes(audio, run_ear(audio)).onsets.numpy(), default
            hits = [len(mir_eval.util.match_events(true, found, 0.025)) for found in placed]
            counts.append([len(true), len(mir_eval.util.match_events(true, candidates, 0.05)), len(candidates), *hits])
        row(name, *(np.sum(counts, 0)[1:] / np.sum(counts, 0)[0]))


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
    run(onsets, cmkld, accuracy, comparison, length, timed=[speed])
