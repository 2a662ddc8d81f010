import numpy as np
import pytest
import torch
from sounds import cents, dominant_hz, hz
from torch.testing import assert_close

from torchbow.synth import Body, BowedString, Clarinet, WaveguideState

RATE = 44100


def bare_string():
    return BowedString(RATE, Body(RATE, response=torch.ones(1)))


@torch.no_grad()
def settled(instrument, f0_hz, **controls):
    return instrument(torch.full((120,), float(f0_hz)), **controls)[-RATE // 2 :]


@pytest.mark.parametrize(
    ("make", "pitches"), [(lambda: Clarinet(RATE), range(38, 97, 2)), (bare_string, range(36, 101, 2))]
)
def test_in_tune_over_the_range(make, pitches):
    instrument = make()
    assert max(abs(cents(dominant_hz(settled(instrument, f), RATE, 0.7 * f, 1.4 * f), f)) for f in hz(pitches)) < 5


def test_the_clarinet_has_a_threshold_and_a_reed_that_shuts():
    sizes = [
        settled(Clarinet(RATE), 220, pressure=pressure, noise=0).square().mean().sqrt()
        for pressure in (0.5, 0.6, 0.9, 1.3)
    ]
    assert max(sizes[0], sizes[3]) < 1e-6
    assert 0.3 < sizes[1] < sizes[2]


def test_the_clarinet_has_odd_harmonics():
    spectrum = torch.fft.rfft(settled(Clarinet(RATE), 220) * torch.hann_window(RATE // 2)).abs()
    assert spectrum[[110, 330, 550]].min() > 30 * spectrum[[220, 440]].max()


@pytest.mark.parametrize(("force", "helmholtz"), [(1.2, True), (0.4, False)])
def test_the_string_slips_once_a_period_unless_the_bow_is_too_light(force, helmholtz):
    wave = settled(bare_string(), 220, force=force)[:4410]
    slips = ((wave.diff().abs() > 0.3 * wave.diff().abs().max()).int().diff() > 0).sum()
    assert (slips == pytest.approx(22, abs=1)) == helmholtz


@pytest.mark.parametrize("kind", [Clarinet, BowedString])
def test_chunks_equal_the_whole_and_gradients_reach_every_control(kind):
    instrument, state = kind(RATE).double(), WaveguideState(torch.tensor(1))
    controls = {name: (0.9 * c.default + 0.002) * (1 + 0.02 * torch.rand(12)) for name, c in kind.controls.items()}
    controls |= {
        "f0_hz": torch.linspace(400, 420, 12),
        "level_db": torch.randn(12),
        kind.equaliser: torch.randn(12, 14),
    }
    controls = {name: value.double().requires_grad_() for name, value in controls.items()}
    whole, chunks = instrument.stream(controls, state)[0], []
    for span in (slice(1), slice(1, 5), slice(5, 12)):
        audio, state = instrument.stream({name: value[span] for name, value in controls.items()}, state)
        chunks.append(audio)
    assert_close(torch.cat(chunks), whole)
    assert all(
        gradient.abs().sum() > 0 for gradient in torch.autograd.grad(whole.square().sum(), list(controls.values()))
    )


@pytest.mark.parametrize("kind", [Clarinet, BowedString])
def test_wild_controls_never_blow_up(kind):
    wild = {name: (10 ** (4 * torch.rand(16, 1) - 3) * torch.randn(16, 60)).requires_grad_() for name in kind.controls}
    audio = kind(RATE)(2000 * torch.rand(16, 1) + 300 * torch.randn(16, 60), **wild)
    assert audio.abs().max() < 200
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(audio.sum(), list(wild.values())))
    assert not np.any([settled(kind(RATE), f0_hz).numpy() for f0_hz in (-5, 10, 9000)])


def test_an_unknown_control_is_named():
    with pytest.raises(ValueError, match="presure"):
        Clarinet(RATE)(torch.ones(3), presure=0.8)


@pytest.mark.parametrize("kind", [Clarinet, BowedString])
def test_each_control_plays_all_through_its_range(kind):
    instrument, share = kind(RATE), (torch.arange(120) / 15 - 1).clamp(0, 1)
    for name, limits in kind.ranges.items():
        controls = instrument.eased_in({name: torch.linspace(*limits, 5)[:, None]}, share)
        for f0_hz in (220.0, 660.0):
            assert instrument(torch.full((5, 120), f0_hz), **controls)[:, -4410:].std(-1).min() > 0.03, (name, f0_hz)


def test_even_db_raises_the_even_harmonics_alone_in_chunks_too():
    clarinet, state, window = Clarinet(RATE), WaveguideState(torch.tensor(0)), torch.hann_window(RATE // 2)
    plain, soft, loud = (
        torch.fft.rfft(settled(clarinet, 220, noise=0, **options) * window).abs()
        for options in ({}, {"even_db": torch.full((14,), -12.0)}, {"even_db": torch.full((14,), -6.0)})
    )
    assert (loud / soft)[[220, 440]].tolist() == pytest.approx([2, 2], abs=0.3) and loud[220] > 5 * plain[220]
    assert (loud / plain)[[110, 330]].tolist() == pytest.approx([1, 1], abs=0.05)
    controls = {"f0_hz": torch.full((12,), 880.0), "level_db": torch.randn(12), "even_db": torch.randn(12, 14)}
    whole, chunks = clarinet.stream(controls, state)[0], []
    for span in (slice(7), slice(7, 12)):
        audio, state = clarinet.stream({name: value[span] for name, value in controls.items()}, state)
        chunks.append(audio)
    assert_close(torch.cat(chunks), whole)
