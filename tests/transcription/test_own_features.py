"""The thesis's models on features that are not a piano's, against their equations."""

import copy

import pytest
import torch
from standin import StandIn
from torch.testing import assert_close

from torchbow import io
from torchbow.music.rolls import Rolls
from torchbow.transcription import DeepKernelGP, ExactRegression, OnlineGPDM, SharedGPLVM, SparseRegression
from torchbow.transcription.paper.frames import stacked

SIZES = {"frames": 120, "features": 3, "outputs": 2}
MODELS = {
    "exact": lambda: ExactRegression(**SIZES),
    "sparse": lambda: SparseRegression(inducing=20, **SIZES),
    "gplvm": lambda: SharedGPLVM(latents=2, inducing=20, **SIZES),
    "gpdm": lambda: OnlineGPDM(capacity=15, **SIZES),
}


def series(frames, start=0.0):
    time = start + torch.arange(frames) * 0.15
    true = torch.stack([time.sin(), (0.6 * time).cos()], -1)
    return torch.cat([true, true.prod(-1, keepdim=True)], -1).tanh() + 0.05 * torch.randn(frames, 3), 5 + 2 * true


def fitted(name):
    return MODELS[name]().fit(*series(120), **({} if name == "gpdm" else {"steps": 30}))


def kernel(gp, a, b):
    lengthscale, scale, _ = gp.hyperparameters()
    return scale * torch.exp(-torch.cdist(a, b).square() / (2 * lengthscale**2))


@pytest.mark.parametrize("name", MODELS)
def test_it_predicts_with_gradients_in_batches_on_a_device_and_from_its_file(name, tmp_path):
    model, (x, y) = fitted(name), series(60, 40.0)
    found = model(x)
    assert (found.mean - y).square().mean() < 0.1 * y.var(0).mean()
    assert ((found.mean - y).abs() < 3 * found.variance.sqrt()).float().mean() > 0.8
    assert_close(tuple(part[1] for part in model(torch.stack([0 * x, x]))), tuple(found), atol=1e-3, rtol=1e-3)
    io.save_model(tmp_path / "a.pt", model)
    assert_close(io.load_model(tmp_path / "a.pt")(x), found)
    with StandIn():
        there = [part.cpu() for part in copy.deepcopy(model).to("cuda")(x[:4].to("cuda"))]
    assert_close(there, [part[:4] for part in found], atol=1e-3, rtol=1e-3)
    assert torch.autograd.gradcheck(model.double(), [x[:3].double().requires_grad_()], fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("name", ["exact", "sparse"])
def test_regression_is_eq_4_3_2_and_4_3_3(name):
    model, new = fitted(name).double(), 2 * torch.randn(9, 3).double()
    gp, x, y = model.gp, model.inputs, model.targets
    model.condition(x, y)

    def prior(a, b):  # a sparse GP's passes through its inducing points
        if not gp.sparse:
            return kernel(gp, a, b)
        gram = kernel(gp, gp.points, gp.points) + 1e-4 * gp.kernel.outputscale * torch.eye(20)
        return kernel(gp, a, gp.points) @ gram.inverse() @ kernel(gp, gp.points, b)

    _, scale, noise = gp.hyperparameters()
    gains = prior(new, x) @ (prior(x, x) + noise * torch.eye(120)).inverse()
    assert_close(model(new).mean, gains @ (y - gp.offset) + gp.offset, atol=1e-3, rtol=0)
    assert_close(model(new).variance[:, 0], scale + noise - (gains * prior(new, x)).sum(1), atol=1e-5, rtol=1e-3)


def test_the_gplvms_latents_are_eq_5_4_6_and_are_learned():
    x, y = series(120)
    before, after = (MODELS["gplvm"]().fit(x, y, steps=steps) for steps in (0, 60))
    by_hand = torch.exp(-torch.cdist(x, x).square() / (2 * after.lengthscale**2)) @ after.weights
    assert_close(after(x).latents, by_hand, atol=1e-4, rtol=0)
    assert (after(x).latents.abs() - before(x).latents.abs()).norm() > 0.05 * by_hand.norm()
    assert after._some_loss(None) < before._some_loss(None) - 0.5


def test_the_gpdms_outputs_are_eq_6_5_16():
    model, x = OnlineGPDM(capacity=15, stack=3, **SIZES).fit(*series(120)).double(), series(8, 40.0)[0].double()
    found = model(x)
    means, noise, errors = (part[-1] if part.ndim > 1 else part for part in model._observation(found.latents))
    cov = errors.outer(errors) + noise.diag()  # eq. 6.5.20
    correction = cov[2:, :2] @ cov[:2, :2].inverse() @ (model.reduce(x)[-1] - means[:2])
    assert correction.abs().max() > 1e-6
    assert_close(found.mean[-1], model.units[0] + model.units[1] * (means[2:] + correction)[-2:])


def test_frames_are_stacked_oldest_first():
    assert stacked(torch.tensor([[1, 2], [3, 4], [5, 6]]), 2).tolist() == [[0, 0, 1, 2], [1, 2, 3, 4], [3, 4, 5, 6]]


def test_the_deep_kernel_gp_learns_on_features_of_ones_own():
    model, x = DeepKernelGP(width=16, inducing=8), torch.randn(300, 16)
    labels = Rolls((x[:, 0] > 0).float(), (x[:, 1] > 0).float(), torch.full((300,), 0.5))
    optimiser = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(60):
        optimiser.zero_grad()
        model.loss(x, labels).backward()
        optimiser.step()
    found, far = model.predict(x), model.predict(100 * x)
    assert ((found.mean[:, :2] > 0) == (x[:, :2] > 0)).float().mean() > 0.9
    assert found.variance[:, 0].mean() < far.variance[:, 0].mean()


def test_examples_of_the_wrong_size_are_named():
    with pytest.raises(ValueError, match=r"need features \(120, 3\)"):
        MODELS["exact"]().fit(*series(50))
