import importlib
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from engraving import CLOSE, document, note
from sounds import RATE, play

from torchbow import expression
from torchbow.alignment import ScoreMismatch, align, align_played
from torchbow.cli import main
from torchbow.features.vibrato import measure_vibrato
from torchbow.io import load_score, save_audio
from torchbow.music import Notes, Score
from torchbow.music.metre import barred
from torchbow.music.parts import chosen_part

LENGTH = 0.25


def melody(count, seed=0):
    """Pitches that never repeat at once."""
    return 62 + np.random.default_rng(seed).integers(1, 8, count).cumsum() % 17


def rows(pitches, start=0.3, length=LENGTH):
    onsets = start + length * np.arange(len(pitches))
    return np.c_[onsets, onsets + length, pitches]


def score_of(*parts):
    return chosen_part(barred([Score.from_notes(Notes.from_rows(part)) for part in parts]), 1)


TUNE = melody(24)


@pytest.fixture
def printed(tmp_path):
    """Three bars that are repeated, and three more."""
    bars = ["".join(note(int(pitch), 1) for pitch in bar) for bar in TUNE.reshape(6, 4)]
    bars[2] += CLOSE
    (tmp_path / "tune.musicxml").write_text(document(bars))
    return tmp_path / "tune.musicxml"


@pytest.mark.parametrize("taken", [True, False])
def test_a_repeat_may_be_taken_or_not(printed, taken):
    played = rows(np.r_[TUNE[: 12 * taken], TUNE])
    found = align(play(played), RATE, load_score(printed))
    expected = played[:, 0] if taken else np.insert(played[:, 0], 12, [np.nan] * 12)
    assert found.notes.onsets.numpy() == pytest.approx(expected, abs=0.035, nan_ok=True)
    assert (found.confidence > 0.5).tolist() == np.isfinite(expected).tolist()


def test_a_skipped_repeat_neither_slows_the_tempo_nor_stops_retiming(printed):
    played = rows(TUNE)
    played[15, 0] = played[14, 1] = played[15, 0] + 0.06
    audio, score = play(played), load_score(printed)
    assert expression.analyze(audio, RATE, score).tempo.curve.bpm.numpy() == pytest.approx(60 / LENGTH, rel=0.06)
    onsets = align(expression.retime(audio, RATE, score), RATE, score).notes.onsets
    assert onsets[onsets.isfinite()].numpy() == pytest.approx(rows(TUNE)[:, 0], abs=0.03)


@pytest.mark.parametrize("shift", [-1.9, 7, -12])
def test_a_transposition_is_found_and_reported(shift):
    with pytest.warns(UserWarning, match="semitones (above|below) the score"):
        found = align(play(rows(TUNE + shift)), RATE, score_of(rows(TUNE)))
    assert found.tuning == pytest.approx(shift, abs=0.1)
    assert found.notes.onsets.numpy() == pytest.approx(rows(TUNE)[:, 0], abs=0.035)


def test_an_excerpt_is_found_in_a_long_work():
    work = melody(3000, seed=1)
    found = align(play(rows(work[2100:2120])), RATE, score_of(rows(work, length=0.5)))
    assert found.notes.onsets.isfinite().nonzero()[:, 0].tolist() == list(range(2100, 2120))


def practice():
    """Begins in the middle, tries again more slowly, and goes back to the start."""
    order, played, start = [], [], 0.3
    for first, stop, length in ((8, 20, 0.2), (12, 24, 0.35), (0, 9, 0.25)):
        order += range(first, stop)
        played.append(rows(TUNE[first:stop], start, length))
        start = played[-1][-1, 1] + 0.8
    return order, np.concatenate(played)


def test_stops_retries_and_jumps_are_followed():
    order, played = practice()
    found = align_played(play(played), RATE, score_of(rows(TUNE)))
    assert (found.written.tolist(), found.attempts.bincount().tolist()) == (order, [12, 12, 9])
    assert found.notes.onsets.numpy() == pytest.approx(played[:, 0], abs=0.035)
    with pytest.warns(UserWarning, match="played again"):
        assert align(play(played), RATE, score_of(rows(TUNE))).notes.onsets[8:].diff().min() > 0


@pytest.mark.parametrize("follow", [align, align_played])
def test_another_piece_is_refused_however_long_its_score(follow):
    with pytest.raises(ScoreMismatch):
        follow(play(rows(TUNE)), RATE, score_of(rows(melody(1500, seed=2))))


