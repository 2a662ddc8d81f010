import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

from torchbow import ssm
from torchbow.ssm.sticky import draw_chain


def linear(frames=4):
    model = ssm.LinearGaussianModel(2, 3, inputs=1).double()
    for parameter in model.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return model, torch.randn(frames, 1).double()


def test_the_linear_distribution_is_the_module_and_agrees_with_pyro():
    model, inputs = linear()
    y = model.sample(4, (5,), inputs=inputs).observations.detach()
    y[0, 1, 2] = torch.nan
    assert_close(model.distribution(4, inputs).posterior(y), model(y, inputs))

    a, q, h, r = model.transition[0], model.process_cov[0], model.emission, model.log_noise.exp().diag()
    first, noise, sensor = (dist.MultivariateNormal(0 * c[0], c) for c in (model.initial_cov, q, r))
    ours = ssm.LinearGaussian(a, q, h, r, 0 * q[0], a @ model.initial_cov @ a.T + q, frames=4)
    assert_close(ours.log_prob(y[1:]), dist.GaussianHMM(first, a.T, noise, h.T, sensor).log_prob(y[1:]))


def test_draws_of_the_linear_distribution_have_its_density():
    model, inputs = linear()
    sequences = model.distribution(4, inputs)
    draws = sequences.rsample((20_000,))
    assert all(x.any() for x in torch.autograd.grad(draws.square().mean(), list(model.parameters())))
    flat = draws.detach().flatten(1)
    assert_close(draws.mean(0), sequences.mean, atol=0.06, rtol=0)
    fitted = dist.MultivariateNormal(flat.mean(0), flat.T.cov())
    assert (fitted.log_prob(flat[:500]) - sequences.log_prob(draws[:500])).abs().mean() < 0.1


def test_the_markov_distribution_takes_any_emission_and_agrees_with_pyro():
    rates, switches, start = torch.tensor([1.0, 5, 20]), torch.randn(3, 3), torch.randn(3)
    ours = ssm.HiddenMarkov(dist.Poisson(rates), switches, start.softmax(0).matmul(switches.softmax(1)).log(), frames=6)
    theirs, y = dist.DiscreteHMM(start, switches, dist.Poisson(rates), duration=6), ours.sample((4000,))
    assert_close(ours.log_prob(y), theirs.log_prob(y))
    assert_close(y.mean(0), ours.posterior(torch.full((6,), torch.nan)) @ rates, atol=0.5, rtol=0)
    assert (ours.most_likely(y) == ours.sample_states(y)).float().mean() > 0.8


@pytest.mark.parametrize("kind", [ssm.LinearGaussianModel, ssm.HiddenMarkovModel])
def test_pyro_samples_in_a_plate_and_learns(kind):
    model = kind(2, 3)

    def program(y=None):
        pyro.module("model", model)
        with pyro.plate("takes", 4):
            return pyro.sample("y", model.distribution(20), obs=y)

    pyro.clear_param_store()
    y = 2 + program().detach()
    assert y.shape == (4, 20, 3) and not y[0].equal(y[1])
    y[0, 3] = torch.nan
    svi = pyro.infer.SVI(program, lambda _: None, pyro.optim.Adam({"lr": 0.1}), pyro.infer.Trace_ELBO())
    losses = [svi.step(y) for _ in range(30)]
    assert losses[0] > losses[-1] + 50
    assert_close(model.distribution(20).log_prob(y), model(y).log_likelihood)


@pytest.mark.parametrize("seed", range(3))
def test_em_recovers_a_hidden_markov_model(seed):
    torch.manual_seed(seed)
    true = ssm.HiddenMarkovModel(4, 5).requires_grad_(False)
    true.means *= 2
    y = true.sample(500, (3,)).observations
    y[torch.rand_like(y) < 0.2] = torch.nan
    model = ssm.HiddenMarkovModel(4, 5)
    totals = model.fit(y)
    assert (totals.diff() > -0.01).all() and totals[-1] > true(y).log_likelihood.sum()
    assert torch.cdist(true.means, model.means).amin(1).max() < 0.5


def test_the_sampler_infers_how_sticky_a_chain_is():
    def stickiness(staying):
        path = torch.randint(8, (4001,))[(torch.rand(4000) > staying).cumsum(0)]
        draw, responsibilities = (ssm.StickyHDP(), torch.full((12,), 1 / 12).double()), []
        for _ in range(150):
            draw = draw_chain(path, *draw[:2], None)
            responsibilities.append(draw.prior.stickiness / (draw.prior.stickiness + draw.prior.concentration))
        assert draw.usage[8:].sum() < 0.2
        return sum(responsibilities[50:]) / 100

    assert stickiness(0.0) < 0.1 and stickiness(0.97) > 0.6
