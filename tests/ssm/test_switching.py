import itertools
import math
from functools import partial

import pyro
import pytest
import torch
from sounds import noise
from standin import StandIn
from torch.testing import assert_close

from torchbow import ops, ssm


def disturbed(model):
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.3 * torch.randn_like(parameter)
    return model.double().requires_grad_(False)


def every_path(model, y, inputs):
    """Each path of regimes, with the log joint density of it and the observations, by the Kalman ops."""
    paths = torch.tensor(list(itertools.product(range(len(model.transition)), repeat=len(y))))
    leaving = paths.roll(-1, 1)
    drive = ops.Drive(
        model.transition_bias[leaving],
        model.emission_bias,
        inputs,
        model.transition_weights[leaving],
        model.emission_weights,
    )
    linear = model.transition[leaving], model.process_cov[leaving], model.emission, model.log_noise.exp().diag()
    smoothed = ops.kalman_smoother(y, *linear, model.initial_mean, model.initial_cov, drive=drive, missing="channel")
    if model.switch_logits is None:
        return paths, smoothed.log_likelihood, smoothed
    moves = model.switch_logits.log_softmax(-1)[paths[:, :-1], paths[:, 1:]].sum(1)
    return paths, smoothed.log_likelihood + moves + model.initial_logits.log_softmax(0)[paths[:, 0]], smoothed


def tiny(regimes, seed, steps=8):
    torch.manual_seed(seed)
    model, inputs = disturbed(ssm.SwitchingLDS(regimes, 2, 3, inputs=1, steps=steps)), torch.randn(5, 1).double()
    y = model.sample(5, inputs=inputs).observations
    y[1, 0], y[3] = torch.nan, torch.nan
    return model, y, inputs


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("steps", [1, 8])
def test_the_bound_lies_under_the_exact_likelihood(seed, steps):
    model, y, inputs = tiny(2 + seed % 2, seed, steps)
    gap = every_path(model, y, inputs)[1].logsumexp(0) - model(y, inputs).elbo
    assert 0 <= gap < (3 if steps > 1 else 30)


def test_the_bound_is_exact_for_one_regime_and_for_equal_ones():
    model, y, inputs = tiny(1, 0)
    _, total, exact = every_path(model, y, inputs)
    linear = ssm.LinearGaussianModel(2, 3, inputs=1).double()
    linear.load_state_dict(model.state_dict())
    assert_close(model(y, inputs)[1:], (exact.means[0], exact.covariances[0], total[0]))
    assert_close(tuple(linear(y, inputs)), tuple(x[0] for x in exact))
    twins, *_ = tiny(3, 0)
    for name, value in model.state_dict().items():
        twins.get_parameter(name).copy_(value)
    assert_close(twins(y, inputs).elbo, total[0])


def rotating(seed, frames=3000, noise=0.4, speeds=(-0.3, 0.05, 0.4)):
    torch.manual_seed(seed)
    regimes = torch.randint(1, 3, (frames,)).mul(torch.rand(frames) < 0.008).cumsum(0) % len(speeds)
    turns, state, states = 0.995 * torch.exp(1j * torch.tensor(speeds)), 1 + 0j, []
    for turn, shock in zip(turns[regimes].tolist(), (0.14 * torch.randn(frames, dtype=torch.cfloat)).tolist()):
        states.append(state := turn * state + shock)
    y = torch.view_as_real(torch.tensor(states)) @ torch.randn(2, 10) + noise * torch.randn(frames, 10)
    return y.masked_fill(torch.rand_like(y) < 0.1, torch.nan), regimes


def accuracy(posterior, true):
    table = torch.nn.functional.one_hot(true.flatten()).T.float() @ posterior.regimes.flatten(0, -2).round()
    assert len(table.argmax(1).unique()) == len(table)
    return table.amax(1).sum() / true.numel()


@pytest.mark.parametrize("seed", range(4))
def test_fit_finds_the_regimes_whatever_the_units(seed):
    y, regimes = rotating(seed)
    y, model = y * 100.0 ** (seed - 1) + 50 * seed * 100.0 ** (seed - 1), ssm.SwitchingLDS(3, 2, 10)
    bounds = model.fit(y.numpy() if seed else y)
    posterior = model(y)
    assert accuracy(posterior, regimes) > 0.97
    assert (bounds.diff() > -0.1).all()
    assert posterior.elbo.item() == pytest.approx(bounds[-1].item(), abs=60)  # a call makes fewer sweeps


