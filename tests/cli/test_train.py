import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from torchbow import io
from torchbow.io.example import PHRASE
from torchbow.music import Notes
from torchbow.transcription.metrics import f1, match_counts

TINY = "--config quick --data.generate 2 --data.steps 4 --trainer.enable_progress_bar false"


def scores(run, pairs, model):
    run(f"transcribe {pairs / '1.flac'} --model {model} -o found.mid")
    return f1(match_counts(io.load_score("found.mid").notes, io.load_score(pairs / "1.mid").notes, 8))


def test_the_quick_config_learns_out_of_the_box(run, piano_pairs):
    run("train --config quick -o run --trainer.max_epochs 2")
    assert scores(run, piano_pairs, "run").min() > 0.55
    assert "note_f1" in next(Path("run").rglob("metrics.csv")).read_text()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("svm", {"frames": 900, "examples": 200}),
        ("gp", {"frames": 700}),
        ("sparse-gp", {"frames": 700, "inducing": 200}),
        ("gplvm", {"frames": 700, "inducing": 100}),
        ("gpdm", {"frames": 700, "capacity": 20}),
    ],
)
def test_each_model_of_the_thesis_learns_from_its_config(run, piano_pairs, brief_gpdm, kind, options):
    shutil.copytree(piano_pairs, "pairs", ignore=shutil.ignore_patterns("[023].*" if kind == "gpdm" else ""))
    data = "--data.folder pairs --data.steps 2 --data.seconds 2 --data.validation 0 --trainer.limit_val_batches 0"
    run(f"train --config {kind} -o run {data} --model.options {json.dumps(options).replace(' ', '')}")
    assert scores(run, piano_pairs, "run/model.pt")[0] > 0.55


def test_a_killed_run_resumes_to_the_same_model(run):
    line = f"train {TINY} --trainer.max_epochs 3 -o"
    threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}  # other threads would round sums in another order
    process = subprocess.Popen([sys.executable, "-m", "torchbow", *line.split(), "killed"], env=os.environ | threads)
    while process.poll() is None and not Path("killed/last.ckpt").exists():
        time.sleep(0.02)
    process.kill()
    process.wait()
    assert not Path("killed/model.pt").exists()
    run(f"{line} killed")
    run(f"{line} whole")
    audio = 0.1 * torch.randn(8000)
    assert torch.allclose(io.load_model("killed")(audio).frame, io.load_model("whole")(audio).frame, atol=1e-5)
    assert "another model or data" in run(f"{line} whole --data.seconds 1", 1)


def test_two_processes_train_together(run):
    words = (
        f"train {TINY} --device cpu --trainer.devices 2 --trainer.strategy ddp --trainer.max_epochs 2 -o run".split()
    )
    done = subprocess.run([sys.executable, "-m", "torchbow", *words], capture_output=True, text=True, timeout=280)
    assert "2 processes" in done.stderr + done.stdout, done.stderr
    assert io.load_model("run").options["width"] == 16


def test_bad_data_is_named_before_training(run, piano_pairs):
    shutil.copytree(piano_pairs, "pairs")
    Path("pairs/0.mid").rename("pairs/2.mid")
    io.save_midi("pairs/3.mid", Notes.from_rows([(60, 61, 60)]))
    said = run("train --config finetune --data.folder pairs -o run", 1)
    assert all(
        words in said
        for words in ("0.flac: has no MIDI", "2.mid: has notes that are not in", "3.mid: has notes until 60 s")
    )
    assert "1." not in said
    assert not Path("run/last.ckpt").exists()


def test_a_config_as_windows_saves_it_trains_a_performer(run):
    Path("mine.yaml").write_bytes("Task: performer\r\nMODEL:\r\n\tWidth: 8\r\nData: {Steps: 2}\r\n".encode("utf-16"))
    run(f"train --config mine.yaml --data.folder {PHRASE} -o run")
    assert io.load_performer("run/model.pt").options["width"] == 8


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("train --config nothing -o run", "shipped configs"),
        ("train --config gp -o run", "--data.folder"),
        ("train --config quick -o run --model.depth 3", "model.depth"),
        ("train --config quick -o mine", "would replace"),
        ("transcribe a.wav --model gplvm -o a.mid", "train --config gplvm"),
    ],
)
def test_mistakes_are_explained(run, line, words):
    Path("mine").mkdir()
    Path("mine/model.pt").write_text("precious")
    assert words in run(line, 1)
