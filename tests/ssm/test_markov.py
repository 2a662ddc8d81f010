import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from torchbow import ssm

MODELS = {
    "diagonal": lambda: ssm.HiddenMarkovModel(2, 2),
    "full": lambda: ssm.HiddenMarkovModel(2, 2, emission="full"),
    "poisson": lambda: ssm.HiddenMarkovModel(2, 2, emission="poisson"),
    "categorical": lambda: ssm.HiddenMarkovModel(2, 2, emission="categorical", categories=3),
    "autoregressive": lambda: ssm.AutoregressiveHMM(2, 2, order=2),
}
each_model = pytest.mark.parametrize("name", MODELS)


def disturbed(name):
    model = MODELS[name]().double().requires_grad_(False)
    for key, parameter in model.named_parameters():
        parameter += (0.1 if key == "coefficients" else 0.4) * torch.randn_like(parameter)
    if name == "autoregressive":
        model.coefficients *= 0.6
    return model


def log_density(name, model, y, t, k):
    """Of frame ``t`` in regime ``k``, by SciPy."""
    seen = ~y[t].isnan()
    if name == "poisson":
        return stats.poisson.logpmf(y[t], model.log_rates[k].exp())[seen].sum()
    if name == "categorical":
        return sum(float(model.symbol_logits[k, m].log_softmax(0)[int(y[t, m])]) for m in range(2) if seen[m])
    if name == "diagonal":
        return stats.norm.logpdf(y[t], model.means[k], (model.log_noise[k] / 2).exp())[seen].sum()
    if name == "autoregressive" and t < 2:
        return 0.0
    root = model.raw_cov[k].tril(-1) + model.raw_cov[k].diag().exp().diag()
    mean = (
        model.means[k]
        if name == "full"
        else model.bias[k] + sum(model.coefficients[k, j] @ y[t - 1 - j] for j in (0, 1))
    )
    return stats.multivariate_normal.logpdf(y[t][seen], mean[seen], (root @ root.T)[seen][:, seen])


@each_model
def test_against_every_path(name):
    model = disturbed(name)
    y = model.sample(6).observations
    y[5, 0] = torch.nan
    paths = torch.tensor(list(itertools.product(range(2), repeat=6)))
    table = torch.tensor([[log_density(name, model, y, t, k) for k in range(2)] for t in range(6)])
    logs = table[range(6), paths].sum(1) + model.initial_logits.log_softmax(0)[paths[:, 0]]
    logs += model.switch_logits.log_softmax(1)[paths[:, :-1], paths[:, 1:]].sum(1)
    assert_close(model(y).log_likelihood, logs.logsumexp(0))
    assert_close(model(y).regimes[:, 1], logs.softmax(0) @ paths.double())
    assert model.most_likely(y).equal(paths[logs.argmax()])
    allowed = logs.where(paths[:, 3] == 1, -torch.inf).softmax(0)
    assert_close(model(y, labels=[-1, -1, -1, 1, -1, -1]).regimes[:, 1], allowed @ paths.double())
    used = int((model(y).regimes.sum(0) > 0.5).sum())
    assert model.bic(y).item() == pytest.approx(model._parameter_count(used) * np.log(6) - 2 * logs.logsumexp(0).item())


@each_model
def test_a_stream_is_each_prefixs_last_posterior(name):
    model = disturbed(name)
    y, state, parts = model.sample(9, (2,)).observations, None, []
    y[0, 3, 1] = torch.nan
    for chunk in y.split([1, 3, 1, 4], 1):
        found, state = model.stream(chunk, state)
        parts.append(found)
    prefixes = torch.stack([model(y[:, : t + 1]).regimes[:, -1] for t in range(9)], 1)
    assert_close(torch.cat([x.regimes for x in parts], 1), prefixes)
    assert_close(sum(x.log_likelihood for x in parts), model(y).log_likelihood)


