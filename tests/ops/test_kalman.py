import pytest
import torch
from torch.testing import assert_close

from torchbow.ops import kalman_filter, kalman_log_likelihood, kalman_sample, kalman_smoother

KINDS = ["constant", "varying", "singular"]


def covariance(*shape):
    root = torch.randn(*shape, shape[-1]).double()
    return root @ root.mT + 0.2 * torch.eye(shape[-1])


def trend_plus_resonance(frames):
    """A random walk near 60 dB plus an AR(3) process, observed without noise."""
    transition = torch.tensor([[1.8, -0.95, 0.1, 0], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]]).double()
    process_cov = torch.tensor([0.1, 0, 0, 1e-3]).double().diag()
    y = 60 + 5 * torch.sin(torch.arange(frames).double() / 9)[:, None] + 0.1 * torch.randn(frames, 1)
    prior = torch.zeros(4).double(), torch.tensor([10, 10, 10, 1e4]).double().diag()
    return [y, transition, process_cov, torch.tensor([[1.0, 0, 0, 1]]).double(), torch.zeros(1, 1).double(), *prior]


def model(kind, frames=6):
    time = [frames] * (kind == "varying")
    args = [
        torch.randn(frames, 2).double(),
        0.5 * torch.randn(*time, 4, 4).double(),
        covariance(*time, 4),
        torch.randn(*time, 2, 4).double(),
        covariance(*time, 2),
        torch.randn(4).double(),
        covariance(4),
    ]
    args = trend_plus_resonance(frames) if kind == "singular" else args
    args[0][2:3, 0] = torch.nan
    return args


def joint(y, a, q, h, r, mean, cov):
    """Log-likelihood, posterior means and the posterior covariance of all states, by dense algebra."""
    frames, d = len(y), len(mean)
    a, q, h, r = (x.expand(frames, -1, -1) for x in (a, q, h, r))
    rows = [torch.eye(d, frames * d).double()]
    for t in range(1, frames):
        rows.append(a[t - 1] @ rows[-1] + rows[0].roll(t * d, 1))
    mixing = torch.cat(rows)
    prior_mean, prior_cov = mixing[:, :d] @ mean, mixing @ torch.block_diag(cov, *q[:-1]) @ mixing.T
    seen = (~y.isnan().any(-1, keepdim=True)).expand_as(y).flatten()
    h, r, y = torch.block_diag(*h)[seen], torch.block_diag(*r)[seen][:, seen], y.flatten()[seen]
    marginal = h @ prior_cov @ h.T + r
    gain = prior_cov @ h.T @ marginal.inverse()
    total = torch.distributions.MultivariateNormal(h @ prior_mean, (marginal + marginal.T) / 2).log_prob(y)
    means = prior_mean + gain @ (y - h @ prior_mean)
    return total, means.view(frames, d), (prior_cov - gain @ h @ prior_cov).view(frames, d, frames, d)


@pytest.mark.parametrize("frames", [1, 2, 7])
@pytest.mark.parametrize("kind", KINDS)
def test_against_the_full_joint(kind, frames, backend):
    args, t = model(kind, frames), torch.arange(frames)
    total, means, covs = joint(*args)
    close = {"atol": 1e-5, "rtol": 1e-6}
    assert_close(kalman_log_likelihood(*args, backend=backend), total, **close)
    expected = total, means, covs[t, :, t], covs[t[:-1], :, t[1:]]
    assert_close(tuple(kalman_smoother(*args, backend=backend)), expected, **close)
    filtered = kalman_filter(*args, backend=backend)
    for now in t:
        _, means, covs = joint(args[0].masked_fill(t[:, None] > now, torch.nan), *args[1:])
        assert_close((filtered.means[now], filtered.covariances[now]), (means[now], covs[now, :, now]), **close)


@pytest.mark.parametrize("kind", KINDS)
def test_samples_have_the_joint_moments(kind, backend):
    y, *parameters = model(kind, 4)
    _, means, covs = joint(y, *parameters)
    drawn = kalman_sample(y.expand(5000, -1, -1), *parameters, backend=backend).flatten(1)
    covs = covs.view(16, 16)
    scale = covs.diag().sqrt()
    assert ((drawn.mean(0) - means.flatten()) / scale).abs().max() < 0.06
    assert ((drawn.T.cov() - covs) / scale.outer(scale)).abs().max() < 0.08


@pytest.mark.parametrize("function", [kalman_log_likelihood, kalman_filter, kalman_smoother, kalman_sample])
@pytest.mark.parametrize("kind", ["constant", "varying"])
def test_gradients(kind, function, backend):
    def seeded(*args):
        torch.manual_seed(1)
        return function(*args, backend=backend)

    assert torch.autograd.gradcheck(seeded, [x.requires_grad_() for x in model(kind, 5)], fast_mode=True)


@pytest.mark.parametrize("kind", KINDS)
def test_back_ends_draw_the_same_path(kind):
    args = model(kind, 30)
    assert_close(
        *(kalman_sample(*args, generator=torch.manual_seed(1), backend=b) for b in ("numba", "torch")),
        atol=1e-5,
        rtol=0,
    )


def test_gradients_with_singular_noise_match_the_joint(backend):
    args = [x.requires_grad_() for x in model("singular", 8)]
    found = torch.autograd.grad(kalman_log_likelihood(*args, backend=backend), args)
    assert_close(found, torch.autograd.grad(joint(*args)[0], args), atol=1e-5, rtol=1e-5)


def test_a_noiseless_integrated_walk(backend):
    args = [torch.randn(6, 1).cumsum(0), torch.tensor([[1.0, 1], [0, 1]]), torch.tensor([0.0, 1]).diag()]
    args = [x.double() for x in (*args, torch.tensor([[1.0, 0]]), torch.zeros(1, 1), torch.zeros(2), torch.eye(2))]
    assert_close(kalman_smoother(*args, backend=backend)[:2], joint(*args)[:2], atol=1e-3, rtol=1e-4)


def test_float32_on_a_minute_of_decibels(backend):
    args = trend_plus_resonance(12000)
    exact, single = kalman_smoother(*args), kalman_smoother(*(x.float() for x in args), backend=backend)
    assert single.means.dtype == torch.float32
    assert single.log_likelihood.item() == pytest.approx(exact.log_likelihood.item(), rel=1e-5)
    assert_close(single.means.double(), exact.means, atol=1e-3, rtol=0)
    assert torch.linalg.eigvalsh(single.covariances.double()).min() > -1e-5


def test_padding_changes_nothing(backend):
    _, *parameters = model("constant")
    y, lengths = torch.randn(2, 6, 2).double(), torch.tensor([6, 3])
    together = kalman_smoother(y, *parameters, lengths=lengths, backend=backend)
    alone = kalman_smoother(y[1, :3], *parameters, backend=backend)
    assert_close((together.log_likelihood[1], together.means[1, :3]), alone[:2])


def test_sampling_unstable_dynamics_stays_on_the_data(backend):
    one = torch.ones(1, 1)
    drawn = kalman_sample(torch.zeros(3000, 1), 1.5 * one, one, one, one, one[0], one, backend=backend)
    assert drawn.abs().max() < 5


def test_wrong_shapes_are_named():
    args = model("constant")
    with pytest.raises(ValueError, match="emission must be"):
        kalman_filter(*args[:3], args[3].T, *args[4:])
