"""The piano models on Imamura's protocol (train on ENSTDkAm, test on 30 s of each ENSTDkCl piece), and their speed."""

import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from harness import basic_pitch, data, race, row, run, seconds, speed_table, table

from torchbow import io
from torchbow.transcription import transcribe
from torchbow.transcription.metrics import f1, match_counts, matched

HEADS = "frame F1", "note F1", "velocity correlation", "calibration error"


def scores(model):
    counts, correlations, confidences, right = 0, [], [], []
    for path in data("maps/ENSTDkCl/*.flac"):
        audio, true = io.load_audio(path, sample_rate=16000).samples, io.load_score(path.with_suffix(".mid")).notes
        notes, confidence = transcribe(audio[: 30 * 16000], 16000, model)
        counts, partners = counts + match_counts(notes, true, 30), matched(notes, true)
        correlations.append(
            np.corrcoef(notes.velocities[partners >= 0], true.velocities[partners[partners >= 0]])[0, 1]
        )
        confidences.append(confidence)
        right.append(partners >= 0)
    confidence, right = torch.cat(confidences), torch.cat(right)
    miss = (10 * confidence).long().bincount(confidence - right.float()).abs().sum() / len(right)  # over ten bins
    return [f"{value:.3f}" for value in (*f1(counts), np.mean(correlations), miss)]


def shipped():
    model = io.load_model()
    table("never heard MAPS", *HEADS)
    row("shipped model", *scores(model))
    model.options["linear_head"] = True
    row("its linear head in place of the GP", *scores(model))


def speed():
    audio, rate = io.load_audio(data("maps/ENSTDkCl/*.flac")[0])
    audio, model = audio[: 60 * rate], io.load_model()
    speed_table()
    with basic_pitch(audio, rate) as peer:
        race("transcribe 60 s", seconds(lambda: transcribe(audio, rate, model)), "basic-pitch, ONNX", seconds(peer))


def trained():
    from torchbow.lightning.run import find_config, train

    options, rows = ["--data.folder", str(data("maps/ENSTDkAm")[0]), "--trainer.enable_progress_bar", "false"], []
    for name in ("svm", "gp", "sparse-gp", "gplvm", "gpdm", "finetune"):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            path = train(find_config(Path(name)), Path(folder), torch.device("cpu"), options)
            rows.append((name, round(time.perf_counter() - start), *scores(io.load_model(path))))
    table("trained on ENSTDkAm", "training, s", *HEADS)
    for cells in rows:
        row(*cells)


if __name__ == "__main__":
    run(shipped, speed, trained)
