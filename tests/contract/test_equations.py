"""Each paper's method against its equations, written out plainly. Those of Imamura are in tests/transcription."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchbow import expression, io, pitch, synth
from torchbow.accompaniment.clocks import PaperClock
from torchbow.alignment.onsets import paper_candidates, paper_strength, placed_by_cmkld
from torchbow.expression.dynamics import model as loudness_model
from torchbow.fitting import fit_violin
from torchbow.fitting.violin.expected_spectrogram import ExpectedSpectrogram
from torchbow.synth.violin.bow_noise import slip_noise


@pytest.mark.parametrize("lead", [-0.03, 0.18])
def test_the_papers_clock_is_eq_4_and_5_whatever_is_played_between_the_beats(lead):
    """With a lead, the soloist has gone on to an off-beat note before the accompanist reaches the beat."""
    alpha, beta = 0.6, -0.1
    solo = [0, *(0.5 * n - lead for n in range(1, 7))]
    clock, length, change, times = PaperClock(1.0, alpha, beta), 0.5, 0.0, [0.0]
    clock.restart(0.0, 0.0)
    clock.span = 0.5
    for n in range(1, 7):
        change = alpha * (solo[n - 1] - times[-1]) + beta * change
        length += change
        times.append(times[-1] + length)
        assert clock.time_of(0.5 * n) == pytest.approx(times[-1])
        heard = [(0.5 * n, solo[n]), (0.5 * n + 0.125, solo[n] + 0.125)]
        for place, time in (x for x in heard if x[1] < times[-1]):
            clock.hear(place, time, 0, 0)
        clock.pass_beat(0.5 * n, 0.5 * n + 0.5)
        for place, time in (x for x in heard if x[1] >= times[-1]):
            clock.hear(place, time, 0, 0)


def test_harmonic_em_is_eq_17_and_18_and_k_means_eq_8():
    hz, density, f0_hz = np.linspace(180, 1300, 150), np.random.rand(150), np.array([201.0, 317.0])
    orders = np.arange(1, 5)
    errors = np.log(hz)[:, None, None] - np.log(f0_hz)[:, None] - np.log(orders)
    shares = np.exp(-(errors**2) / (2 * 0.05**2))
    mass = density[:, None, None] * shares / shares.sum((1, 2), keepdims=True)
    em = np.exp((mass * (np.log(hz)[:, None, None] - np.log(orders))).sum((0, 2)) / mass.sum((0, 2)))
    inputs = [torch.tensor(x) for x in (hz, density, f0_hz)]
    assert pitch.HarmonicEM(harmonics=4, width=0.05, steps=1, gate=9)(*inputs).tolist() == pytest.approx(em)

    sums = np.zeros((2, 2))
    for omega, weight in zip(hz, density):
        k, n = np.unravel_index(np.abs(omega - f0_hz[:, None] * orders).argmin(), (2, 4))
        sums[k] += weight * (n + 1) * np.array([omega, n + 1])
    assert pitch.HarmonicKMeans(harmonics=4, steps=1)(*inputs).tolist() == pytest.approx(sums[:, 0] / sums[:, 1])


def test_harmonic_em_follows_a_scale_and_takes_a_restart():
    keys = torch.tensor([60, 62, 64, 65, 67, 65, 74]).repeat_interleave(20)
    audio = synth.Violin(16000)(440 * 2 ** ((keys - 69) / 12), torch.tensor(-20.0)).detach()
    restarts = torch.full((57, 1), torch.nan)
    restarts[50] = 587.0
    found = pitch.follow_pitches(audio, 16000, [261.6], restarts=restarts)[4::8, 0]
    assert (69 + 12 * (found / 440).log2()).round().tolist() == keys[::20].tolist()


def test_the_samplers_posterior_is_eq_5_12_to_5_14_under_the_priors_of_section_5_4():
    f = torch.randn(40).double().cumsum(0)
    totals = loudness_model.evidence(loudness_model.lag_moments(f), torch.zeros(40, 1))[3:].sum(0, keepdim=True)
    found = loudness_model.Conjugate.after(torch.tensor([37.0]), totals, loudness_model.PAPER_PRIOR)
    past, now = torch.stack([f[2:-1], f[1:-2], f[:-3]], 1), f[3:]
    spread = (torch.eye(3) + past.T @ past).inverse()
    mean = spread @ past.T @ now
    assert_close((found.coefficients[0], found.precision[0].inverse()), (mean, spread))
    assert float(found.noise_shape) == 500 + 37 / 2
    assert float(found.noise_rate) == pytest.approx(500 + float((now - past @ mean).square().sum() + mean @ mean) / 2)


def test_the_samplers_dynamics_are_a_random_walk_without_jumps():
    """The steps of one draw have eq. 5.5's variance, although the loudness leaps."""
    loudness = torch.randn(400) + 10 * (torch.arange(400) // 50 % 2)
    drawn = expression.gibbs_dynamics(loudness, torch.randn(400, 3), sweeps=21, burn_in=20, walk=0.01).split.dynamics
    assert float(drawn.diff().var()) == pytest.approx(0.01, rel=0.3)


def test_timbre_tells_a_fading_bow_from_the_release():
    time = torch.arange(100) / 100
    loudness = -40 * (time - 0.4).clamp(min=0) - 30 * (1 - time / 0.05).clamp(min=0)
    timbre = 10 * (time - 0.75).clamp(min=0)[:, None] * torch.tensor([1.0, -1, 0.5]) + 0.05 * torch.randn(100, 3)
    assert float(expression.NotePhases()(loudness, timbre).release_start) == pytest.approx(0.78, abs=0.05)
    assert abs(float(expression.NotePhases()(loudness, 0 * timbre).release_start) - 0.78) > 0.1


def test_slip_noise_is_eq_6_24():
    phase = torch.arange(16000) / 160 % 1
    tone = -torch.where((phase - 0.5).abs() < 0.05, (0.5 - phase) / 0.05, ((phase + 0.5) % 1 - 0.5) / 0.45)
    noise = slip_noise(tone, torch.full((100, 64), -20.0), torch.tensor(0), 0)
    assert not noise[(phase - 0.5).abs() > 0.06].any()
    ratios = (noise / tone)[((phase - 0.5).abs() < 0.04) & (tone.abs() > 0.1)]
    assert float(ratios.std() / ratios.abs().max()) == pytest.approx(3**-0.5, rel=0.1)  # uniform
    assert float(noise.square().mean().log10()) == pytest.approx(-2, abs=0.1)


def test_a_fit_by_the_papers_method_keeps_its_noise_in_its_file(tmp_path):
    audio = synth.Violin(16000)(torch.full((40,), 330.0), torch.tensor(-20.0), bow_noise_db=torch.tensor(-25.0))
    fit = fit_violin(audio.detach(), 16000, method="paper")
    io.save_fit(tmp_path / "a.pt", fit)
    assert io.load_fit(tmp_path / "a.pt").paper_noise
    assert_close(io.load_fit(tmp_path / "a.pt").render(), fit.render())
    assert (fit.render().std() / audio.std()).item() == pytest.approx(1, abs=0.15)


def test_the_attack_noise_has_the_power_that_the_fit_expects():
    violin, frames = synth.Violin(16000), torch.zeros(1, 600)
    controls = synth.ViolinControls(
        frames + 300, frames, torch.zeros(1, 600, 8), frames[..., None] - 200, frames, frames
    )
    spectrogram = ExpectedSpectrogram(violin)
    expected = spectrogram.whole_power(spectrogram.attack(controls, violin.attack_noise.posterior)).mean()
    measured = spectrogram.whole_power(spectrogram.measured(violin(*controls)[0])).mean()
    assert abs(float(10 * (expected / measured).log10())) < 3.5


def test_cmkld_places_an_onset_by_eq_3_11():
    time = torch.arange(16000) / 16000
    audio = 0.1 * torch.sin(2 * math.pi * torch.where(time < 0.5, 330, 440) * time) + 1e-4 * torch.randn(16000)
    strength = paper_strength(audio, "paper")
    best = min(paper_candidates(strength, 1).tolist(), key=lambda k: abs(k * 0.005 - 0.515) / strength[k])
    assert float(placed_by_cmkld(audio, torch.tensor([0.515]).double())) == pytest.approx(best * 0.005)
    assert best * 0.005 == pytest.approx(0.5, abs=0.011)