@pytest.mark.parametrize("accompanied", [True, False])
def test_an_introduction_that_quotes_the_tune_is_not_taken_for_it(accompanied):
    solo, introduction = rows(TUNE, 0.3 + 12 * LENGTH), rows(TUNE[:12])
    audio = play(np.r_[introduction[: 12 * accompanied], solo])
    found = align(audio, RATE, score_of(solo, introduction))
    assert found.notes.onsets.numpy() == pytest.approx(solo[:, 0], abs=0.035)


def test_each_note_is_measured_on_its_own_harmonics():
    top, off = rows(TUNE[:8] + 5, length=0.6), np.array([0, 20, -15, 0, 10, -25, 0, 10])
    below = np.r_[rows([50, 53, 55, 52], length=1.2), rows([59, 57, 62, 56], length=1.2)]
    solo = play(top + np.c_[0 * off, 0 * off, off / 100], vibrato=0.25)
    mix = solo + play(below)[: len(solo)] * torch.linspace(0.2, 1, len(solo))
    found, alone = (expression.analyze(audio, RATE, score_of(top, below)) for audio in (mix, solo))
    assert found.details.intonation.numpy() + 100 * found.tuning == pytest.approx(off, abs=7)
    assert found.details.level.numpy() == pytest.approx(alone.details.level.numpy(), abs=1.5)
    assert found.details.vibrato_depth.numpy() == pytest.approx(25, abs=6)
    with pytest.warns(UserWarning, match="more than one instrument"):
        expression.analyze(mix, RATE)


@pytest.mark.parametrize(
    ("seconds", "begins", "cents", "heard"),
    [(1, 0, 20, True), (0.22, 0, 20, True), (2, 1.3, 15, True), (1, 0, 4, False), (1, 0, 0, False)],
)
def test_vibrato_is_what_a_listener_would_call_so(seconds, begins, cents, heard):
    time = torch.arange(0, seconds, 0.01)
    unsteady = 0.02 * torch.randn(len(time), generator=torch.Generator().manual_seed(0)) + 0.3 * time
    rate, depth = measure_vibrato(unsteady + cents / 100 * (time >= begins) * torch.sin(2 * torch.pi * 6 * time))
    assert (rate, 100 * depth) == (
        pytest.approx((6, cents), rel=0.15) if heard else pytest.approx((np.nan, 0), nan_ok=True)
    )


def test_the_report_of_a_practice_take_speaks_in_bars(printed, tmp_path):
    _, played = practice()
    played[17, 2] += 0.35
    save_audio(tmp_path / "take.wav", play(played), RATE)
    for command, output in (("align", "notes.csv"), ("analyze", "take")):
        words = [command, str(tmp_path / "take.wav"), str(printed), "--played", "-o", str(tmp_path / output)]
        with ThreadPoolExecutor() as other_thread:  # than the one that imported verovio
            importlib.import_module("verovio")
            assert other_thread.submit(main, words).result() == 0
    table = np.genfromtxt(tmp_path / "notes.csv", delimiter=",", names=True)
    assert table.dtype.names[:5] == ("onset", "offset", "pitch", "beat", "bar")
    assert table["bar"][:24:4].tolist() == [3, 4, 5, 4, 5, 6]
    page = (tmp_path / "take/report.html").read_text("utf-8")
    first_passage = page.split("<li", 1)[1].split("</li>")[0]
    assert "Bar 5" in first_passage and "cents sharp" in first_passage
    assert "Bars 4–5</td><td>1 of 2" in page and page.count('data-id="n17"') == 2
    assert "http" not in re.sub(r'xmlns[:\w]*="[^"]*"', "", page).split("<main>")[1].split("data:image")[0]


def test_forgetting_the_paths_that_died_changes_nothing(printed, monkeypatch):
    audio, score = play(practice()[1]), load_score(printed)
    whole = align_played(audio, RATE, score)
    monkeypatch.setattr("torchbow.alignment.search.whole._SPARE_VISITS", 1)
    assert align_played(audio, RATE, score).notes.rows() == whole.notes.rows()


def test_a_full_beam_keeps_the_right_path_through_a_score_that_repeats_itself(monkeypatch):
    monkeypatch.setattr("torchbow.alignment.search.whole._MOST_CHORDS", 16)
    pitches = np.tile(TUNE[:8], 200)
    played = align_played(play(rows(pitches[:30])), RATE, score_of(rows(pitches)))
    assert played.written.tolist() == list(range(30))
