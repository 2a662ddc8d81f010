"""What the report tells a teacher, on takes whose faults are known."""

import csv
import re
from pathlib import Path

import numpy as np
import pretty_midi
import pytest
import torch
from sounds import RATE, level_db, play

from torchbow import expression, io
from torchbow.cli import main
from torchbow.music import Notes, Score

D_MAJOR = np.array([62, 66, 69, 74, 73, 71, 69, 66, 64, 67, 71, 73, 74, 69, 66, 62] * 2)


def rows(pitches, lengths=0.4):
    ends = 0.3 + np.cumsum(np.broadcast_to(lengths, len(pitches)))
    return np.c_[np.r_[0.3, ends[:-1]], ends, pitches]


SCORE = Score.from_notes(Notes.from_rows(rows(D_MAJOR, 0.5) - [0.3, 0.3, 0]))


def with_gains(played, gains_db):
    audio = play(played)
    for (onset, offset, _), gain_db in zip(played, gains_db):
        audio[round(onset * RATE) : round(offset * RATE)] *= 10 ** (gain_db / 20)
    return audio


@pytest.fixture
def analysed(tmp_path, monkeypatch):
    """The notes' table and the page of a take."""
    monkeypatch.chdir(tmp_path)
    io.save_midi("score.mid", SCORE.notes)

    def run(audio, *options):
        io.save_audio("take.wav", audio, RATE)
        assert main(["analyze", "take.wav", "score.mid", "-o", "out", *options]) == 0
        return np.genfromtxt("out/notes.csv", delimiter=",", names=True), Path("out/report.html").read_text("utf-8")

    return run


def test_wrong_notes_are_named_before_habits_and_reach_the_midi_and_the_labels(analysed):
    pitches = D_MAJOR + 0.2 * (D_MAJOR == 73)
    pitches[[7, 21]] = 65, 72
    notes, page = analysed(play(rows(pitches)))
    assert notes["played_pitch"].tolist() == pitches.round().tolist()
    assert np.isnan(notes["intonation"]).nonzero()[0].tolist() == [7, 21]
    findings = re.findall(r"<li[^>]*><b>(.*?)</b>", page)
    assert findings[:2] == ["F♮ for F♯ in bar 2", "C for B in bar 6"]
    assert re.fullmatch(r"Your C♯s are (1[5-9]|2[01]) cents high", findings[2])

    (violin,) = pretty_midi.PrettyMIDI("out/analysis.mid").instruments
    bend_times, bends = np.array([(bend.time, bend.pitch / 4096) for bend in violin.pitch_bends]).T
    sounded = [note.pitch + np.interp(note.start + 0.2, bend_times, bends) for note in violin.notes]
    assert sounded == pytest.approx(pitches, abs=0.04)
    start, end, name = Path("out/analysis.labels.txt").read_text("utf-8").splitlines()[7].split("\t")
    assert ([float(start), float(end)], name) == (pytest.approx([3.1, 3.5], abs=0.04), "F4 for F♯4")


def test_long_wrong_notes_make_the_alignment_neither_jump_nor_refuse():
    pitches = D_MAJOR.copy()
    pitches[[2, 3, 9, 13]] += [1, -2, 1, 2]
    played = rows(pitches[:20], 0.9)
    found = expression.analyze(play(played), RATE, SCORE)
    assert found.notes.onsets[:20].numpy() == pytest.approx(played[:, 0], abs=0.04)


def test_notes_beyond_the_recording_are_not_left_out(analysed):
    _, page = analysed(play(rows(np.delete(D_MAJOR[:19], 9))))
    assert page.count("<td>left out</td>") == 1 and "1 left out, 13 of the score not in this recording" in page


def test_each_string_of_a_double_stop_has_its_line_and_its_bend(tmp_path):
    both = np.r_[rows(D_MAJOR[:6] + 5), rows(D_MAJOR[:6] - 4)]
    io.save_midi(tmp_path / "score.mid", Notes.from_rows(both))
    io.save_audio(tmp_path / "take.wav", play(both + np.outer([0.15] * 6 + [-0.15] * 6, [0, 0, 1])), RATE)
    assert main(["analyze", *(str(tmp_path / x) for x in ("take.wav", "score.mid")), "-o", str(tmp_path)]) == 0
    assert (tmp_path / "report.html").read_text("utf-8").count('<polyline class="pitch"') >= 12
    again = io.load_score(tmp_path / "analysis.mid")
    assert [float(bend[:, 1].median()) for bend in again.bends] == pytest.approx([-0.15, 0.15] * 6, abs=0.05)