@pytest.mark.parametrize("name", ["diagonal", "full", "poisson", "autoregressive"])
def test_a_forecast_has_the_moments_of_the_draws(name):
    model = disturbed(name)
    y = model.sample(4).observations
    ahead, shares = model.forecast(y, 3), model(y).regimes[-1]
    path, recent = torch.multinomial(shares, 100_000, True), [y[-2], y[-1]]
    for _ in range(3):
        path = torch.multinomial(model.switch_logits.softmax(1)[path], 1)[:, 0]
        if name == "autoregressive":
            lags = sum(model.coefficients[path, j] @ recent[-1 - j][..., None] for j in (0, 1))[..., 0]
            recent.append(torch.distributions.MultivariateNormal(model.bias[path] + lags, model.cov[path]).sample())
        else:
            recent.append(
                model.family.distribution(dict(model.named_parameters())).sample([100_000])[range(100_000), path]
            )
    scale = recent[-1].std(0)
    assert ((ahead.means[-1] - recent[-1].mean(0)) / scale).abs().max() < 0.02
    assert ((ahead.covariances[-1] - recent[-1].T.cov()) / scale.outer(scale)).abs().max() < 0.04


@each_model
def test_em_reaches_the_true_models_likelihood_with_values_missing(name):
    true, model = disturbed(name), MODELS[name]()
    y = true.sample(500, (3,)).observations
    y[torch.rand_like(y) < 0.05] = torch.nan
    bounds = model.fit(y)
    assert float(bounds[-1]) == pytest.approx(float(model(y).log_likelihood.sum()), abs=0.05)
    assert -3 < float(bounds[-1] - true(y).log_likelihood.sum()) < 80


def levels(means, deviations, regimes):
    noise = np.random.normal(size=len(regimes))
    return (np.array(means, float)[regimes] + np.array(deviations)[regimes] * noise)[:, None]


def agreement(found, true):
    return max(np.mean((found.numpy() == k) == true) for k in range(3))


@pytest.mark.parametrize("emission", ["diagonal", "full"])
def test_regimes_far_apart_of_unlike_noise_of_one_mean_or_beside_an_outlier(emission):
    def fitted(regimes, y):
        model = ssm.HiddenMarkovModel(regimes, 1, emission=emission)
        model.fit(y)
        return model, model.family.moments(model._values())[1].detach().flatten().sqrt().sort().values

    halves = np.repeat([0, 1, 0, 1], 150)
    assert fitted(12, levels(100 * np.arange(12), np.ones(12), np.arange(600) % 12))[1].max() < 1.4
    assert fitted(2, levels([0, 5], [1e-3, 1], halves))[1].tolist() == pytest.approx([1e-3, 1], rel=0.2)
    y = levels([0, 0], [1, 3], halves)
    assert agreement(fitted(2, y)[0].most_likely(y), halves) > 0.95
    y = levels([0, 3], [0.5, 0.5], halves)
    y[77] = -9999
    assert agreement(fitted(3, y)[0].most_likely(y), halves) > 0.98


def test_many_activities_that_last_are_found():
    true = ssm.AutoregressiveHMM(5, 4).requires_grad_(False)
    true.coefficients.copy_(0.9 * torch.linalg.qr(torch.randn(5, 1, 4, 4)).Q)
    true.switch_logits *= 1.4
    y, _, regimes = true.sample(1200)
    model = ssm.AutoregressiveHMM(9, 4, prior=ssm.StickyHDP())
    model.fit(y)
    table = np.histogram2d(model.most_likely(y), regimes, [np.arange(10), np.arange(6)])[0]
    assert min(table.max(0).sum(), table.max(1).sum()) > 0.97 * 1200


def test_the_sticky_prior_never_adds_switches():
    y = levels([0, 3], [1, 1], np.repeat([0, 1], 2000))
    models = [ssm.HiddenMarkovModel(2, 1, prior=prior) for prior in (None, ssm.StickyHDP())]
    for model in models:
        model.fit(y)
    plain, sticky = (1 - model.switch_logits.softmax(1).diag().mean() for model in models)
    assert sticky < 1.05 * plain


def test_what_a_family_cannot_emit_is_refused():
    with pytest.raises(ValueError, match="counts"):
        MODELS["poisson"]().fit(torch.rand(9, 2))
    with pytest.raises(ValueError, match="from 0 to 2"):
        MODELS["categorical"]().fit(torch.full((9, 2), 3))
    assert MODELS["categorical"]()(torch.full((9, 2), 3)).log_likelihood.isnan()
