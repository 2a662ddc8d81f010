import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from sounds import play

from torchbow.io import load_audio, save_audio

PLAYED = [(0.3, 0.7, 60), (0.7, 1.1, 67), (1.1, 1.5, 64)]


@pytest.fixture
def take(run):
    save_audio("<b>take.wav", play(PLAYED), 16000)
    Path("score.csv").write_text("onset,offset,pitch\n0,1,60\n1,2,67\n2,3,64\n")
    return "<b>take.wav"


def table(name):
    return np.genfromtxt(f"out/{name}.csv", delimiter=",", names=True)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_three_notes_give_every_table_and_a_page_that_stands_alone(few_sweeps, run, take, method):
    run(f"analyze {take} score.csv --method {method} -o out")
    assert table("notes").dtype.names[:6] == ("onset", "offset", "pitch", "confidence", "attack_end", "release_start")
    assert table("loudness")["loudness"] == pytest.approx(
        table("loudness")["dynamics"] + table("loudness")["articulation"], abs=1e-3
    )
    assert table("tempo")["bpm"] == pytest.approx(300, rel=0.05)
    page = Path("out/report.html").read_text("utf-8")
    assert "<b>take" not in page
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}


@pytest.mark.skipif(not shutil.which("chromium"), reason="no Chromium")
def test_a_click_plays_the_note(run, take):
    run(f"analyze {take} -o out")
    click = """<script>player.play = () => (document.title = `from ${player.currentTime} to ${stopAt}`);
    document.querySelectorAll("g[data-start]")[1].dispatchEvent(new Event("click"))</script>"""
    Path("page.html").write_text(Path("out/report.html").read_text("utf-8") + click, "utf-8")
    command = [
        "chromium",
        "--headless",
        "--no-sandbox",
        "--user-data-dir=profile",
        "--dump-dom",
        Path("page.html").resolve().as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert list(map(float, re.search(r"<title>from (\S+) to (\S+)</title>", shown).groups())) == pytest.approx(
        [0.7, 1.1], abs=0.04
    )


def test_silence_gives_empty_tables(run):
    save_audio("silence.wav", torch.zeros(16000), 16000)
    run("analyze silence.wav -o out")
    assert [len(Path(f"out/{name}.csv").read_text().splitlines()) for name in ("notes", "loudness", "tempo")] == [
        1,
        1,
        1,
    ]
    assert "No notes were found" in Path("out/report.html").read_text("utf-8")


def test_with_the_wrong_score_analyze_goes_on_and_retime_stops(run, take):
    Path("other.csv").write_text("onset,offset,pitch\n0,1,50\n1,2,50\n2,3,82\n")
    assert "another piece" in run(f"analyze {take} other.csv -o out")
    assert table("notes")["pitch"].tolist() == [60, 67, 64]
    assert "other.csv" in run(f"retime {take} other.csv -o even.wav", 1)


def test_a_score_is_played_in_a_manner_or_like_a_fit(run, take, brief_learning):
    run(f"fit {take} --steps 0 -o take.pt")
    run("render score.csv --like take.pt --stretch 0.5 -o like.wav")
    run("render score.csv --manner marcato --transpose 2 --dry -o marcato.wav")
    assert [len(x) / rate for x, rate in map(load_audio, ("like.wav", "marcato.wav"))] == pytest.approx(
        [2, 3.5], abs=0.1
    )
    run("analyze marcato.wav -o out")
    assert table("notes")["pitch"].tolist() == [62, 69, 66]
    assert "for scores" in run("render take.pt --like take.pt -o a.wav", 1)
