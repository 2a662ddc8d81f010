"""The waveguides' smoothed gradient, held against the direction in which the truth lies."""

import pytest
import torch
from standin import StandIn
from torch.testing import assert_close

from torchbow.fitting import MFCCLoss, SpectralLoss
from torchbow.synth import BowedString, Clarinet, ControlHead

RATE = 44100
BOWING = ["force", "speed", "position"]


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("kind", [Clarinet, BowedString])
def test_the_sound_is_the_same_and_every_control_gets_a_gradient(kind):
    controls = {name: torch.full((2, 15), 0.9 * c.default + 0.004) for name, c in kind.controls.items()}
    controls |= {"f0_hz": torch.linspace(400, 420, 15), "level_db": torch.randn(15), kind.equaliser: torch.randn(14)}
    controls = {name: value.requires_grad_() for name, value in controls.items()}
    exact, smoothed = (kind(RATE, gradient=x)(**controls, generator=seeded()) for x in ("exact", "smoothed"))
    assert exact.equal(smoothed)
    found, expected = (torch.autograd.grad(x.square().sum(), list(controls.values())) for x in (smoothed, exact))
    assert all(gradient.isfinite().all() and gradient.any() for gradient in found)
    assert_close(found[-1], expected[-1])
    assert float(found[-2].sum()) == pytest.approx(float(expected[-2].sum()), rel=0.01)


@pytest.mark.parametrize("loss", [MFCCLoss, SpectralLoss])
@pytest.mark.parametrize(("kind", "names"), [(BowedString, BOWING), (Clarinet, ["pressure", "noise"])])
def test_it_points_to_the_truth(kind, names, loss):
    instrument = kind(RATE, gradient="smoothed").requires_grad_(False)
    head, f0_hz = ControlHead(instrument, names), torch.full((64, 30), 260.0)
    true = 0.1 + 0.8 * torch.rand(64, 1, len(names))
    guess = (true + 0.2 * torch.randn_like(true)).clamp(0.05, 0.95).requires_grad_()
    loss(RATE)(*(instrument(f0_hz, **head.from_shares(x)) for x in (guess, true))).backward()
    assert (torch.cosine_similarity(guess.grad, guess.detach() - true, 0) > 0.2).all()


def test_each_frame_gets_its_own_gradient():
    string, f0_hz = BowedString(RATE, gradient="smoothed"), torch.full((120,), 220.0)
    speed = torch.full((120,), 0.2, requires_grad=True)
    MFCCLoss(RATE)(string(f0_hz, speed=speed), string(f0_hz, speed=torch.linspace(0.13, 0.28, 120)).detach()).backward()
    assert speed.grad[10:40].sum() > 0 > speed.grad[90:].sum()


def test_the_gradient_of_the_pitch_is_its_finite_difference():
    def one_bin(f0_hz):
        sound = Clarinet(RATE, gradient="smoothed")(f0_hz.expand(50), noise=0)[-4000:]
        return torch.fft.rfft(sound * torch.hann_window(4000)).abs()[21]

    f0_hz = torch.tensor(220.0, requires_grad=True)
    difference = (one_bin(f0_hz + 1) - one_bin(f0_hz - 1)).item() / 2
    assert torch.autograd.grad(one_bin(f0_hz), f0_hz)[0].item() == pytest.approx(difference, rel=0.1)


def test_only_a_gradient_that_explodes_gets_a_warning(recwarn):
    def size(gradient, *bowing):
        bowing, f0_hz = torch.tensor(bowing, requires_grad=True), torch.full((200,), 440.0)
        string = BowedString(RATE, gradient=gradient)
        MFCCLoss(RATE)(string(f0_hz, **dict(zip(BOWING, bowing))), string(f0_hz).detach()).backward()
        return bowing.grad.norm()

    assert size("smoothed", 4.48, 0.73, 0.34) < 1e3 and size("exact", 1.5, 0.2, 0.12) < 1e3
    assert not [warning for warning in recwarn if "exploded" in str(warning.message)]
    with pytest.warns(UserWarning, match='exploded.*gradient="smoothed"'):
        assert size("exact", 4.48, 0.73, 0.34) > 1e6


@pytest.mark.parametrize("how", ["cuda", "mps", "func", "compile", "autocast"])
def test_it_is_the_same_however_it_is_run(how):
    string = BowedString(8000, gradient="smoothed").requires_grad_(False)

    def energy(bowing):
        return string(torch.full((2, 9), 220.0).to(bowing), **dict(zip(BOWING, bowing))).square().sum()

    def gradient(function, device="cpu"):
        bowing = torch.tensor([1.5, 0.2, 0.12]).to(device).requires_grad_()
        return torch.autograd.grad(function(bowing), bowing)[0].cpu()

    expected = gradient(energy)
    if how == "func":
        found = torch.func.grad(energy)(torch.tensor([1.5, 0.2, 0.12]))
    elif how == "compile":
        found = gradient(torch.compile(energy, fullgraph=True, backend="aot_eager"))
    elif how == "autocast":
        with torch.autocast("cpu", torch.bfloat16):
            found = gradient(energy)
    else:
        with StandIn(how):
            string.to(how)
            found = gradient(energy, how)
    assert_close(found, expected, rtol=1e-2, atol=0)


def test_silence_and_nan_stay_in_their_items():
    pressure = torch.tensor([[0.0], [torch.nan], [0.8]], requires_grad=True)
    Clarinet(RATE, gradient="smoothed")(torch.full((3, 1), 220.0), pressure=pressure).square().sum().backward()
    assert pressure.grad[[0, 2]].isfinite().all()


def test_an_unknown_gradient_is_refused():
    with pytest.raises(ValueError, match="'smooth'"):
        Clarinet(RATE, gradient="smooth")
