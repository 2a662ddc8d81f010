import gpytorch
import numpy as np
import pytest
import torch
from nnAudio.features import VQT
from torch.testing import assert_close

from torchbow.features.constant_q import VariableQ
from torchbow.ops import kalman_filter
from torchbow.transcription import CubatureKalmanFilter, OnlineGP
from torchbow.transcription.deep_kernel.shared_gp import SharedGP
from torchbow.transcription.paper.frames import rank_order_filter
from torchbow.transcription.paper.regression import SharedKernelGP


def test_the_front_end_is_nnaudios_transform():
    audio, options = (
        torch.randn(1, 384 * 150),
        {"fmin": 27.5, "n_bins": 288, "bins_per_octave": 36, "earlydownsample": False},
    )
    theirs = VQT(16000, 384, gamma=4, verbose=False, pad_mode="constant", **options)(audio, normalization_type="wrap")
    assert_close(VariableQ(384, [4])(audio)[:, 50:-50, :, 0], theirs.mT[:, 50:-50], atol=1e-5, rtol=0)


def test_the_fast_prediction_is_gpytorchs():
    gp, x = SharedGP(4, 10).double().eval(), torch.randn(30, 4).double()
    with torch.no_grad():
        for parameter in gp.parameters():
            parameter += 0.3 * torch.randn_like(parameter)
        assert_close(gp.marginals(x), (gp(x).mean.T, gp(x).variance.T))


class Exact(gpytorch.models.ExactGP):
    def __init__(self, x, y, lengthscale, variance, noise):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
        self.double().initialize(
            **{"kernel.base_kernel.lengthscale": lengthscale, "kernel.outputscale": variance, "likelihood.noise": noise}
        )

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))


def waves(count):
    x = 4 * torch.rand(count, 2).double()
    return x, torch.stack([x.sum(-1).sin(), x[:, 0].cos()], -1) + 0.1 * torch.randn(count, 2)


@pytest.mark.parametrize("sparse", [False, True])
def test_regression_is_gpytorchs_exact_gp_when_every_point_induces(sparse):
    (x, y), new, gp = waves(25), waves(10)[0], SharedKernelGP(2, 2, 25, sparse=sparse).double()
    gp.start(x, y, reach=0.5)
    gp.condition(x, y)
    settings = [
        value.item() for value in (gp.kernel.base_kernel.lengthscale, gp.kernel.outputscale, gp.likelihood.noise)
    ]
    peers = [Exact(x, column, *settings) for column in (y - y.mean(0)).T]
    evidence = sum(gpytorch.mlls.ExactMarginalLogLikelihood(p.likelihood, p)(p(x), p.train_targets) for p in peers)
    assert_close(gp.loss(x, y), -evidence / 2, atol=2e-3, rtol=0)
    assert_close(gp(new), torch.stack([p.eval()(new).mean for p in peers], -1) + y.mean(0), atol=2e-3, rtol=0)


@pytest.mark.parametrize(("count", "capacity", "tolerance"), [(20, 30, 1e-4), (400, 30, 0.08)])
def test_the_online_gp_is_the_batch_gp_and_stays_near_it_when_pruned(count, capacity, tolerance):
    (x, y), new, gp = waves(count), 0.3 + 0.85 * waves(30)[0], OnlineGP(2, 2, capacity=capacity, lengthscale=1.2)
    for example in zip(x, y):
        gp.update(*example)
    peer = Exact(x, y[:, 0], 1.2, 1.0, 0.01).eval()(new)
    mean, variance = gp(new)
    assert gp.used.sum() == min(count, capacity)
    assert_close((mean[:, 0], variance), (peer.mean, peer.variance), atol=tolerance, rtol=0)


def test_the_cubature_filter_is_the_kalman_filter_on_a_linear_model():
    a, h, e, y = (
        0.5 * torch.randn(3, 3).double(),
        torch.randn(5, 3).double(),
        torch.randn(5).double(),
        torch.randn(12, 5).double(),
    )
    y[4] = torch.nan
    eye, noise = torch.eye(3).double(), 0.1 + torch.rand(5).double()
    kalman = CubatureKalmanFilter(lambda x: (x @ a.T, 0.3 * eye.diag()), lambda x: (x @ h.T, noise, e))
    exact = kalman_filter(y, a, 0.3 * eye, h, noise.diag() + e.outer(e), eye[0], 4 * eye)
    assert_close(kalman(y, eye[0], 2 * eye), (exact.means, exact.covariances.diagonal(0, 1, 2)))


def test_rank_order_filter():
    values = torch.rand(30)
    expected = [np.sort(np.pad(values, (2, 4))[k : k + 7])[-3] for k in range(30)]
    assert rank_order_filter(values, 2, 4, 3).tolist() == pytest.approx(expected)
