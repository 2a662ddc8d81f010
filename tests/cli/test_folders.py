from pathlib import Path

import pytest
from sounds import RATE, play

from torchbow import alignment, io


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
