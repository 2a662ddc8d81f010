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
