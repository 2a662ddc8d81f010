from pathlib import Path

import numpy as np
import pytest
import torch
from sounds import cents, dominant_hz, hz, level_db, play

from torchbow import expression, io
from torchbow.features import Loudness
from torchbow.fitting import TimbreLoss, fit_waveguide, waveguide_posterior
from torchbow.fitting.waveguide.paper import Grid
from torchbow.fitting.waveguide.steady_notes import with_tails_mended
from torchbow.music import Notes, Score
from torchbow.pitch import PitchTrack
from torchbow.synth import BowedString, Clarinet

RATE = 44100


def own_note(pitch, **controls):
    return (
        0.1
        * Clarinet(RATE)(torch.full((110,), float(hz(pitch))), generator=torch.Generator().manual_seed(9), **controls)[
            -RATE:
        ]
    )


@pytest.mark.parametrize(("pitch", "pressure", "noise"), [(62, 0.66, 0.05), (70, 0.86, 0.14), (78, 0.75, 0.03)])
def test_pressure_and_noise_come_back_under_another_seed(pitch, pressure, noise):
    controls = fit_waveguide(own_note(pitch, pressure=pressure, noise=noise), RATE).controls
    assert controls["pressure"][50] == pytest.approx(pressure, rel=0.03)
    assert controls["noise"][50] == pytest.approx(noise, rel=0.1)


def test_the_posterior_holds_the_truth_in_a_narrow_interval():
    draws = waveguide_posterior(own_note(70, pressure=0.7, noise=0.1), RATE, free=["pressure", "noise"], draws=100)
    for name, true in (("pressure", 0.7), ("noise", 0.1)):
        assert abs(draws[name].mean() - true) < 3 * draws[name].std() < 0.2 * true


def test_the_grid_interpolates_a_bowl():
    axes = {"a": torch.linspace(0, 1, 20), "b": torch.linspace(0, 1, 10)}
    bowl = (axes["a"][:, None] - 0.37).square() + (axes["b"] - 0.61).square()
    assert Grid(axes, bowl.expand(3, -1, -1)).best("both") == pytest.approx({"a": 0.37, "b": 0.61}, abs=1e-4)


@pytest.mark.parametrize("instrument", ["clarinet", "bowed"])
def test_a_phrase_is_followed_and_the_gradient_beats_the_grid(instrument):
    audio = play([(0.2, 0.8, 57), (0.8, 1.4, 64), (1.8, 2.4, 52)], rate=RATE, rolloff=2) * torch.linspace(
        0.3, 1, round(2.7 * RATE)
    )
    ours, grid = (
        fit_waveguide(audio, RATE, instrument=instrument, method=method).render() for method in ("gradient", "grid")
    )
    for start, pitch in ((0.35, 57), (0.95, 64), (1.95, 52)):
        span, loss = slice(round(start * RATE), round((start + 0.3) * RATE)), TimbreLoss(RATE, level=False)
        assert abs(cents(dominant_hz(ours[span], RATE, high=1.4 * hz(pitch)), hz(pitch))) < 5
        assert level_db(ours[span]) == pytest.approx(level_db(audio[span]), abs=0.5)
        assert loss(ours[span], audio[span]) < 0.8 * loss(grid[span], audio[span])
    assert level_db(ours[round(1.55 * RATE) : round(1.7 * RATE)]) < level_db(audio) - 40


def test_silence_gives_a_silent_fit():
    with pytest.warns(UserWarning, match="no steady note"):
        assert fit_waveguide(torch.zeros(8000), 8000).render().abs().max() < 1e-8


def test_waveguide_format_1_still_plays_its_note():
    fit = io.load_fit(Path(__file__).parents[1] / "files/waveguide_fit_1.pt")
    assert len(fit.stretched(2).render()) == 9600
    assert np.abs(cents([dominant_hz(x.render(), high=700) for x in (fit, fit.transposed(2))], hz([69, 71]))).max() < 5
    with pytest.raises(ValueError, match="range"):
        fit.transposed(40).render()


@pytest.mark.parametrize("method", ["grid", "gradient"])
@pytest.mark.parametrize("pressure", [0.64, 0.9])
def test_the_absolute_level_is_matched_by_breath(method, pressure):
    note = 10 * own_note(64, pressure=pressure, noise=0.08)
    fit = fit_waveguide(note, RATE, method=method, absolute_level=True)
    assert fit.controls["pressure"][50] == pytest.approx(pressure, rel=0.04)
    assert not fit.controls["level_db"][10:90].any()
    assert level_db(fit.render()) == pytest.approx(level_db(note), abs=0.5)


