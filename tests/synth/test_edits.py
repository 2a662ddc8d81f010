import numpy as np
import pytest
import torch
from sounds import RATE, cents, dominant_hz, hz, level_db

from torchbow.music import hz_to_midi
from torchbow.synth import AttackPosterior, Modes, ViolinControls, ViolinFit


def fit_of(pitch, level=-20.0):
    """The ideal string through one sharp resonance at 1200 Hz."""
    f0_hz, frames = torch.tensor(hz(pitch)).float(), len(pitch)
    ones, off = torch.ones(frames), torch.full((frames, 64), -120.0)
    controls = ViolinControls(f0_hz, level * ones, torch.zeros(frames, 20), off, off[:, 0], ones)
    modes = Modes(torch.tensor([1200.0]), torch.tensor([8.0]), torch.tensor([30.0]))
    return ViolinFit(controls, 100.0, RATE, (frames - 1) * 160, "violin", modes, AttackPosterior.prior())


def test_transposing_moves_the_pitch_and_leaves_the_body():
    fit = fit_of(np.full(101, 69 + 12 * np.log2(300 / 440)))
    higher = fit.transposed(12 * np.log2(4 / 3)).render()
    assert dominant_hz(higher, high=500) == pytest.approx(400, abs=0.1)
    assert dominant_hz(fit.render()) == pytest.approx(1200, abs=1) == dominant_hz(higher)


def test_stretching_moves_events_and_keeps_pitches():
    audio = fit_of(np.repeat([60, 64], [50, 51])).stretched(2.5).render()
    assert len(audio) == 2.5 * RATE
    assert np.abs(cents([dominant_hz(x, high=400) for x in audio.chunk(2)], hz([60, 64]))).max() < 2


@pytest.mark.parametrize("amount", [0, 2])
def test_vibrato_scales_and_the_melody_stays(amount):
    melody, vibrato = np.repeat([67.0, 68, 72], 80), 0.25 * np.sin(2 * np.pi * 0.058 * np.arange(240))
    pitch = hz_to_midi(fit_of(melody + vibrato).with_vibrato(amount).controls.f0_hz).numpy()
    assert np.abs(pitch - melody - amount * vibrato).mean() < 0.02


def test_a_morph_runs_from_one_fit_to_the_other():
    a, b = fit_of(np.full(51, 60), -30), fit_of(np.full(151, 64), -10)
    assert torch.allclose(a.morphed(b, 0).render(), a.render(), atol=1e-4)
    assert torch.allclose(a.morphed(b, 1).render(), b.render(), atol=1e-3)
    middle = a.morphed(b, 0.5).render()
    assert len(middle) == RATE
    assert level_db(middle) == pytest.approx(level_db(fit_of(np.full(101, 62)).render()), abs=0.1)
    assert abs(cents(dominant_hz(middle, high=400), hz(62))) < 1


def test_a_long_render_has_no_seams():
    audio = fit_of(np.full(4201, 69)).render()[RATE:]
    assert (audio[400:] - audio[:-400]).abs().max() < 1e-3  # 400 samples are 11 periods


@pytest.mark.parametrize(
    "edit",
    [
        lambda f: f.stretched(0),
        lambda f: f.transposed(np.nan),
        lambda f: f.morphed(f, 2),
        lambda f: f.with_controls(level_db=torch.zeros(3)),
    ],
)
def test_senseless_edits_are_refused(edit):
    with pytest.raises(ValueError):
        edit(fit_of(np.full(10, 60)))


@pytest.mark.parametrize("factor", [0.5, 2, 7])
def test_stretching_keeps_the_rate_and_depth_of_a_vibrato_and_of_its_ripple(factor):
    swing = torch.sin(2 * torch.pi * 6 * torch.arange(201) / 100)
    fit = fit_of(69 + 0.25 * swing.numpy())
    slow = fit.with_controls(level_db=-20 + 2 * swing).stretched(factor)
    (controls,) = slow.strings_at(torch.arange(0.4 * factor, 1.6 * factor, 0.01, dtype=torch.float64))
    for curve, depth in ((12 * (controls.f0_hz / 440).log2(), 0.25), (controls.level_db + 20, 2)):
        assert dominant_hz(curve, 100, 1, 20) == pytest.approx(6, abs=0.15)
        assert 2**0.5 * float(curve.std()) == pytest.approx(depth, rel=0.15)
