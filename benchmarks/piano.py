"""The piano models on Imamura's protocol (train on ENSTDkAm, test on 30 s of each ENSTDkCl piece), and their speed."""

import functools
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from harness import basic_pitch, data, race, row, run, seconds, speed_table, table

from torchbow import io
from torchbow.features.conditioning import conditioned
from torchbow.music import Notes
from torchbow.transcription import transcribe
from torchbow.transcription.deep_kernel import adaptation
from torchbow.transcription.deep_kernel.correction import CorrectionGP
from torchbow.transcription.deep_kernel.labels import labels_for
from torchbow.transcription.metrics import f1, match_counts, matched

HEADS = "frame F1", "note F1", "with offsets", "velocity correlation", "calibration error"
RATE = 16000


@functools.cache
def pieces(name):
    paths = data(f"maps/{name}/*.flac")
    return [(io.load_audio(p, sample_rate=RATE).samples, io.load_score(p.with_suffix(".mid")).notes) for p in paths]


def scores(model):
    """An offset is right within 50 ms or a fifth of the note's length, as in mir_eval."""
    counts, ended, correlations, confidences, right = 0, 0, [], [], []
    for audio, true in pieces("ENSTDkCl"):
        notes, confidence = transcribe(audio[: 30 * RATE], RATE, model)
        counts, partners = counts + match_counts(notes, true, 30), matched(notes, true)
        ours, theirs = notes[partners >= 0], true[partners[partners >= 0]]
        ended += (
            (ours.offsets - theirs.offsets).abs() <= (0.2 * (theirs.offsets - theirs.onsets)).clamp(min=0.05)
        ).sum()
        correlations.append(np.corrcoef(ours.velocities, theirs.velocities)[0, 1])
        confidences.append(confidence)
        right.append(partners >= 0)
    confidence, right = torch.cat(confidences), torch.cat(right)
    miss = (10 * confidence).long().bincount(confidence - right.float()).abs().sum() / len(right)  # over ten bins
    return [f"{value:.3f}" for value in (*f1(counts), 2 * ended / counts[1, 1], np.mean(correlations), miss)]


def shipped():
    model = io.load_model()
    table("never trained on MAPS", *HEADS)
    row("shipped model", *scores(model))
    model.options["linear_head"] = True
    row("its linear head in place of the GP", *scores(model))


def other_sounds():
    table("mean confidence on 20 s", "lowest", "highest", "files with a warning")
    groups = {"MAPS": "maps/*/*.flac", "Bach10 stems": "bach10/*.flac", "solo violin in a hall": "concert/*.mp3"}
    for name, pattern in groups.items():
        with warnings.catch_warnings(record=True, action="always") as said:
            takes = [io.load_audio(path, sample_rate=RATE).samples[: 20 * RATE] for path in data(pattern)]
            means = [float(transcribe(audio, RATE).confidence.mean().nan_to_num()) for audio in takes]
        row(name, min(means), max(means), f"{sum('piano' in str(x.message) for x in said)} of {len(means)}")


def lesson(length):
    """So many seconds of ENSTDkAm as one take: 5 s from each piece in turn, from its 20th second on."""
    takes = pieces("ENSTDkAm")
    cuts = [
        (audio, notes, start) for start in (20, 40, 60, 80) for audio, notes in takes if len(audio) > (start + 5) * RATE
    ]
    rows = [
        (max(onset - start, 0) + 5 * k, min(offset - start, 5) + 5 * k, pitch, velocity)
        for k, (_, notes, start) in enumerate(cuts[: length // 5])
        for onset, offset, pitch, velocity in notes[(notes.offsets > start) & (notes.onsets < start + 5)].rows()
    ]
    return torch.cat([audio[start * RATE :][: 5 * RATE] for audio, _, start in cuts[: length // 5]]), Notes.from_rows(
        rows
    )


@torch.no_grad()
def with_refitted_head(audio, notes):
    """The linear head, moved by the same regularised logistic regression on the same cells."""
    model, audio = io.load_model(), conditioned(audio, RATE)
    model.options["linear_head"] = True
    heard = model.rolls(audio)
    cells = adaptation.drawn_cells(model, audio, heard, labels_for(heard, model.notes(heard).notes, notes, model.hop))
    basis = torch.nn.functional.pad(cells.inputs[:, : model.options["width"]], (0, 1), value=1)
    regression = CorrectionGP(1, 2, basis.shape[1])
    for output in range(2):
        logits, targets, weights = (x[:, output] for x in cells[1:])
        regression.observe_labels(output, basis, logits, targets, 0.2 * weights)
    model.linear.weight[:2] += regression.mean[:, :-1]
    model.linear.bias[:2] += regression.mean[:, -1]
    model.settings[1] = adaptation.FRAME_LEVEL
    return model


def adapted():
    table("seconds of ENSTDkAm", "adapting, s", "GP: frame F1", "note F1", "linear head: frame F1", "note F1")
    for length in (10, 30, 120, 300):
        audio, notes = lesson(length)
        start = time.perf_counter()
        model = adaptation.adapt(audio, RATE, notes)
        row(length, time.perf_counter() - start, *scores(model)[:2], *scores(with_refitted_head(audio, notes))[:2])


def speed():
    audio, rate = io.load_audio(data("maps/ENSTDkCl/*.flac")[0])
    audio, model = audio[: 60 * rate], io.load_model()
    speed_table()
    with basic_pitch(audio, rate) as peer:
        race("transcribe 60 s", seconds(lambda: transcribe(audio, rate, model)), "basic-pitch, ONNX", seconds(peer))


def trained(names=("svm", "gp", "sparse-gp", "gplvm", "gpdm")):
    from torchbow.lightning.run import find_config, train

    options = ["--data.folder", str(data("maps/ENSTDkAm")[0]), "--trainer.enable_progress_bar", "false"]
    rows = []
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            path = train(find_config(Path(name)), folder, torch.device("cpu"), options)
            rows.append((name, round(time.perf_counter() - start), *scores(io.load_model(path))))
    table("trained on ENSTDkAm", "training, s", *HEADS)
    for cells in rows:
        row(*cells)


def fine_tuned():
    trained(["finetune"])


if __name__ == "__main__":
    run(shipped, other_sounds, adapted, speed, trained, fine_tuned)
