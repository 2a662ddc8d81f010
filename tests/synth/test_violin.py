import numpy as np
import pytest
import scipy.signal
import scipy.stats
import torch
from sounds import RATE, level_db
from torch.testing import assert_close

from torchbow.ops.noise import uniform
from torchbow.synth import AttackPosterior, Body, Modes, Violin, ViolinControls, ViolinState


def bare_string(rate=RATE):
    return Violin(rate, Body(rate, response=torch.ones(1)))


def steady(value, frames=100):
    return torch.full((frames,), float(value))


def test_the_ideal_string_is_a_sawtooth_at_its_level():
    audio = bare_string(44100)(steady(100), steady(-20))
    assert level_db(audio) == pytest.approx(-20, abs=0.1)
    slips = audio.diff().abs() > 5 * audio.diff().abs().median()
    assert slips.float().mean() == pytest.approx(1 / 31, abs=0.015)


@pytest.mark.parametrize("sizes", [(20, 20), (1, 7, 1, 31)])
def test_chunks_equal_the_whole(sizes):
    violin, noises = Violin(RATE).double(), (torch.randn(2, 40, 64) - 10, torch.randn(2, 40))
    controls = 200 + 200 * torch.rand(2, 40), torch.randn(2, 40), torch.randn(2, 40, 30), *noises, torch.rand(2, 40)
    controls, state, chunks = ViolinControls(*(x.double() for x in controls)), ViolinState(torch.tensor(3)), []
    whole, _ = violin.stream(controls, state)
    for chunk in zip(*(x.split(sizes, 1) for x in controls)):
        audio, state = violin.stream(ViolinControls(*chunk), state)
        chunks.append(audio)
    assert_close(torch.cat(chunks, -1), whole)


def test_the_generator_decides_the_noise():
    def noisy(seed):
        return Violin(RATE)(
            steady(300), steady(0), bow_noise_db=torch.zeros(()), generator=torch.Generator().manual_seed(seed)
        )

    assert torch.equal(noisy(1), noisy(1))
    assert not torch.allclose(noisy(1), noisy(2), atol=0.1)


def test_the_noise_source_is_uniform_and_white():
    draws = uniform(torch.tensor(0), 0, 0, 100_000, torch.float64).numpy()
    assert scipy.stats.kstest(draws, "uniform").pvalue > 0.01
    assert np.abs(scipy.signal.correlate(draws - 0.5, draws - 0.5)[100_000:101_000]).max() * 12 / 100_000 < 0.015


@pytest.mark.parametrize("rate", [16000, 44000])
def test_bow_noise_keeps_its_density_at_any_rate_and_comes_with_the_slip(rate):
    audio = bare_string(rate)(steady(100, 300), steady(0, 300), torch.tensor([-200.0]), torch.zeros(()))
    assert level_db(audio) == pytest.approx(10 * np.log10(rate / 44100), abs=0.3)
    by_phase = audio.view(300, 10, -1).square().mean((0, 2))
    assert by_phase[4:6].min() > 8 * by_phase[[0, 9]].max()


def test_the_body_is_the_analogue_filter_that_its_modes_describe():
    body = Body(
        RATE, modes=Modes(torch.tensor([500.0]), torch.tensor([10.0]), torch.tensor([12.0])), response=torch.ones(1)
    )
    lift, hz = 10 ** (6 / 20), np.fft.rfftfreq(4000, 1 / RATE)[:1000]
    _, expected = scipy.signal.freqs([1, 50 * lift, 500**2], [1, 50 / lift, 500**2], hz)
    assert np.abs(np.fft.rfft(body(torch.eye(1, 4000)[0]).detach())[:1000] - expected).max() < 0.01


@pytest.mark.parametrize(("name", "air_hz"), [("violin", 285), ("viola", 225), ("cello", 100)])
def test_each_body_has_its_air_resonance(name, air_hz):
    hz = torch.linspace(0.7, 1.2, 200) * air_hz
    assert hz[Body(RATE, name).gain_db_at(hz).argmax()] == pytest.approx(air_hz, rel=0.03)


def test_the_attack_posterior_finds_what_made_the_peaks():
    present = torch.rand(2000, 4) < 0.3
    positions, amplitudes = 3.1 + 0.1 * torch.randn(2000, 4), (torch.randn(2000, 4) - 4).exp() * present
    prior = AttackPosterior.prior()
    posterior = prior.updated(positions, amplitudes)
    found = posterior.count_shape[2] / posterior.count_rate[2], posterior.position_mean[2], posterior.gain_mean[2]
    assert found == pytest.approx((1.2, 3.1, -4), abs=0.06)
    assert posterior.gain_mean[5] == pytest.approx(prior.gain_mean[5])
    in_two = prior.updated(positions[:700], amplitudes[:700]).updated(positions[700:], amplitudes[700:])
    assert_close(in_two, posterior, rtol=1e-4, atol=1e-5)


def test_the_number_of_attack_partials_is_negative_binomial():
    belief = AttackPosterior.prior()._replace(count_shape=torch.tensor([7.0]), count_rate=torch.tensor([4.0]))
    assert belief.exceedance()[0].numpy() == pytest.approx(scipy.stats.nbinom(7, 4 / 5).sf([0, 1, 2]), rel=1e-5)


def test_a_control_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match="bow_noise_db"):
        Violin(RATE)(steady(300), steady(0), bow_noise_db=torch.zeros(100, 5))
