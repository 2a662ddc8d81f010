import mido
import numpy as np
import pytest
import torch
from sounds import RATE, cents, hz, level_db, noise, play, tone

from torchbow import io
from torchbow.cli import main
from torchbow.fitting import SpectralLoss, fit_violin
from torchbow.pitch import HarmonicEM, HarmonicKMeans, follow_pitches, note_accuracy, separate_voices, track_voices


@pytest.mark.parametrize("chord", [[69], [69, 62], [67, 55], [72, 67, 64, 48]], ids=["solo", "fifth", "octave", "four"])
def test_the_count_and_the_pitches_are_found(chord):
    audio = sum(tone(pitch + 0.07 * k, 1, vibrato=0.2 * (k == 0), stiffness=1e-4 * k) for k, pitch in enumerate(chord))
    times, f0_hz = track_voices(audio, RATE)
    true = (
        chord
        + 0.07 * np.arange(len(chord))
        + 0.2 * np.outer(np.sin(2 * np.pi * 5.5 * times.numpy()), np.eye(len(chord))[0])
    )
    assert f0_hz.shape[1] == len(chord)
    assert np.median(np.abs(cents(f0_hz, hz(true)))[10:-10], 0).max() < 5


def test_a_glissando_over_a_drone_stays_one_voice():
    slide = np.linspace(67, 74, 2 * RATE)
    f0_hz = track_voices(tone(slide) + tone(53, 2), RATE).f0_hz[10:190]
    errors = np.abs(cents(f0_hz, hz(np.c_[slide[1600:30400:160], [53] * 180])))
    assert (errors < 10).mean() > 0.93


@pytest.mark.parametrize("voices", [None, 1, 3])
@pytest.mark.parametrize("audio", [torch.zeros(RATE), noise(2 * RATE), noise(RATE).cumsum(0), torch.ones(5)])
def test_silence_and_noise_give_no_pitches(audio, voices):
    assert track_voices(audio, RATE, voices=voices).f0_hz.isnan().all()


UPPER, LOWER = [(0.1, 0.6, 71), (0.6, 1.1, 69), (1.5, 2.0, 74)], [(0.1, 1.1, 58), (1.1, 2.0, 60)]


def test_a_voice_keeps_its_column_through_a_rest_and_can_be_pulled_out():
    parts = torch.stack([play(UPPER, vibrato=0.2), play(LOWER)])
    voices = track_voices(parts.sum(0), RATE)
    assert voices.f0_hz[[40, 130, 180]].numpy() == pytest.approx(
        hz([[71, 58], [np.nan, 60], [74, 60]]), rel=0.02, nan_ok=True
    )
    assert level_db(separate_voices(parts.sum(0), RATE, voices) - parts) < level_db(parts) - 10


def test_fit_plays_a_double_stop_on_two_strings(tmp_path):
    audio = play(UPPER) + play(LOWER)
    io.save_fit(tmp_path / "a.pt", fit_violin(audio, RATE, steps=8))
    fit = io.load_fit(tmp_path / "a.pt")
    assert SpectralLoss(RATE, range_db=50)(fit.render(), audio) < 1.5
    assert track_voices(fit.transposed(2).render(), RATE).f0_hz[40].numpy() == pytest.approx(hz([73, 60]), rel=0.005)


@pytest.mark.parametrize("way", [HarmonicEM, HarmonicKMeans])
def test_the_published_tracker_follows_from_the_first_pitches(way):
    slides = np.linspace([69, 58], [69.5, 58.3], RATE).T
    f0_hz = follow_pitches(tone(slides[0]) + tone(slides[1]), RATE, torch.tensor(hz([68.9, 58.1])).float(), way())
    assert np.median(np.abs(cents(f0_hz[2:38], hz(slides[:, 800:15200:400].T))), 0).max() < 25


def test_note_accuracy_counts_wrong_frames_and_missed_notes():
    frames = torch.tensor(hz(np.repeat([60, 61, 62], [40, 20, 40])))
    assert [note_accuracy(frames, notes) for notes in ([60, 61, 62], [60, 62], [60, 61, 70, 62])] == pytest.approx(
        [1, 0.8, 0.99]
    )


def test_the_command_writes_text_a_picture_stems_and_bent_midi(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.save_audio("a.wav", play([(0.1, 1, 69.3), (0.1, 1, 52)]), RATE)
    assert main(["pitch", "a.wav", "-o", "a.txt", "--midi", "a.mid", "--stems", "."]) == 0
    lines = (tmp_path / "a.txt").read_text().splitlines()
    assert (lines[-1], list(map(float, lines[50].split()))) == ("1.30", pytest.approx([0.5, *hz([69.3, 52])], rel=1e-3))
    assert {"a.png", "a.voice1.wav", "a.voice2.wav"} <= {path.name for path in tmp_path.iterdir()}
    track = mido.MidiFile("a.mid").tracks[0]
    assert [message.note for message in track if message.type == "note_on"] == [69]
    assert np.median([message.pitch for message in track if message.type == "pitchwheel"]) == pytest.approx(
        0.3 * 4096, abs=80
    )
