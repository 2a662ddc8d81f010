import pytest
import torch
from torch.testing import assert_close

from torchbow import ops
from torchbow.ops.kalman import information


def chain(frames, size=2):
    root = torch.randn(2, frames, size, size).double()
    return (
        root @ root.mT + 4 * torch.eye(size),
        0.5 * torch.randn(2, frames - 1, size, size).double(),
        torch.randn(2, frames, size).double(),
    )


@pytest.mark.parametrize("frames", [1, 2, 3, 8, 13])
@pytest.mark.parametrize(("backend", "most_dense"), [("numba", 0), ("torch", 0), ("torch", 512)])
def test_against_the_whole_inverse(frames, backend, most_dense, monkeypatch):
    monkeypatch.setattr(information, "_MOST_DENSE", most_dense)
    diagonal, upper, linear = chain(frames)
    whole = torch.block_diag(*diagonal[1])
    for t, block in enumerate(upper[1]):
        whole[2 * t : 2 * t + 2, 2 * t + 2 : 2 * t + 4] = block
        whole[2 * t + 2 : 2 * t + 4, 2 * t : 2 * t + 2] = block.T
    log_det, means, covs, cross = (x[1] for x in information.chain_moments(diagonal, upper, linear, backend))
    blocks = whole.inverse().view(frames, 2, frames, 2).transpose(1, 2)
    assert_close((log_det[0], means.flatten()), (whole.logdet(), whole.inverse() @ linear[1].flatten()))
    assert_close((covs, cross), (blocks[range(frames), range(frames)], blocks[range(frames - 1), range(1, frames)]))


def test_the_adjoint_is_the_derivative():
    assert torch.autograd.gradcheck(information.chain_moments, [x.requires_grad_() for x in chain(4)])


@pytest.mark.parametrize("vague", [1e4, 1e6, 1e8])
@pytest.mark.parametrize(("backend", "gradient"), [(None, False), (None, True), ("torch", False)])
def test_the_smoother_keeps_its_variances_after_a_vague_start(vague, backend, gradient):
    """A level and a slope, whose first frames are missing. The information form does not mind a vague start."""
    step, noise = torch.tensor([[1.0, 1], [0, 1]]).double(), torch.tensor([9e-5, 9e-6]).double().diag()
    y, eye = torch.zeros(30, 1).double(), torch.eye(2).double()
    y[:3] = torch.nan
    model = step, noise, eye[:1], 9e-4 * eye[:1, :1], 0 * eye[0], vague * eye
    found = ops.kalman_smoother(y.requires_grad_(gradient), *model, backend=backend)
    diagonal = eye[0].diag() / 9e-4 * y.isfinite()[..., None]
    diagonal[0] += eye / vague
    diagonal[1:] += noise.inverse()
    diagonal[:-1] += step.T @ noise.inverse() @ step
    upper = (-step.T @ noise.inverse()).expand(1, 29, 2, 2)
    *_, covs, cross = information.chain_moments(diagonal[None], upper, torch.zeros(1, 30, 2).double())
    assert_close((found.covariances, found.cross_covariances), (covs[0], cross[0]), rtol=0.02, atol=1e-7)