@pytest.mark.parametrize("silent", [False, True])
def test_a_delay_is_a_pause_only_in_silence(silent):
    played = rows(D_MAJOR, 0.4 + 0.5 * (np.arange(32) == 14))
    played[14, 1] -= 0.5 * silent
    curve = expression.analyze(play(played), RATE, SCORE).tempo.curve
    assert float(curve.pauses.sum()) == pytest.approx(0.5 * silent, abs=0.06)
    assert float((60 / curve.bpm[:-1]).sum() + curve.pauses.sum()) == pytest.approx(31 * 0.4 + 0.5, abs=0.06)


RATIOS = {
    "pythagorean": {62: 1, 64: 9 / 8, 66: 81 / 64, 67: 4 / 3, 69: 3 / 2, 71: 27 / 16, 73: 243 / 128, 74: 2},
    "just": {62: 1, 64: 9 / 8, 66: 5 / 4, 67: 4 / 3, 69: 3 / 2, 71: 5 / 3, 73: 15 / 8, 74: 2},
}


@pytest.mark.parametrize("temperament", RATIOS)
def test_a_take_is_in_tune_in_its_own_temperament(temperament):
    pitches = 62 + 12 * np.log2([RATIOS[temperament][pitch] for pitch in D_MAJOR])
    played = expression.analyze(play(rows(pitches)), RATE, SCORE)
    worst = {name: float(expression.intonation_errors(played, name).abs().max()) for name in ("equal", *RATIOS)}
    assert worst.pop(temperament) < 2 and min(worst.values()) > 4
    assert expression.intonation_errors(played, "own")[D_MAJOR == 66].abs().max() < 1


def test_retime_evens_the_levels_and_keeps_the_crescendo():
    played, crescendo = rows(D_MAJOR), np.linspace(-12, 0, 32)
    audio = with_gains(played, crescendo + np.random.default_rng(0).normal(0, 2.5, 32))

    def levels(sound):
        return np.array([level_db(sound[round((a + 0.1) * RATE) : round((b - 0.1) * RATE)]) for a, b, _ in played])

    before, after = levels(audio), levels(expression.retime(audio, RATE, SCORE, amount=0, levels=1))
    assert np.std(after - crescendo) < 0.55 * np.std(before - crescendo)
    assert np.polyfit(crescendo, after, 1)[0] == pytest.approx(np.polyfit(crescendo, before, 1)[0], abs=0.15)


def test_compare_says_what_changed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.save_midi("score.mid", SCORE.notes)
    uneven = np.random.default_rng(0).normal(0, 3, 32)
    io.save_audio("=monday.wav", with_gains(rows(D_MAJOR + (np.arange(32) == 9)), uneven), RATE)
    detached = rows(D_MAJOR, np.where(np.arange(32) // 4 == 5, 0.6, 0.4)) - [0, 0.15, 0]
    io.save_audio("friday.wav", play(detached, vibrato=0.2), RATE)
    assert main(["compare", "=monday.wav", "friday.wav", "--score", "score.mid", "-o", "out"]) == 0

    with open("out/bars.csv", newline="") as file:
        bars = list(csv.DictReader(file))
    assert [(bar["take"], bar["bar"]) for bar in bars[:3]] == [
        ("'=monday.wav", "1"),
        ("friday.wav", "1"),
        ("'=monday.wav", "2"),
    ]
    assert [float(bar["bpm"]) for bar in bars[1::2]] == pytest.approx([150] * 5 + [100] + [150] * 2, rel=0.04)
    said = re.findall(r"<li[^>]*><b>(.*?)</b>", Path("out/report.html").read_text("utf-8"))
    throughout = [f"Throughout: {words}" for words in ("more detached", "more vibrato", "more even strokes")]
    assert said[:5] == ["Fewer wrong notes", *throughout, "Bar 6: slower"]


def test_compare_needs_two_takes_with_notes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    io.save_midi("score.mid", SCORE.notes)
    io.save_audio("a.wav", torch.zeros(RATE), RATE)
    assert main(["compare", "a.wav", "--score", "score.mid", "-o", "out"]) == 2
    assert main(["compare", "a.wav", "a.wav", "--score", "score.mid", "-o", "out"]) == 1
    assert "a.wav: has no notes" in capsys.readouterr().err