def test_the_prior_switches_off_the_regimes_that_are_not_needed():
    y, regimes = rotating(0, 2000)
    model = ssm.SwitchingLDS(7, 2, 10, prior=ssm.StickyHDP())
    model.fit(y)
    assert (model(y).regimes.mean(0) > 1e-3).sum() == 3
    assert accuracy(model(y), regimes) > 0.97
    assert model.log_prior().isfinite()


def test_fit_takes_padded_batches_and_learns_what_inputs_do():
    true = ssm.LinearGaussianModel(2, 4, inputs=1).requires_grad_(False)
    true.transition_weights.normal_()
    true.emission_weights.normal_()
    inputs, lengths = torch.randn(6, 300, 1), torch.tensor([300, 250, 200, 300, 120, 2])
    y = true.sample(300, inputs=inputs).observations
    y[torch.arange(300) >= lengths[:, None]] = 1e6
    model = ssm.LinearGaussianModel(2, 4, inputs=1)
    model.fit(y, inputs, lengths=lengths, steps=300)
    gain = (model(y, inputs, lengths=lengths)[0] - true(y, inputs, lengths=lengths)[0]).sum()
    assert -5 < gain < 40
    assert_close(
        model.emission @ model.transition_weights, true.emission @ true.transition_weights, atol=0.1, rtol=0.05
    )


def test_one_channel_reveals_two_states():
    y, regimes = rotating(1, noise=0.05, speeds=(0.2, 0.9))
    model = ssm.SwitchingLDS(2, 2, 1)
    model.fit(y[:, :1])
    assert accuracy(model(y[:, :1]), regimes) > 0.93


@pytest.mark.parametrize(
    "y", [torch.zeros(50, 3), noise(9).view(3, 3), noise(120).view(40, 3) * torch.tensor([1, 0, torch.nan])]
)
@pytest.mark.parametrize("make", [lambda: ssm.SwitchingLDS(3, 2, 3), lambda: ssm.HiddenMarkovModel(3, 3)])
def test_degenerate_data_gives_a_finite_model(make, y):
    model = make()
    model.fit(y, steps=20)
    assert all(x.isfinite().all() for x in (*model.parameters(), *model(y)))


def test_a_forecast_has_the_moments_of_the_draws():
    model, _, _ = tiny(2, 3)
    inputs = torch.randn(4, 1).double()
    draws = model.sample(4, (100_000,), inputs=inputs)
    ahead = model.forecast(torch.full((1, 3), torch.nan).double(), 3, inputs)
    last = draws.observations[:, -1]
    scale = last.std(0)
    assert ((ahead.means[-1] - last.mean(0)) / scale).abs().max() < 0.02
    assert ((ahead.covariances[-1] - last.T.cov()) / scale.outer(scale)).abs().max() < 0.03
    assert_close(ahead.regimes[-1, 1], draws.regimes[:, -1].double().mean(), atol=0.01, rtol=0)


def test_a_forecast_goes_on_from_each_items_last_frame():
    model, y, inputs = tiny(2, 0)
    inputs = torch.cat([inputs, inputs[:2]])
    both = model.forecast(y.expand(2, -1, -1), 2, inputs, lengths=torch.tensor([5, 3]))
    assert_close(tuple(x[1] for x in both), tuple(model.forecast(y[:3], 2, inputs[:5])))


def test_svi_trains_the_layer_and_a_network_before_it():
    y, _ = rotating(0, 200)
    model, encoder = ssm.SwitchingLDS(2, 2, 10, prior=ssm.StickyHDP(), steps=2), torch.nn.Linear(10, 10)
    model(encoder(y.nan_to_num())).means.square().sum().backward()
    assert encoder.weight.grad.abs().min() > 0
    pyro.clear_param_store()
    svi = pyro.infer.SVI(model.model, lambda _: None, pyro.optim.Adam({"lr": 0.05}), pyro.infer.Trace_ELBO())
    losses = [svi.step(y) for _ in range(40)]
    assert losses[-1] < losses[0] / 3


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize(
    "make", [lambda: ssm.SwitchingLDS(2, 2, 10, prior=ssm.StickyHDP()), lambda: ssm.HiddenMarkovModel(2, 10)]
)
def test_learning_and_drawing_on_a_device(make, kind):
    def work(device):
        model, y = make().to(device), rotating(0, 18)[0].to(device)
        results = [model.fit(y, steps=2)[-1], *model.sample(5, (2,), generator=torch.Generator().manual_seed(0))]
        return [x.cpu() for x in (*results, *(model.forecast(y, 2) if hasattr(model, "forecast") else ()))]

    with StandIn(kind):
        found = work(kind)
    assert_close(found, work("cpu"), atol=1e-2, rtol=1e-2)


