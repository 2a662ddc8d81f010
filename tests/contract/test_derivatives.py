"""Every way in which torch takes a derivative, on every public module and op."""

import pytest
import torch
from cases import build, build_for_tracing, call, energy, floats, gradients
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

STEP = 1e-7


@pytest.fixture
def along(case):
    """The energy as a function of two steps from the inputs, in random directions."""
    module, inputs = build(case, dtype=torch.float64)
    ways = [x.detach().abs().mean() * 0.1 * torch.randn(2, *x.shape).to(x) for x in inputs]

    def function(steps):
        return energy(call(module, *(x.detach() + torch.tensordot(steps, way, 1) for x, way in zip(inputs, ways))))

    return function, inputs[0].new_zeros(2)


def slope(function, at, **options):
    at = at if at.requires_grad else at.clone().requires_grad_()
    return torch.autograd.grad(function(at), at, **options)[0]


def test_second_derivatives_of_every_kind_match_finite_differences(along):
    function, zero = along
    expected = torch.stack(
        [slope(function, STEP * way) - slope(function, -STEP * way) for way in torch.eye(2).to(zero)]
    )
    expected = expected / (2 * STEP)
    close = {"rtol": 0, "atol": 1e-3 * float(expected.abs().max()) + 1e-5}
    assert_close(torch.autograd.functional.hessian(function, zero), expected, **close)
    assert_close(torch.func.jacrev(torch.func.grad(function))(zero), expected, **close)
    assert_close(torch.func.jacfwd(torch.func.jacrev(function), randomness="same")(zero), expected, **close)


def test_forward_mode(along):
    function, zero = along
    way = torch.tensor([0.6, -0.8]).to(zero)
    assert_close(torch.func.jvp(function, (zero,), (way,))[1], slope(function, zero) @ way, rtol=1e-5, atol=1e-7)


def test_vmap_inside_and_outside_grad(along):
    function, zero = along
    points = 0.01 * torch.randn(3, 2).to(zero)
    expected = torch.stack([slope(function, point) for point in points])
    assert_close(torch.func.vmap(torch.func.grad(function), randomness="same")(points), expected)
    assert_close(slope(lambda x: torch.func.vmap(function, randomness="same")(x).sum(), points), expected)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(along, reentrant):
    function, zero = along
    at = zero.clone().requires_grad_()
    checkpoint(function, at, use_reentrant=reentrant).backward()
    assert_close(at.grad, slope(function, zero))


class Flat(torch.nn.Module):
    def __init__(self, module):
        super().__init__()
        self.module = module

    def forward(self, *inputs):
        return floats(self.module(*inputs))


def test_gradients_after_export(case):
    module, inputs = build_for_tracing(case)
    exported = torch.export.export(Flat(module), tuple(torch.rand_like(x) for x in inputs)).module()
    found, expected = call(exported, *inputs), call(module, *inputs)
    assert_close(found, expected)
    assert_close(gradients(exported, inputs, found)[: len(inputs)], gradients(module, inputs, expected)[: len(inputs)])
