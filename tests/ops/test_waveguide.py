import pytest
import torch
from torch.testing import assert_close

from torchbow.ops.noise import uniform
from torchbow.ops.waveguide import bow_loop, reed_loop

LOOPS = [
    (reed_loop, 1, [7.3, 0.8, 0.1, 0.3, 0.95, 0.4, 0.1, 2]),
    (bow_loop, 2, [9.3, 3.4, 0.2, 0.1, 3, 0.95, 0.4, 0.1, 2]),
]


@pytest.mark.parametrize(("loop", "lines", "typical"), LOOPS)
def test_back_ends_agree_and_gradients_are_exact(loop, lines, typical):
    controls = (torch.tensor(typical) * (1 + 0.05 * torch.randn(2, 4, len(typical)))).double().requires_grad_()
    noise, past = torch.randn(48).double(), (0.3 * torch.randn(2, lines, 20)).double().requires_grad_()
    waves = [loop(controls, noise, past, shortest=2, backend=backend) for backend in ("numba", "torch")]
    assert_close(*waves)
    assert_close(*(torch.autograd.grad(x.square().sum() + end.sin().sum(), (controls, past)) for x, end in waves))
    assert torch.autograd.gradcheck(lambda c, p: loop(c, noise, p, shortest=2), (controls, past), fast_mode=True)


def test_the_reed_loop_is_the_papers_clarinet(backend):
    noise, wave = torch.rand(200).double() - 0.5, [0.0] * 20
    for hiss in noise.tolist():
        mouth = 0.8 * (1 + 0.2 * hiss)
        drop = -0.95 * (wave[-10] + wave[-11]) / 2 - mouth
        wave.append(mouth + drop * max(min(0.7 - 0.3 * drop, 1), -1))
    controls = torch.tensor([[10, 0.8, 0.2, 0.3, 0.95, 0.5, 0, 1]] * 2, dtype=torch.float64)
    assert reed_loop(controls, noise, torch.zeros(1, 20), shortest=5, backend=backend)[0].tolist() == pytest.approx(
        wave[20:]
    )


def test_both_back_ends_draw_the_same_noise():
    assert_close(
        *(uniform(torch.tensor([0, 5]), 1, 1 << 33, 99, torch.float32, b) for b in ("numba", "torch")), rtol=0, atol=0
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("loop", "lines", "typical"), LOOPS)
def test_back_ends_agree_on_long_hops_in_which_delays_leap(loop, lines, typical, seed):
    generator = torch.Generator().manual_seed(seed)
    controls = torch.tensor(typical, dtype=torch.float64).repeat(4, 1)
    controls[1:3, :lines] = 30 + 270 * torch.rand(2, lines, generator=generator)
    controls[3, :lines] = controls[2, :lines]
    noise, past = torch.randn(3 * 300).double(), 0.3 * torch.randn(lines, 310).double()
    sounds = [loop(controls.requires_grad_(), noise, past, shortest=2, backend=x)[0] for x in ("numba", "torch")]
    assert_close(*sounds)
    assert_close(*(torch.autograd.grad(x.square().sum(), controls) for x in sounds), rtol=1e-5, atol=1e-5)