def test_slips_are_named():
    model = ssm.SwitchingLDS(2, 2, 1, inputs=1)
    for words, work in {
        r"\[\.\.\., None\]": lambda: model(torch.zeros(9)),
        "needs inputs": lambda: model(torch.zeros(9, 1)),
        "infinite": lambda: model.fit(torch.full((9, 1), torch.inf), torch.zeros(9, 1)),
        "three observed": lambda: model.fit(torch.full((9, 1), torch.nan), torch.zeros(9, 1)),
    }.items():
        with pytest.raises(ValueError, match=words):
            work()


def rich(**options):
    model, inputs = disturbed(ssm.SwitchingLDS(2, 2, 3, inputs=1, **options)), torch.randn(5, 1).double()
    return model, model.sample(5, inputs=inputs).observations, inputs


def test_with_emissions_and_switches_of_their_own_the_bound_lies_under_the_likelihood():
    """That is found by importance sampling from the model's own draws."""
    model, y, inputs = rich(regime_emissions=True, recurrent=True, input_switches=True)
    model.log_noise += 3
    _, states, regimes = model.sample(5, (200_000,), inputs=inputs)
    means = model.emission[regimes] @ states[..., None] + model.emission_weights[regimes] @ inputs[..., None]
    normal = torch.distributions.Normal(
        means[..., 0] + model.emission_bias[regimes], (model.log_noise[regimes] / 2).exp()
    )
    exact = normal.log_prob(y).sum((1, 2)).logsumexp(0) - math.log(200_000)
    assert -0.05 < exact - model(y, inputs).elbo < 1.5
    assert abs(exact - model.stream(y, inputs=inputs)[0].log_likelihood) < 0.5


@pytest.mark.parametrize("kind", [ssm.LinearGaussianModel, partial(ssm.SwitchingLDS, 1), partial(ssm.SwitchingLDS, 2)])
def test_a_stream_in_chunks_is_the_whole_and_for_one_regime_exact(kind):
    model, inputs = disturbed(kind(2, 3, inputs=1)), torch.randn(2, 7, 1).double()
    y = model.sample(7, inputs=inputs).observations
    y[0, 2, 1] = torch.nan
    whole, (first, state) = model.stream(y, inputs=inputs)[0], model.stream(y[:, :3], inputs=inputs[:, :3])
    second = model.stream(y[:, 3:], state, inputs[:, 3:])[0]
    assert_close(tuple(torch.cat(pair, 1) for pair in zip(first[:3], second[:3])), whole[:3])
    assert_close(first.log_likelihood + second.log_likelihood, whole.log_likelihood)
    if model.switch_logits is None:
        smoothed = model(y, inputs)
        assert_close(whole.means[:, -1], smoothed.means[:, -1])
        assert_close(whole.log_likelihood, getattr(smoothed, "elbo", smoothed[0]))


def test_switches_that_follow_an_input_or_the_state_are_learned():
    inputs = torch.randn(60, 1).repeat_interleave(10, 0)
    regimes = (inputs[:, 0] > 0).long().roll(1)
    y = torch.tensor([-1.0, 1.0])[regimes, None] + 0.3 * torch.randn(600, 2)
    model = ssm.SwitchingLDS(2, 1, 2, inputs=1, input_switches=True)
    model.fit(y, inputs, steps=15, labels=regimes)
    assert float(model.switch_input_weights.diff(dim=0)) > 3

    state, rising, path = 0.0, True, []
    for _ in range(600):  # a thermostat
        rising = state < 1 if rising else state < -1
        path.append(state := state + (0.2 if rising else -0.1) + 0.01 * float(torch.randn(())))
    model = ssm.SwitchingLDS(2, 1, 1, recurrent=True)
    model.fit(torch.tensor(path)[:, None], steps=30)
    assert model.sample(600).observations.abs().max() < 1.8


def test_regimes_that_differ_in_their_emission_alone_are_found():
    regimes, state = torch.tensor([0, 1, 0, 1]).repeat_interleave(150), torch.arange(600).mul(0.2).sin()
    y = torch.stack([state, state * (1 - 2 * regimes), 0.5 * state], -1) + 0.1 * torch.randn(600, 3)
    model = ssm.SwitchingLDS(2, 2, 3, regime_emissions=True)
    model.fit(y, steps=30)
    assert accuracy(model(y), regimes) > 0.95


def test_a_call_on_a_device_makes_few_calls():
    with StandIn() as stand_in:
        model, y = ssm.SwitchingLDS(3, 4, 6).to("cuda"), torch.randn(2, 100, 6, device="cuda")
        before = stand_in.launches
        model(y)
        assert stand_in.launches - before <= 2500
