"""The recursions beside plain torch, Pyro, dynamax, philtorch and dDTW."""

import math

import torch
from harness import in_fresh_process, jax_with_float64, race, row, run, seconds, speed_table, table

from torchbow import ops

RATE, HOP, FRAMES = 44100, 441, 12000


def plain_bank(f0_hz, amplitudes):
    """The usual bank: controls upsampled to samples × harmonics."""
    size = (f0_hz.shape[-1] - 1) * HOP
    f0_hz, amplitudes = (
        torch.nn.functional.interpolate(x, size, mode="linear") for x in (f0_hz[:, None], amplitudes.mT)
    )
    order = torch.arange(1, amplitudes.shape[1] + 1)[:, None]
    phase = (2 * math.pi / RATE * f0_hz).cumsum(-1)
    return (amplitudes * (f0_hz * order < RATE / 2) * torch.sin(phase * order)).sum(1)


def our_bank(f0_hz, amplitudes):
    return ops.oscillator_bank(f0_hz, amplitudes, sample_rate=RATE, hop_samples=HOP).audio


def bank_step(bank):
    def step(frames=401):
        f0_hz, amplitudes = 200 + 100 * torch.rand(8, frames), torch.rand(8, frames, 60)
        bank(f0_hz.requires_grad_(), amplitudes.requires_grad_()).square().sum().backward()

    step(2)
    return step


def oscillator():
    table("oscillator bank, 8 × 4 s, 60 harmonics, with gradients", "ms", "MB")
    results = [(1000 * seconds(bank_step(b), 3), in_fresh_process(bank_step, b)[1]) for b in (our_bank, plain_bank)]
    row("torchbow", *(f"{x:,.0f}" for x in results[0]))
    row("plain torch", *(f"{x:,.0f}" for x in results[1]))
    row("ratio", *(theirs / ours for ours, theirs in zip(*results)))


def kalman():
    import pyro.distributions as dist
    from dynamax import linear_gaussian_ssm as lgssm

    jax = jax_with_float64()
    eye = torch.eye(4).double()
    y = torch.randn(FRAMES, 1).double()
    h = torch.randn(1, 4).double()
    r = eye[:1, :1]
    mean = 0 * eye[0]
    a = (0.8 * eye + 0.05 * torch.randn(FRAMES, 4, 4)).requires_grad_()
    q = (eye * (0.5 + torch.rand(FRAMES, 1, 1))).requires_grad_()

    def ours(backend):
        return torch.autograd.grad(ops.kalman_log_likelihood(y, a, q, h, r, mean, eye, backend=backend), (a, q))

    def pyro():
        start, noise, sensor = (
            dist.MultivariateNormal(0 * c[..., 0].detach(), c, validate_args=False) for c in (eye, q, r)
        )
        return torch.autograd.grad(dist.GaussianHMM(start, a.mT, noise, h.T, sensor).log_prob(y), (a, q))

    def philtorch():
        from philtorch.estimation import kalman_filter

        return torch.autograd.grad(kalman_filter(y[None], a[:-1], h, q[:-1], r, mean, eye).log_likelihood, (a, q))

    def likelihood(a, q, y):
        params = lgssm.ParamsLGSSM(
            lgssm.ParamsLGSSMInitial(mean.numpy(), eye.numpy()),
            lgssm.ParamsLGSSMDynamics(jax.numpy.roll(a, 1, 0), None, None, jax.numpy.roll(q, 1, 0)),
            lgssm.ParamsLGSSMEmissions(h.numpy(), None, None, r.numpy()),
        )
        return lgssm.lgssm_filter(params, y).marginal_loglik

    jitted = jax.jit(jax.value_and_grad(likelihood, (0, 1)))
    arrays = [jax.numpy.array(x.detach()) for x in (a, q, y)]
    assert math.isclose(jitted(*arrays)[0], ops.kalman_log_likelihood(y, a, q, h, r, mean, eye).item(), rel_tol=1e-6)
    name = "Kalman likelihood with gradient, 12,000 × 4"
    numba, peer = seconds(lambda: ours("numba"), 30), seconds(pyro, 10)
    speed_table()
    race(name, numba, "Pyro", peer)
    race(name, numba, "dynamax", seconds(lambda: jax.block_until_ready(jitted(*arrays))))
    in_torch = seconds(lambda: ours("torch"), 10)
    race("the same, torch back end", in_torch, "Pyro", peer)
    try:
        scan = seconds(philtorch, 10)
    except ImportError as error:  # its wheel loads beside one version of torch only
        return print(f"philtorch is left out: {error}")
    race(name, numba, "philtorch", scan)
    race("the same, torch back end", in_torch, "philtorch", scan)


