import pytest
import torch
from torch.testing import assert_close

from torchbow.ops import Drive, kalman_filter, kalman_log_likelihood, kalman_sample, kalman_smoother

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


def joint(y, a, q, h, r, mean, cov, pushes=None, by_channel=False):
    """Log-likelihood, posterior means and the posterior covariance of all states, by dense algebra."""
    frames, d = len(y), len(mean)
    a, q, h, r = (x.expand(frames, -1, -1) for x in (a, q, h, r))
    rows = [torch.eye(d, frames * d).double()]
    for t in range(1, frames):
        rows.append(a[t - 1] @ rows[-1] + rows[0].roll(t * d, 1))
    mixing = torch.cat(rows)
    prior_mean, prior_cov = mixing[:, :d] @ mean, mixing @ torch.block_diag(cov, *q[:-1]) @ mixing.T
    if pushes is not None:
        prior_mean = prior_mean + mixing[:, d:] @ pushes[:-1].flatten()
    seen = ~(y.isnan() if by_channel else y.isnan().any(-1, keepdim=True).expand_as(y)).flatten()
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


def wide_model(states, channels, frames=5):
    shapes = (frames, channels), (states, states), (channels, states), (states,)
    y, transition, emission, mean = (torch.randn(shape).double() for shape in shapes)
    y[2] = torch.nan
    return [y, transition / states, covariance(states), emission, covariance(channels), mean, covariance(states)]


@pytest.mark.parametrize(("states", "channels", "rank"), [(2, 9, 2), (2, 9, 1), (10, 3, 10), (10, 24, 10)])
def test_many_states_or_channels_against_the_joint(states, channels, rank, backend):
    args = wide_model(states, channels)
    args[3][:, rank:] = 0
    assert_close(kalman_smoother(*args, backend=backend)[:2], joint(*args)[:2])
    args = [x.requires_grad_() for x in args]
    found, expected = kalman_smoother(*args, backend=backend), joint(*args)
    assert_close(*(torch.autograd.grad(x[0] + x[1].square().sum(), args[:2] + args[3:4]) for x in (found, expected)))


@pytest.mark.parametrize("channels", [2, 9])
def test_biases_inputs_and_single_missing_values_against_the_joint(channels, backend):
    y, *parameters = wide_model(4, channels, 6)
    y[0, 0], y[3, 1], y[4, 0] = torch.nan, torch.nan, torch.nan
    drive = Drive(*(torch.randn(shape).double() for shape in [(4,), (6, channels), (6, 3), (4, 3), (channels, 3)]))
    pushes = drive.transition_bias + drive.inputs @ drive.transition_weights.T
    centred = y - drive.emission_bias - drive.inputs @ drive.emission_weights.T
    for missing in ("frame", "channel"):
        expected = joint(centred, *parameters, pushes, missing == "channel")
        options = {"drive": drive, "missing": missing, "backend": backend}
        assert_close(kalman_smoother(y, *parameters, **options)[:2], expected[:2])
        drawn = kalman_sample(y.expand(2000, -1, -1), *parameters, **options)
        assert_close(drawn.mean(0), expected[1], atol=0.25, rtol=0)


def test_alternating_sensors_are_used_or_warned_of():
    y, *parameters = model("constant")
    y[::2, 0], y[1::2, 1] = torch.nan, torch.nan
    assert_close(kalman_log_likelihood(y, *parameters, missing="channel"), joint(y, *parameters, by_channel=True)[0])
    with pytest.warns(UserWarning, match='missing="channel"'):
        assert kalman_log_likelihood(y, *parameters) == 0


@pytest.mark.parametrize("function", [kalman_log_likelihood, kalman_filter, kalman_smoother, kalman_sample])
@pytest.mark.parametrize(
    ("which", "bad"), [(k, torch.nan) for k in range(1, 7)] + [(0, torch.inf), (2, -1e-3), (4, -1e-3), (6, -1e-3)]
)
def test_an_impossible_parameter_spoils_its_own_item(which, bad, function, backend):
    good = model("constant")
    args = [x.expand(2, *x.shape).clone() for x in good]
    args[which][(0,) * args[which].ndim] = bad
    args[1:5] = [x[:, None] for x in args[1:5]]
    found = function(*args, backend=backend)
    for x in found if isinstance(found, tuple) else [found]:
        assert x[0].isnan().all() and x[1].isfinite().all()


def test_a_model_without_doubt_is_impossible_unless_it_is_met(backend):
    zero, one = torch.zeros(1, 1), torch.ones(1, 1)
    y = torch.tensor([[[2.0], [2.0]], [[2.0], [2.5]]])
    found = kalman_log_likelihood(y, one, zero, one, zero, 2 * one[0], zero, backend=backend)
    assert found.tolist() == [0, -torch.inf]


def test_the_fused_smoother_holds_on_unstable_dynamics():
    args = wide_model(3, 3, 400)
    args[1] = 1.3 * torch.linalg.qr(args[1]).Q
    assert_close(kalman_smoother(*args), kalman_smoother(*args, backend="torch"))


def test_the_kernels_that_are_unrolled_for_long_runs_agree_with_torch():
    args = [x.requires_grad_() for x in model("constant", 1000)]

    def results(backend):
        gradients = torch.autograd.grad(kalman_log_likelihood(*args, backend=backend), args)
        with torch.no_grad():
            path = kalman_sample(*args, generator=torch.Generator().manual_seed(0), backend=backend)
            return *gradients, *kalman_smoother(*args, backend=backend), path

    assert_close(results("numba"), results("torch"), atol=1e-6, rtol=1e-6)
