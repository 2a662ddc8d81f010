import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import torch
from sounds import RATE, play

from torchbow import alignment, expression, io
from torchbow.cli.support import threads
from torchbow.music import Notes


@pytest.fixture(autouse=True)
def takes(run):
    for number, name in enumerate("abcd", 1):
        io.save_audio(f"in/{name}.wav", play([(0.1 * number, 0.6, 69)]), RATE)


def first_onsets():
    return [round(float(path.read_text().split()[1]), 1) for path in sorted(Path("out").iterdir())]


@pytest.fixture
def stopped_after_two(run, monkeypatch):
    calls = []

    def detect(*arguments, right=alignment.detect_onsets, **options):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return right(*arguments, **options)

    monkeypatch.setattr(alignment, "detect_onsets", detect)
    run("onsets in -o out", 130)


def test_a_stopped_run_goes_on_and_a_finished_one_starts_anew(run, stopped_after_two):
    io.save_audio("in/a.wav", play([(0.5, 0.9, 69)]), RATE)
    said = run("onsets in -o out")
    assert ("1 of 4 files are done" in said, said.count("wrote"), "b.csv" in said) == (True, 3, False)
    assert first_onsets() == [0.5, 0.2, 0.3, 0.4]
    assert run("onsets in -o out").count("wrote") == 4


def test_other_options_redo_everything(run, stopped_after_two):
    assert run("onsets in -o out --method paper").count("wrote") == 4


def test_workers_share_a_folder_and_report_a_bad_file(run, monkeypatch):
    monkeypatch.setenv("TORCHBOW_JOBS", "2")
    Path("in/b.wav").write_text("not audio")
    run("onsets in -o out --device cpu", 1)
    assert first_onsets() == [0.1, 0.3, 0.4]


def stop_at_third_call(monkeypatch, package, name):
    calls, right = [], getattr(package, name)

    def stopping(*arguments, **options):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return right(*arguments, **options)

    monkeypatch.setattr(package, name, stopping)


def test_a_changed_score_in_a_folder_is_noticed(run, monkeypatch):
    for name in "abcd":
        io.save_midi(f"scores/{name}.mid", Notes.from_rows([(0, 0.5, 69)]))
    stop_at_third_call(monkeypatch, alignment, "align")
    run("align in scores -o out", 130)
    io.save_midi("scores/a.mid", Notes.from_rows([(0, 0.625, 69)]))
    said = run("align in scores -o out")
    assert "a.csv" in said and "b.csv" not in said


@pytest.mark.parametrize("option", ["--to run", "--to=run/model.pt"])
def test_a_changed_model_is_noticed(run, monkeypatch, option):
    io.save_instrument("run/model.pt", io.load_instrument("cello"))
    stop_at_third_call(monkeypatch, expression, "transfer")
    run(f"transfer in {option} -o out", 130)
    io.save_instrument("run/model.pt", io.load_instrument("flute"))
    assert run(f"transfer in {option} -o out").count("wrote") == 4


def test_a_missing_side_output_is_made_again(run, monkeypatch):
    stop_at_third_call(monkeypatch, io, "save_midi")
    run("transcribe in -o out --csv tables", 130)
    Path("tables/a.csv").unlink()
    assert "1 of 4 files are done" in run("transcribe in -o out --csv tables")


def test_a_run_into_its_own_folder_knows_its_outputs(run, monkeypatch):
    for path in Path("in").iterdir():
        path.rename(path.with_suffix(".flac"))
    stop_at_third_call(monkeypatch, expression, "transfer")
    for status in (130, 0, 0):
        run("transfer in --to flute -o in", status)
    assert sorted(path.name for path in Path("in").glob("*.wav")) == ["a.wav", "b.wav", "c.wav", "d.wav"]


def test_shards_do_each_file_once(run):
    counts = [run(f"onsets in -o out --shard {k}/5").count("wrote") for k in range(5)]
    assert counts == [1, 1, 1, 1, 0] and first_onsets() == [0.1, 0.2, 0.3, 0.4]
    assert run("onsets in -o other --shard 1/2").split()[2::3] == [str(Path(f"other/{name}.csv")) for name in "bd"]
    assert "from 0" in run("onsets in -o out --shard 2/2", 2)


@pytest.mark.skipif(os.name == "nt", reason="has no SIGTERM")
def test_sigterm_stops_the_workers_and_leaves_no_temporary_file():
    for number in range(400):
        os.link("in/a.wav", f"in/{number}.wav")
    words = [sys.executable, "-m", "torchbow", "onsets", "in", "-o", "out", "--device", "cpu"]
    with subprocess.Popen(words, env=os.environ | {"TORCHBOW_JOBS": "2"}, stderr=subprocess.DEVNULL) as command:
        while command.poll() is None and not any(Path("out").glob("[0-9]*.csv")):
            time.sleep(0.01)
        workers = psutil.Process(command.pid).children()
        command.terminate()
    assert command.returncode == 128 + signal.SIGTERM
    assert [worker.is_running() for worker in workers] == [False, False]
    assert [path.name for path in Path("out").glob(".*")] in ([], [".torchbow-unfinished"])


@pytest.mark.parametrize(("load", "wanted"), [(0.1, 4), (0.7, 3), (2.1, 2), (9, 1)])
def test_threads_follow_the_free_cores(monkeypatch, load, wanted):
    readings, chosen = iter([threads.Usage(-2, 0), threads.Usage(0, 2 * load)]), [4]
    monkeypatch.setattr(threads, "usage", lambda: next(readings))
    monkeypatch.setattr(threads, "our_cores", lambda: range(4))
    monkeypatch.setattr(torch, "get_num_threads", lambda: chosen[-1])
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)
    with monkeypatch.context() as before_torch:
        before_torch.delitem(sys.modules, "torch")
        before_torch.setattr(os, "environ", {})
        adapting = threads.Threads()
    adapting.adapt()
    assert chosen[-1] == wanted
