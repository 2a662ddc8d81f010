"""Instruments and rooms that are learned from sounds of known make."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import torch
from sounds import RATE, dominant_hz, hz, level_db, noise, play, tone

from torchbow import expression, io
from torchbow.fitting import SpectralLoss, fit_compact, fit_violin, learn_instrument
from torchbow.fitting.learned import compact
from torchbow.fitting.violin.expected_spectrogram import ExpectedSpectrogram
from torchbow.music import Notes, Score
from torchbow.synth import Violin, ViolinControls

PITCHES = 62, 69, 66, 74, 60, 71, 64, 76, 67, 61, 72, 65
ROWS = [(0.1 + 0.45 * k, 0.1 + 0.45 * k + (0.2 if k % 3 == 2 else 0.44), pitch) for k, pitch in enumerate(PITCHES)]
DRY, DECAY = play(ROWS, rolloff=1.5, vibrato=0.15, after=0.8), 0.9


def in_a_room(audio):
    tail = noise(RATE).numpy() * 10 ** (-3 * np.arange(RATE) / RATE / DECAY)
    response = np.r_[1, np.zeros(100), 0.6 * tail / np.linalg.norm(tail)]
    return torch.tensor(scipy.signal.fftconvolve(audio, response)[: len(audio)]).float()


@pytest.fixture(scope="module", autouse=True)
def short_learning():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compact, "STEPS", 100)
        yield


@pytest.fixture(scope="module")
def small():
    return fit_compact(DRY, RATE, steps=15)


def test_the_expected_spectrogram_is_that_of_the_sound():
    violin, ones = Violin(RATE), torch.ones(1, 300)
    levels = torch.zeros(1, 300, 12), torch.full((1, 300, 64), -15.0)
    controls = ViolinControls(443 * ones, -20 * ones, *levels, -120 * ones, ones)
    spectrogram = ExpectedSpectrogram(violin)
    with torch.no_grad():
        heard = spectrogram.measured(violin(*controls)[0])[20:-20].median(0).values
        errors = 10 * (heard / spectrogram(controls)[150]).log10()
    assert errors.abs().mean() < 0.6


def test_a_known_room_is_found_and_left_out_of_the_dry_sound(tmp_path):
    wet = in_a_room(DRY)
    io.save_fit(tmp_path / "a.pt", fit_violin(wet, RATE, room=True, steps=15))
    fit = io.load_fit(tmp_path / "a.pt")
    assert fit.room.decay[2:6].mean().item() == pytest.approx(DECAY, rel=0.2)
    distance, dry = SpectralLoss(RATE, range_db=45), fit.with_room(None).render()
    assert distance(dry, DRY) < 0.6 * distance(wet, DRY)
    assert distance(fit.render(), wet) < distance(dry, wet)


def test_an_instrument_reaches_pitches_that_it_never_heard_at_another_level():
    instrument = learn_instrument(1e-3 * DRY.numpy(), RATE, room=False, steps=80)
    assert instrument.vibrato.tolist() == pytest.approx([5.5, 0.15], rel=0.2)
    rows, distance = [(0.1, 0.7, 57), (0.7, 1.3, 79)], SpectralLoss(RATE, range_db=45)
    wanted, other = play(rows, rolloff=1.5), play(rows, rolloff=3.5)
    played = expression.transfer(other * wanted.std() / other.std(), RATE, instrument).render()
    assert distance(played, wanted) < 0.5 * distance(other, wanted)


def test_a_compact_fit_is_close_and_opens_whole(small, tmp_path):
    io.save_fit(tmp_path / "a.pt", small)
    assert torch.equal(io.load_fit(tmp_path / "a.pt").render(), small.render())
    assert SpectralLoss(RATE, range_db=50)(replace(small, seed=9).steady().render(), DRY) < 1
    assert (small.expanded().render() - small.render()).abs().max() < 1e-4


def test_a_compact_fit_takes_every_edit(small):
    def second_note(fit):
        return dominant_hz(fit.render()[int(0.6 * RATE) : int(0.95 * RATE)], low=300, high=700)

    assert second_note(small.transposed(2).with_vibrato(0)) == pytest.approx(hz(71), rel=0.004)
    assert second_note(small.morphed(small.transposed(4), 0.5).with_vibrato(0)) == pytest.approx(hz(71), rel=0.004)
    assert len(small.stretched(1.5).render()) == round(1.5 * len(DRY))
    softer = small.with_controls(level_db=small.controls.level_db - 6)
    assert level_db(softer.render()) == pytest.approx(level_db(DRY) - 6, abs=0.7)
    assert level_db(expression.widen_dynamics(small, 1.5).render()) == pytest.approx(level_db(DRY), abs=1.5)
    assert level_db(expression.exchange_articulation(small, small).render()) == pytest.approx(level_db(DRY), abs=1)
    tune = expression.play_score(Score.from_notes(Notes.from_rows([(0, 0.5, 60), (0.5, 1, 68)])), small)
    assert second_note(tune.with_vibrato(0)) == pytest.approx(hz(68), rel=0.01)


@pytest.mark.parametrize(
    ("audio", "cause"),
    [
        (torch.zeros(RATE), "silent"),
        (0.1 * noise(2 * RATE), "noise"),
        (sum(tone(pitch, 2) for pitch in (60, 64, 67)), "chords"),
    ],
    ids=["silence", "noise", "chord"],
)
def test_what_is_no_solo_is_refused_with_its_cause(audio, cause):
    for learn in (learn_instrument, fit_compact):
        with pytest.raises(ValueError, match=cause):
            learn(audio, RATE)
    with pytest.warns(UserWarning, match=cause) if cause == "silent" else pytest.raises(ValueError, match=cause):
        assert expression.transfer(audio, RATE, io.load_instrument("flute")).render().abs().max() < 1e-5


def test_a_fluctuation_is_learned_only_where_there_is_one():
    def spread_db(harmonic_db):
        """Of the learned instrument's fourth harmonic, when each of the take's wanders by so much."""
        frames = torch.arange(800)
        f0_hz = torch.tensor(hz(PITCHES)).float()[frames // 67]
        wander = torch.from_numpy(scipy.signal.lfilter([0.6], [1, -0.8], noise(800 * 16).view(800, 16), axis=0)).float()
        with torch.no_grad():
            take = Violin(RATE)(f0_hz, torch.tensor(-20.0), harmonic_db * wander, torch.tensor(-50.0))
            instrument = learn_instrument(take, RATE, room=False, steps=40)
            note = instrument(torch.full((600,), 400.0), instrument.loud_db - 3)
        levels = torch.stft(note, 320, window=torch.hann_window(320), return_complex=True)[32, 20:-20].abs().log10()
        return float(20 * levels.std())

    assert spread_db(0) < 1.2
    assert spread_db(3) == pytest.approx(3, rel=0.3)


def test_a_take_of_quick_notes_borrows_a_vibrato_and_one_of_straight_long_notes_does_not():
    def vibrato(seconds):
        rows = [(seconds * k, seconds * (k + 1), PITCHES[k % 12]) for k in range(round(4 / seconds))]
        return learn_instrument(play(rows), RATE, instrument="violin", steps=1).vibrato

    assert vibrato(0.2).equal(io.load_instrument("violin").vibrato) and vibrato(0.2).all()
    assert not vibrato(1).any()


def test_an_instrument_from_one_note_plays_other_pitches_as_loud():
    with pytest.warns(UserWarning, match="under 3 s"):
        instrument = learn_instrument(tone(69, 0.3, vibrato=0.2), RATE, room=False).requires_grad_(False)
    for pitch in (57, 64, 69, 80):
        assert level_db(instrument(torch.full((60,), hz(pitch)), torch.tensor(-20.0))) == pytest.approx(-20, abs=2)
