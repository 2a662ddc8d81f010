from pathlib import Path

import pytest
import torch
from sounds import RATE, dominant_hz, tone

from torchbow.fitting import SpectralLoss, fit_violin
from torchbow.io import FileError, load_fit, load_instrument, load_performer, load_player, save_fit
from torchbow.music import Notes, Score
from torchbow.synth import LiveInstrument

FILES = Path(__file__).parents[1] / "files"


def test_a_saved_fit_plays_the_same(tmp_path):
    fit = fit_violin(tone(60, 0.3), RATE, instrument="viola", response=torch.randn(20), steps=0, seed=4).stretched(1.5)
    save_fit(tmp_path / "a.pt", fit)
    assert torch.equal(load_fit(tmp_path / "a.pt").render(), fit.render())


def test_violin_format_1_still_plays_its_recording():
    assert SpectralLoss(RATE, range_db=50)(load_fit(FILES / "violin_fit_1.pt").render(), tone(69, 0.3, vibrato=0.2)) < 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda saved: saved | {"version": 99}, "newer torchbow"),
        (lambda saved: saved | {"kind": "piano model"}, "holds a piano model"),
        (lambda saved: saved | {"controls": {}}, "not a whole fit"),
        (lambda saved: saved | {"response": torch.tensor([torch.nan])}, "NaN"),
        (lambda saved: [1, 2], "not saved by torchbow"),
        (lambda saved: saved | {"seed": Path()}, "damaged"),
    ],
)
def test_other_files_are_refused_with_a_cause(tmp_path, change, cause):
    torch.save(change(torch.load(FILES / "violin_fit_1.pt", weights_only=True)), tmp_path / "a.pt")
    with pytest.raises(FileError, match=rf"a\.pt: .*{cause}"):
        load_fit(tmp_path / "a.pt")


def test_performer_format_1_still_plays():
    audio = load_performer(FILES / "performer_1.pt")(torch.full((50,), 440.0), torch.full((50,), -20.0))
    assert dominant_hz(audio, 8000, high=600) == pytest.approx(440, abs=0.5)


@pytest.mark.parametrize("name", ["violin_fit_2.pt", "violin_fit_3.pt", "compact_fit_1.pt"])
def test_the_formats_with_a_room_or_the_papers_noise_still_play_what_they_did(name):
    expected = torch.load(FILES / "renders.pt", weights_only=True)[name]
    assert torch.allclose(load_fit(FILES / name).render()[-500:], expected, atol=1e-4)


def test_instrument_format_1_still_plays_what_it_did():
    audio = LiveInstrument(load_instrument(FILES / "instrument_1.pt")).push(torch.full((20,), 440.0), -20)
    assert torch.allclose(audio[-500:], torch.load(FILES / "renders.pt", weights_only=True)["instrument"], atol=1e-4)


def test_the_formats_with_a_fluctuation_still_play_what_they_did():
    expected = torch.load(FILES / "renders_2.pt", weights_only=True)
    audio = LiveInstrument(load_instrument(FILES / "instrument_2.pt")).push(torch.full((20,), 440.0), -20)
    assert torch.allclose(audio[-500:], expected["instrument_2.pt"], atol=1e-4)
    assert torch.allclose(load_fit(FILES / "compact_fit_2.pt").render()[-500:], expected["compact_fit_2.pt"], atol=1e-4)


def test_the_formats_of_any_instrument_still_play_what_they_did():
    expected = torch.load(FILES / "renders_2.pt", weights_only=True)["synthesiser_fit_1.pt"]
    fit = load_fit(FILES / "synthesiser_fit_1.pt")
    assert torch.allclose(fit.render()[-500:], expected, atol=1e-3)
    assert load_instrument(FILES / "clarinet_1.pt").options == fit.instrument.options


def test_the_formats_of_a_wind_and_its_player_still_play_what_they_did():
    expected = torch.load(FILES / "renders_3.pt", weights_only=True)
    fit, player = load_fit(FILES / "compact_fit_3.pt"), load_player(FILES / "player_1.pt")
    assert fit.instrument.wind and load_instrument(FILES / "instrument_3.pt").wind
    assert torch.allclose(fit.render()[-500:], expected["compact_fit_3.pt"], atol=1e-4)
    score = Score.from_notes(Notes.from_rows([(0, 0.5, 64), (0.5, 1, 67)]))
    assert torch.allclose(player(score, variation=0).level_db, expected["player_1.pt"], atol=1e-2)


def test_a_file_needs_no_ending(tmp_path):
    save_fit(tmp_path / "take", load_fit(FILES / "violin_fit_1.pt"))
    assert load_fit(tmp_path / "take").sample_rate == RATE
