import numpy as np
import pytest
import scipy.signal
import torch
from sounds import RATE, play, tone

from torchbow.alignment import OnsetStrength, ScoreMismatch, align, detect_onsets
from torchbow.music import Notes, Score

PITCHES = [62, 64, 66, 66, 69, 67, 71, 74, 73, 69, 69, 64, 67, 66, 61, 62]
SCORE = Score.from_notes(Notes.from_rows((k / 2, (k + 1) / 2, pitch) for k, pitch in enumerate(PITCHES)))


def performance(lengths, pitches=PITCHES, gaps=0.0):
    lengths = np.broadcast_to(lengths, len(pitches))
    starts = 0.4 + np.r_[0, np.cumsum(lengths + gaps)[:-1]]
    return np.c_[starts, starts + lengths, pitches]


def test_onsets_hear_slurs_and_repeats_and_ignore_vibrato():
    slurred = tone(np.repeat([67, 69, 70, 69], RATE // 2), vibrato=0.3)
    audio = torch.cat([torch.zeros(RATE // 4), slurred, play([(0, 0.4, 72), (0.4, 0.8, 72)], vibrato=0.3)])
    true = 0.25 + np.array([0, 0.5, 1, 1.5, 2, 2.4])
    assert detect_onsets(audio, RATE).numpy() == pytest.approx(true, abs=0.03)
    strength = OnsetStrength(RATE)(audio)
    assert strength[np.round(100 * true)].min() > 0.5 > strength[35:65].max()


@pytest.mark.parametrize("method", ["default", "paper", "complex"])
@pytest.mark.parametrize("audio", [torch.zeros(RATE), torch.full((5,), 0.3)])
def test_silence_gives_an_empty_result(audio, method):
    assert len(detect_onsets(audio, RATE, method=method)) == 0
    assert align(audio, RATE, SCORE, method=method).notes.onsets.isnan().all()


@pytest.mark.parametrize(
    "played",
    [
        performance(0.11),
        performance(1.3),
        performance(np.where(np.arange(16) % 7 == 3, 2.5, 0.3), gaps=1.5 * (np.arange(16) % 5 == 2)),
        performance(0.3, np.array(PITCHES) - 1.02),
        performance(0.3, np.array(PITCHES) + 0.45),
    ],
    ids=["fast", "slow", "fermatas and rests", "A 415", "between semitones"],
)
def test_alignment_survives_tempo_and_tuning(played):
    found = align(play(played, vibrato=0.15), RATE, SCORE)
    assert found.notes.onsets.numpy() == pytest.approx(played[:, 0], abs=0.035)
    assert found.notes.offsets.numpy() == pytest.approx(played[:, 1], abs=0.06)
    assert found.tuning == pytest.approx(played[0, 2] - PITCHES[0], abs=0.15)
    assert found.confidence.min() > 0.5


def test_wrong_dropped_and_extra_notes():
    pitches = [*PITCHES[:5], 68, *PITCHES[6:8], *PITCHES[9:13], 76, *PITCHES[13:]]
    played = performance(0.3, pitches)
    found = align(play(played), RATE, SCORE)
    assert found.notes.onsets.numpy() == pytest.approx(
        np.insert(np.delete(played[:, 0], 12), 8, np.nan), abs=0.035, nan_ok=True
    )
    assert (found.confidence < 0.3).nonzero().flatten().tolist() == [5, 8]


def test_double_stops_over_a_held_note_in_a_room():
    played = np.r_[performance(0.4), [[0.4, 2.0, 55], [3.2, 3.6, 57]]]
    room = np.random.default_rng(0).normal(size=RATE) * np.exp(-7 * np.arange(RATE) / RATE) * 0.03
    wet = torch.tensor(scipy.signal.fftconvolve(play(played), np.r_[1, room]))
    found = align(wet, RATE, Score.from_notes(Notes.from_rows(played * [2, 2, 1]))).notes
    assert found.onsets.numpy() == pytest.approx(np.sort(played[:, 0]), abs=0.05)
    assert found.offsets[0] == pytest.approx(2.0, abs=0.05)


def test_an_excerpt_leaves_the_rest_out():
    played = performance(0.3, PITCHES[6:13])
    expected = np.r_[[np.nan] * 6, played[:, 0], [np.nan] * 3]
    assert align(play(played), RATE, SCORE).notes.onsets.numpy() == pytest.approx(expected, abs=0.035, nan_ok=True)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_a_score_of_another_piece_is_refused(method):
    with pytest.raises(ScoreMismatch, match="another piece"):
        align(play(performance(0.3, np.random.default_rng(0).permutation(PITCHES))), RATE, SCORE, method=method)


@pytest.mark.parametrize("method", ["paper", "complex"])
def test_the_published_procedure_finds_clean_notes_in_order(method):
    played = performance(0.3)
    onsets = align(play(played, attack=0.005), RATE, SCORE, method=method).notes.onsets.numpy()
    assert (np.abs(onsets - played[:, 0]) < 0.05).mean() >= 0.85
    assert (np.diff(onsets) > 0).all()


def test_a_soft_passage_after_a_loud_one_keeps_its_onsets():
    notes = [(0.3 + 0.3 * k, 0.6 + 0.3 * k, 50 + 5 * k % 12) for k in range(10)]
    audio = play(notes)
    found = detect_onsets(torch.cat([audio, 10 ** (-35 / 20) * audio]), RATE)
    expected = [start + onset for start in (0, len(audio) / RATE) for onset, _, _ in notes]
    assert found.tolist() == pytest.approx(expected, abs=0.04)