@pytest.mark.parametrize("true", [(1.5, 0.16, 0.12), (2.4, 0.25, 0.1), (1.3, 0.22, 0.17)])
def test_the_bowing_comes_back(true):
    true = dict(zip(("force", "speed", "position"), true))
    note = BowedString(RATE)(torch.full((100,), 294.0), **true).detach()
    fit = fit_waveguide(note, RATE, instrument="bowed", free=list(true), absolute_level=True)
    assert {name: float(fit.controls[name].median()) for name in true} == pytest.approx(true, rel=0.12)


def test_a_quiet_recording_gets_one_gain_and_its_dynamics_go_to_the_bow():
    audio = play([(0.1, 0.7, 64), (1.2, 1.8, 64)], rate=RATE) * 0.1
    audio[RATE:] *= 0.6
    with pytest.warns(UserWarning, match="share one gain"):
        fit = fit_waveguide(audio, RATE, instrument="bowed", absolute_level=True)
    assert fit.controls["level_db"][40] == fit.controls["level_db"][150] > fit.controls["level_db"][95] + 40
    for span in (slice(13000, 26000), slice(60000, 73000)):
        assert level_db(fit.render()[span]) == pytest.approx(level_db(audio[span]), abs=1.5)


def harmonics_db(audio, f0_hz):
    spectrum = np.abs(np.fft.rfft(audio.numpy() * np.hanning(len(audio))))
    orders = np.arange(len(spectrum)) * RATE / len(audio) / f0_hz
    return np.array([20 * np.log10(spectrum[abs(orders - k) < 0.2].max()) for k in range(1, 9)])


def test_a_clarinet_gets_the_even_harmonics_of_its_note(tmp_path):
    turns = torch.arange(RATE) * 2 * np.pi * 392 / RATE
    note = sum(0.2 * size * torch.sin(k * turns) for k, size in enumerate([1, 0.2, 0.5, 0.25, 0.2, 0.1, 0.05, 0.02], 1))
    note = note + 3e-4 * torch.randn(RATE)
    io.save_fit(tmp_path / "a.pt", fit_waveguide(note, RATE))
    found, wanted = (harmonics_db(x[15000:30000], 392) for x in (io.load_fit(tmp_path / "a.pt").render(), note))
    assert np.abs(found - wanted)[1:6:2].max() < 5


def test_a_quiet_tail_keeps_its_octave_but_a_quiet_low_note_is_played():
    def mended(tail):
        audio = play([(0.0, 0.5, 70)], rate=RATE)[: RATE // 2]
        audio = torch.cat([audio, 0.05 * play([(0.0, 0.3, tail)], rate=RATE)[: 3 * RATE // 10]])
        track = PitchTrack(
            torch.arange(81) / 100, torch.tensor([hz(70)] * 50 + [hz(58)] * 31).float(), torch.ones(81) > 0
        )
        return float(with_tails_mended(audio, track, Loudness(RATE)(audio)).f0_hz[70])

    assert (mended(70), mended(58)) == pytest.approx((hz(70), hz(58)))


@pytest.mark.parametrize(("instrument", "drive"), [("clarinet", "pressure"), ("bowed", "speed")])
def test_a_fit_plays_a_score_by_breath_or_bow(instrument, drive, tmp_path):
    fit = fit_waveguide(own_note(66, pressure=0.7), RATE, instrument=instrument)
    rows = [(0.2, 0.8, 62, 45), (0.8, 1.4, 69, 110), (2.0, 2.6, 74, 80), (2.0, 2.6, 66, 80)]
    io.save_instrument(tmp_path / "voice.pt", fit._player())
    played = expression.play_score(
        Score.from_notes(Notes.from_rows(rows)), io.load_instrument(tmp_path / "voice.pt"), variation=0
    )
    io.save_fit(tmp_path / "a.pt", played)
    audio = io.load_fit(tmp_path / "a.pt").render()
    notes = [audio[round((onset + 0.15) * RATE) :][: RATE // 3] for onset, *_ in rows]
    for note, (*_, pitch, _) in zip(notes, rows):
        assert abs(cents(dominant_hz(note, RATE, 0.85 * hz(pitch), 1.15 * hz(pitch)), hz(pitch))) < 20
    assert level_db(notes[1]) - level_db(notes[0]) == pytest.approx(40 * np.log10(110 / 45), abs=3)
    assert played.controls[drive][110] > 1.15 * played.controls[drive][50]
    assert level_db(audio[round(1.8 * RATE) : round(1.95 * RATE)]) < level_db(notes[0]) - 40


def test_waveguide_format_2_still_plays_what_it_did():
    files = Path(__file__).parents[1] / "files"
    expected = torch.load(files / "renders_3.pt", weights_only=True)
    assert torch.allclose(
        io.load_fit(files / "waveguide_fit_2.pt").render()[-500:], expected["waveguide_fit_2.pt"], atol=1e-3
    )
    note = io.load_instrument(files / "waveguide_voice_1.pt")(torch.full((30,), 330.0), torch.tensor(-20.0))
    assert level_db(note[4410:]) == pytest.approx(-20, abs=0.5)
