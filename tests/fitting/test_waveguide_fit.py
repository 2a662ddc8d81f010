from pathlib import Path

import numpy as np
import pytest
import torch
from sounds import cents, dominant_hz, hz, level_db, play

from torchbow import io
from torchbow.fitting import TimbreLoss, fit_waveguide, waveguide_posterior
from torchbow.fitting.waveguide.paper import Grid
from torchbow.synth import Clarinet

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
