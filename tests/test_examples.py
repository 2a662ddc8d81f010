import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest
import torch
from sounds import dominant_hz, hz

from torchbow import expression, fitting, io
from torchbow.io.example import PHRASE

ROOT = Path(__file__).parents[1]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if b"```python" in page.read_bytes()]


@pytest.fixture
def example(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(ROOT / "examples" / f"{name}.py")

    return run


def test_cmkld_loss(example):
    assert example("cmkld_loss")["attack"] == pytest.approx(0.004, rel=0.1)


def test_own_synthesiser(example):
    assert [x.item() for x in example("own_synthesiser")["found"].values()] == pytest.approx([2.5, 6], rel=0.02)


def test_own_instrument(example):
    made = example("own_instrument", PHRASE, PHRASE.with_suffix(".csv"), "out")
    audio, loss = made["audio"], fitting.SpectralLoss(16000)
    unfitted = expression.transfer(audio, 16000, made["Organ"](16000)).render()
    assert (
        loss(made["fit"].render(), audio)
        < loss(io.load_audio("out/transfer.wav").samples, audio)
        < loss(unfitted, audio)
    )
    onset, offset, pitch, _ = io.load_score(PHRASE.with_suffix(".csv")).notes.rows()[0]
    note = io.load_audio("out/score.wav").samples[round(16000 * onset) : round(16000 * offset)]
    assert dominant_hz(note, high=1.4 * hz(pitch)) == pytest.approx(hz(pitch), rel=0.015)


def test_switching_layer(example):
    assert example("switching_layer")["network"].expand.item() == pytest.approx(2, abs=0.2)


def test_train_performer(example):
    example("train_performer", PHRASE, "run", 12)
    scale, rate = io.load_audio("run/scale.wav")
    assert dominant_hz(scale[-8000:], rate, high=800) == pytest.approx(hz(74), rel=0.01)


def test_finetune_transcriber(example, piano_pairs):
    assert example("finetune_transcriber", piano_pairs, "run", 3)["trainer"].callback_metrics["note_f1"] > 0.7
    assert not io.load_model("run").linear.weight.equal(io.load_model().linear.weight)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_in_the_docs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(PHRASE, "take.flac")
    shutil.copy(PHRASE.with_suffix(".csv"), "piece.csv")
    exec("".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), names := {})
    tensors = [value for value in names.values() if torch.is_tensor(value)]
    assert tensors
    assert all(x.grad.isfinite().all() and x.grad.any() for x in tensors if x.requires_grad and x.is_leaf)


def test_machine_modes(example):
    assert example("machine_modes")["rates"].tolist() == pytest.approx([0.1, 0.35, 0.9], abs=0.03)
