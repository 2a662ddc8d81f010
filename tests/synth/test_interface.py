"""Every instrument and every fit can be saved, given a score and transferred to, whatever its class."""

import pytest
import torch
from sounds import RATE, dominant_hz, hz, level_db, play

from torchbow import expression, fitting, io, synth
from torchbow.music import Notes, Score
from torchbow.synth.waveguide.base import Waveguide


class Whistle(synth.Synthesiser, kind="test whistle"):
    def __init__(self, sample_rate, breath=0.0):
        super().__init__(sample_rate, hop=0.004)
        self.breath = breath

    def forward(self, f0_hz, level_db):
        phase = 2 * torch.pi * (f0_hz.double().repeat_interleave(self.hop_samples, -1) / self.sample_rate).cumsum(-1)
        wave = 2**0.5 * phase.sin().float() + self.breath * torch.randn(phase.shape)
        return wave * 10 ** (level_db.repeat_interleave(self.hop_samples, -1) / 20)


class SoftClarinet(synth.Clarinet, kind="test clarinet"):
    ranges = synth.Clarinet.ranges | {"pressure": (0.6, 0.62)}


INSTRUMENTS = {
    "own": lambda: Whistle(22050, 0.01),
    "clarinet": lambda: synth.Clarinet(44100),
    "bowed": lambda: synth.BowedString(44100, "viola"),
    "performer": lambda: synth.Performer(RATE, width=8),
    "learned": lambda: io.load_instrument("flute").without_room(),
}


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_an_instrument_is_saved_and_plays_a_score_and_a_take(tmp_path, name):
    io.save_instrument(tmp_path / "a.pt", INSTRUMENTS[name]())
    instrument, take = io.load_instrument(tmp_path / "a.pt"), play([(0, 0.8, 67)])
    moved = expression.transfer(take, RATE, instrument)
    assert level_db(moved.render()) == pytest.approx(level_db(take), abs=10)
    for fit in (moved, expression.play_score(Score.from_notes(Notes.from_rows([(0, 0.8, 67)])), instrument)):
        io.save_fit(tmp_path / "fit.pt", fit)
        sound = io.load_fit(tmp_path / "fit.pt").transposed(2).render()
        assert sound.equal(fit.transposed(2).render())
        assert dominant_hz(sound, fit.sample_rate, high=600) == pytest.approx(hz(69), rel=0.015)


def test_a_new_waveguide_is_fitted_in_its_own_ranges(tmp_path):
    note = synth.Clarinet(44100)(torch.full((40,), 220.0), pressure=0.9)
    io.save_fit(tmp_path / "fit.pt", fitting.fit_waveguide(note, 44100, instrument="test clarinet", steps=1))
    fit = io.load_fit(tmp_path / "fit.pt")
    assert isinstance(fit.synthesiser(), SoftClarinet) and 0.6 <= fit.controls["pressure"].max() <= 0.62
    assert not Waveguide.ranges


def test_what_could_not_be_opened_is_not_saved(tmp_path):
    class Nameless(synth.Synthesiser):
        pass

    with pytest.raises(ValueError, match="no kind"):
        io.save_instrument(tmp_path / "a.pt", Nameless(RATE))
    with pytest.raises(ValueError, match="no kind"):
        io.save_fit(tmp_path / "a.pt", object())
    with pytest.raises(ValueError, match="would not open again"):
        io.save_instrument(tmp_path / "a.pt", Whistle(RATE, range(3)))
    with pytest.warns(UserWarning, match="will open as a Whistle"):
        io.save_instrument(tmp_path / "a.pt", type("Louder", (Whistle,), {})(RATE))
    with pytest.raises(ValueError, match="choose another name"):
        type("Impostor", (synth.Synthesiser,), {}, kind="clarinet")