def kalman_sizes():
    """Constant parameters, all with gradients."""
    import pyro.distributions as dist

    def covariance(size):
        root = torch.randn(size, size).double()
        return root @ root.T / size + torch.eye(size)

    def ours(y, a, q, h, r, start):
        return ops.kalman_log_likelihood(y, a, q, h, r, 0 * start[0], a @ start @ a.T + q)

    def pyro(y, a, q, h, r, start):
        first, noise, sensor = (
            dist.MultivariateNormal(0 * c[0].detach(), c, validate_args=False) for c in (start, q, r)
        )
        return dist.GaussianHMM(first, a.T, noise, h.T, sensor, validate_args=False).log_prob(y)

    sizes = (1, 8, 32, 128)
    table("Kalman likelihood with gradient, 1,000 frames: times as fast as Pyro", *(f"{m} channels" for m in sizes))
    for states in (2, 4, 8, 16, 32, 64):
        ratios = []
        for channels in sizes:
            y, h = torch.randn(1000, channels).double(), torch.randn(channels, states).double()
            a = 0.9 * torch.linalg.qr(torch.randn(states, states).double()).Q
            model = [x.requires_grad_() for x in (a, covariance(states), h, covariance(channels))]
            args = y, *model, covariance(states)
            assert math.isclose(ours(*args).item(), pyro(*args).item(), rel_tol=1e-6)
            times = [seconds(lambda f=f, args=args: torch.autograd.grad(f(*args), args[1:5]), 3) for f in (ours, pyro)]
            ratios.append(times[1] / times[0])
        row(f"{states} states", *ratios)


def soft_dtw():
    from ddtw import SDTW

    x, y = torch.randn(8, 512, 12, requires_grad=True), torch.randn(8, 512, 12)
    theirs = SDTW(normalization="none", backend="cpu_numba")

    def ours():
        return ops.soft_dtw(torch.cdist(x, y).square()).distance.mean()

    assert math.isclose(ours().item(), theirs(x, y).item(), rel_tol=1e-4)
    times = [seconds(lambda f=f: torch.autograd.grad(f(), x), 10) for f in (ours, lambda: theirs(x, y))]
    speed_table()
    race("soft DTW with its costs and gradient, 8 × 512 × 512", times[0], "dDTW", times[1])


def hmm():
    import pyro.distributions as dist
    from dynamax.hidden_markov_model import hmm_smoother

    jax = jax_with_float64()
    emission = torch.randn(FRAMES, 20).double()
    transition = torch.randn(20, 20).double().log_softmax(-1)
    jitted = jax.jit(lambda *args: hmm_smoother(*args).smoothed_probs)
    arrays = [jax.numpy.array(x) for x in (transition[0].exp(), transition.exp(), emission)]

    def ours(function, backend):
        return function(emission, transition, transition[0], backend=backend)

    def pyro():
        observed = dist.Exponential(emission.exp(), validate_args=False)  # its log density at zero is the table
        return dist.DiscreteHMM(transition[0], transition, observed).log_prob(torch.zeros(FRAMES))

    assert abs(jitted(*arrays) - ours(ops.hmm_posteriors, None).numpy()).max() < 1e-9
    peer = seconds(lambda: jitted(*arrays).block_until_ready(), 30)
    speed_table()
    race("HMM posteriors, 12,000 × 20", seconds(lambda: ours(ops.hmm_posteriors, None), 30), "dynamax", peer)
    race(
        "HMM likelihood, torch back end", seconds(lambda: ours(ops.hmm_log_likelihood, "torch")), "Pyro", seconds(pyro)
    )


if __name__ == "__main__":
    run(timed=[oscillator, kalman, kalman_sizes, hmm, soft_dtw])
