"""No input is replaced, no output passes for another, and what cannot succeed is refused before the work."""

import os
import sys
from pathlib import Path

import pytest
import torch
from sounds import RATE, play

from torchbow import alignment, fitting, io
from torchbow.music import Notes


@pytest.fixture(autouse=True)
def takes(run):
    io.save_audio("take.wav", play([(0.1, 0.6, 69)]), RATE)
    io.save_midi("score.mid", Notes.from_rows([(0, 0.5, 69), (0.5, 1, 71)]))


def copies(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(Path("take.wav").read_bytes())


@pytest.mark.parametrize(
    ("line", "precious"),
    [
        ("transfer take.wav --to mine -o mine/deep/a.wav", "mine/deep/a.wav"),
        ("render score.mid --like mine -o mine/deep/a.wav", "mine/deep/a.wav"),
        ("render score.mid --room mine/deep/a.wav -o mine/deep/a.wav", "mine/deep/a.wav"),
        ("pitch takes -o out --stems takes", "takes/duet.voice1.wav"),
        ("transfer take.wav --to run --keep run/model.pt -o a.wav", "run/model.pt"),
        ("accompany score.mid score.mid --input take.wav -o score.mid", "score.mid"),
    ],
)
def test_no_output_replaces_what_is_read(run, line, precious):
    copies("mine/deep/a.wav", "takes/duet.wav", "takes/duet.voice1.wav")
    io.save_instrument("run/model.pt", io.load_instrument("flute"))
    before = Path(precious).stat()
    assert f"{Path(precious)}: is also an input" in run(line, 1)
    assert Path(precious).stat().st_mtime_ns == before.st_mtime_ns


def test_a_program_may_save_over_what_it_loaded():
    io.save_audio("take.wav", io.load_audio("take.wav").samples[:100], RATE)
    assert len(io.load_audio("take.wav").samples) == 100


def test_names_that_collide_are_told_apart(run):
    copies("in/a.wav", "in/a.flac", "in/A.wav", "in/a.wav.ogg", "in/b.wav")
    run("pitch in -o out --stems stems --voices 1")
    count = len(os.listdir("in"))
    assert len({name.casefold() for name in os.listdir("stems")}) == count
    assert len({name.casefold() for name in os.listdir("out")}) == 2 * count
    assert Path("out/b.txt").exists()


def test_deeper_folders_are_named(run):
    copies("in/a.wav", "in/2024/may/b.wav")
    assert "2024, a folder of recordings" in run("onsets in -o out")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such names")
def test_names_in_latin_1(run):
    name = os.fsdecode(b"Dvo\xf8\xe1k")
    copies(f"{name}/{name}.wav")
    run(f"transfer {name} --to flute -o {name}/out")
    run(f"analyze {name}/out -o report")
    assert Path("report", name, "report.html").exists()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit take.wav -o score.mid/a.pt", "cannot be written"),
        ("fit take.wav -o a.wav", "no ending of a saved fit"),
        ("fit take.wav -o a.pt --plot a.bmp", "no ending of a picture"),
        ("transcribe take.wav -o a.musicxml", "no ending of MIDI"),
        ("onsets take.wav -o a.json", "no ending of a table"),
        ("analyze take.wav -o score.mid", "cannot be written"),
        ("onsets . -o score.mid", "cannot be written"),
    ],
)
def test_an_impossible_output_is_refused_before_the_work(run, monkeypatch, line, words):
    monkeypatch.setattr(io, "load_audio", None)
    assert words in run(line, 1)


@pytest.mark.parametrize(
    "line",
    [
        "adapt long.wav score.mid -o a.pt",
        "analyze long.wav --method paper -o out",
        "retime long.wav score.mid --method paper -o a.wav",
        "accompany score.mid score.mid --input long.wav -o a.mid --mix a.wav",
        "accompany score.mid score.mid --input stuck.mid -o a.mid --mix a.wav",
        "accompany score.mid score.mid --input late.mid -o a.mid",
    ],
)
def test_input_past_a_limit_is_refused_before_it_is_read(run, monkeypatch, line):
    io.save_audio("long.wav", torch.zeros(1810 * 4000), 4000)
    io.save_midi("stuck.mid", Notes.from_rows([(0, 2000, 69)]))
    io.save_midi("late.mid", Notes.from_rows([(0, 1, 69), (20000, 20001, 71)]))
    monkeypatch.setattr("torchbow.io.audio.files._blocks", None)
    assert "over the limit" in run(line, 1)


def test_an_unusable_gpu_leaves_the_cpu_unless_it_was_asked_for(run, monkeypatch):
    def zeros(*shape, device=None, right=torch.zeros, **options):
        if str(device).startswith("cuda"):
            raise RuntimeError("CUDA error: no kernel image is available")
        return right(*shape, device=device, **options)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "zeros", zeros)
    assert "cannot use the GPU (CUDA error: no kernel" in run("onsets take.wav -o a.csv")
    assert "--device cpu" in run("onsets take.wav -o a.csv --device cuda", 1)


def test_a_full_gpu_gets_one_line_for_each_file(run, monkeypatch):
    def detect(*_, **__):
        raise torch.OutOfMemoryError("CUDA out of memory.\nTried to allocate 2 GiB")

    copies("in/a.wav", "in/b.wav")
    monkeypatch.setattr(alignment, "detect_onsets", detect)
    assert [line.endswith("--device cpu") for line in run("onsets in -o out", 1).splitlines()] == [True, True]


def test_a_torchaudio_that_cannot_load_gets_one_line_and_only_where_it_is_needed(run, monkeypatch):
    io.save_audio("other_rate.wav", play([(0.1, 0.6, 69)]), 22050)
    monkeypatch.setitem(sys.modules, "torchaudio", None)
    run("onsets take.wav -o a.csv")
    said = run("onsets other_rate.wav -o a.csv", 1)
    assert "pip install" in said and said.count("\n") == 1


@pytest.mark.parametrize(
    "edit",
    [
        lambda saved: {"sample_rate": 16000.0},
        lambda saved: {"seed": None},
        lambda saved: {"response": [1.0]},
        lambda saved: {"modes": saved["modes"] | {"quality": saved["modes"]["quality"][:2]}},
        lambda saved: {"controls": saved["controls"] | {"f0_hz": saved["controls"]["f0_hz"].long()}},
    ],
)
def test_a_malformed_fit_gets_one_line(run, edit):
    io.save_fit("fit.pt", fitting.fit_violin(*io.load_audio("take.wav"), steps=0))
    saved = torch.load("fit.pt")
    torch.save(saved | edit(saved), "fit.pt")
    assert "is not a whole fit" in run("render fit.pt -o a.wav", 1)
