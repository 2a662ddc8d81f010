"""The piano model beside Transkun on 30 s of each ENSTDkCl piece of MAPS: as shipped, and after learning ENSTDkAm."""

import functools
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from harness import basic_pitch, data, race, row, run, seconds, speed_table, table, transkun

from torchbow import io
from torchbow.features.conditioning import conditioned
from torchbow.features.resampling import resample
from torchbow.io.midi.files import load_pedalled
from torchbow.music import Notes
from torchbow.music.pedals import as_rows, presses, with_pedal
from torchbow.transcription import transcribe
from torchbow.transcription.deep_kernel import adaptation
from torchbow.transcription.deep_kernel.correction import CorrectionGP
from torchbow.transcription.deep_kernel.labels import labels_for
from torchbow.transcription.metrics import f1, match_counts, matched

HEADS = "frame F1", "note F1", "with sounding ends", "with key releases", "pedal F1", "velocity", "calibration error"
RATE, SECONDS = 16000, 30


@functools.cache
def pieces(name):
    """The audio, the notes that end with their keys, and the pedal."""
    found = []
    for labels in data(f"maps/{name}/*.pedal.csv"):
        path = labels.with_suffix("").with_suffix(".flac")
        spans = [line.split(",") for line in labels.read_text().split()[1:]]
        pedal = as_rows([(float(time), value) for span in spans for time, value in zip(span, (127, 0))])
        found.append(
            (io.load_audio(path, sample_rate=RATE).samples, io.load_score(path.with_suffix(".mid")).notes, pedal)
        )
    return found


def ended(found, true):
    """Notes whose end is right too: within 50 ms or a fifth of the length, as in mir_eval."""
    partners = matched(found, true)
    ours, theirs = found[partners >= 0], true[partners[partners >= 0]]
    return ((ours.offsets - theirs.offsets).abs() <= (0.2 * (theirs.offsets - theirs.onsets)).clamp(min=0.05)).sum()


def is_down(pedal):
    times, (downs, lifts) = torch.arange(0, SECONDS, 0.01)[:, None], presses(pedal, SECONDS)
    return ((times >= downs) & (times < lifts)).any(-1)


def scored(transcriber):
    """Of a function from audio to notes that end with their keys, their confidence, and the pedal."""
    counts, correlations, confidences, right = 0, [], [], []
    for audio, keys, pedal in pieces("ENSTDkCl"):
        notes, confidence, moves = transcriber(audio[: SECONDS * RATE])
        keys = keys[keys.onsets < SECONDS]
        sounding, true = with_pedal(notes, moves), with_pedal(keys, pedal)
        true = replace(true, offsets=true.offsets.clamp(max=SECONDS))
        ends = [(ended(*pair), len(notes) + len(keys)) for pair in ((sounding, true), (notes, keys))]
        down = is_down(moves), is_down(pedal)
        more = torch.tensor([*ends, ((down[0] & down[1]).sum(), down[0].sum() + down[1].sum())])
        counts, partners = counts + torch.cat([match_counts(sounding, true, SECONDS), more]), matched(notes, true)
        correlations.append(
            np.corrcoef(notes.velocities[partners >= 0], true.velocities[partners[partners >= 0]])[0, 1]
        )
        confidences.append(confidence)
        right.append(partners >= 0)
    confidence, right = torch.cat(confidences), torch.cat(right)
    miss = (10 * confidence).long().bincount(confidence - right.float()).abs().sum() / len(right)  # over ten bins
    return [f"{value:.3f}" for value in (*f1(counts), np.mean(correlations), miss)]


def scores(model):
    return scored(lambda audio: transcribe(audio, RATE, model, pedal=True))


def shipped():
    model = io.load_model()
    table("not trained on MAPS", *HEADS)
    row("shipped model", *scores(model))
    model.options["linear_head"] = True
    row("its linear head in place of the GP", *scores(model))


def peer():
    table("trained on MAESTRO", *HEADS[:-1])
    with transkun() as predict:

        def transcriber(audio):
            keys, _, pedal = load_pedalled(predict(audio, RATE))
            return keys, torch.ones(len(keys)), pedal

        row("Transkun", *scored(transcriber)[:-1])


def tunings():
    """The recordings are slowed or quickened until their A has that pitch."""
    model = io.load_model()
    table("A, Hz", "note F1, tuning estimated", "taken as 440", "given")
    for hz in (415, 430, 450):
        counts = 0
        for audio, true, _ in pieces("ENSTDkCl"):
            audio = resample(audio[: 10 * RATE], hz, 440)
            found = [transcribe(audio, RATE, model, tuning_hz=given).notes for given in (None, 440, hz)]
            counts += torch.stack([match_counts(replace(x, onsets=x.onsets * hz / 440), true, 10)[1] for x in found])
        row(hz, *f1(counts).tolist())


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
    takes = [(audio, with_pedal(keys, pedal)) for audio, keys, pedal in pieces("ENSTDkAm")]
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
    for length in (30, 120):
        audio, notes = lesson(length)
        start = time.perf_counter()
        model = adaptation.adapt(audio, RATE, notes)
        row(length, time.perf_counter() - start, *scores(model)[:2], *scores(with_refitted_head(audio, notes))[:2])


def speed():
    audio, rate = io.load_audio(data("maps/ENSTDkCl/*.flac")[0])
    audio, model = audio[: 60 * rate], io.load_model()
    speed_table()
    ours = seconds(lambda: transcribe(audio, rate, model))
    with basic_pitch(audio, rate) as predict:
        race("transcribe 60 s", ours, "basic-pitch, ONNX", seconds(predict))
    with transkun() as predict:
        start = time.perf_counter()
        predict(audio, rate)
        race("transcribe 60 s", ours, "Transkun", time.perf_counter() - start)


def fine_tuned():
    from torchbow.lightning.run import find_config, train

    with tempfile.TemporaryDirectory() as pairs, tempfile.TemporaryDirectory() as folder:
        for number, (audio, keys, pedal) in enumerate(pieces("ENSTDkAm")):
            io.save_audio(f"{pairs}/{number}.wav", audio, RATE)
            io.save_midi(f"{pairs}/{number}.mid", keys, pedal=pedal)
        start, options = time.perf_counter(), ["--data.folder", pairs, "--trainer.enable_progress_bar", "false"]
        path = train(find_config(Path("finetune")), folder, torch.device("cpu"), options)
        table("trained on ENSTDkAm", "training, s", *HEADS)
        row("fine-tuned", round(time.perf_counter() - start), *scores(io.load_model(path)))


if __name__ == "__main__":
    run(shipped, peer, tunings, other_sounds, adapted, fine_tuned, timed=[speed])
