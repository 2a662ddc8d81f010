"""The state-space models on real series beside dynamax, hmmlearn and statsmodels, and the speed of their EM."""

import time

import numpy as np
import pandas as pd
import torch
from harness import data, jax_with_float64, row, run, seconds, table
from rotations import accuracy, rotating
from scipy.optimize import linear_sum_assignment

from torchbow import ssm

STARTS, ROUNDS = 5, 20  # of a peer, of which the likeliest is kept; and of the race
LAP_FRAMES = 120_000  # over all laps. The racers take turns, so that a busy spell of the machine meets them all.


def agreement(found, true):
    """The share of frames that are right when each regime stands for one label."""
    counts = pd.crosstab(np.asarray(found)[-len(true) :], true).to_numpy()
    return counts[linear_sum_assignment(-counts)].sum() / len(true)


def ours(model):
    def regimes(sequences):
        model.fit(sequences)
        return np.concatenate([model(y).regimes.argmax(-1) for y in sequences])

    return regimes


def fitted_hmmlearn(sequences, regimes):
    from hmmlearn.hmm import GaussianHMM

    joined = np.concatenate(sequences), [len(y) for y in sequences]
    fits = [GaussianHMM(regimes, "full", n_iter=100, random_state=start).fit(*joined) for start in range(STARTS)]
    return max(fits, key=lambda fit: fit.score(*joined))


def hmmlearn(regimes):
    def found(sequences):
        fit = fitted_hmmlearn(sequences, regimes)
        return np.concatenate([fit.predict_proba(y).argmax(-1) for y in sequences])

    return found


def dynamax(regimes, order=1):
    """It takes sequences of one length only, so they are joined. It is as sticky as ours."""

    def found(sequences):
        from dynamax.hidden_markov_model import LinearAutoregressiveHMM

        jax, y = jax_with_float64(), np.concatenate(sequences)
        model = LinearAutoregressiveHMM(regimes, y.shape[1], order, transition_matrix_stickiness=10.0)
        inputs = model.compute_inputs(y)
        starts = (model.initialize(jax.random.key(start), method="kmeans", emissions=y) for start in range(STARTS))
        fits = [model.fit_em(*first, y, inputs=inputs, num_iters=100, verbose=False) for first in starts]
        best, _ = max(fits, key=lambda fit: np.nan_to_num(fit[1][-1], nan=-np.inf))
        return np.array(model.smoother(best, y, inputs=inputs).smoothed_probs.argmax(-1))

    return found


def hamilton(sequences):
    from statsmodels.tsa.api import MarkovAutoregression

    fit = MarkovAutoregression(sequences[0][:, 0], k_regimes=2, order=4, switching_ar=False).fit()
    return fit.smoothed_marginal_probabilities.argmax(-1)


def compare(title, sequences, labels, methods):
    table(title, "frames with their label", "seconds")
    for name, method in methods.items():
        start = time.perf_counter()
        row(name, f"{agreement(method(sequences), labels):.1%}", time.perf_counter() - start)


def labelled():
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rec, rgnp

    frames = pd.read_csv(data("series/mocap6.csv")[0])
    sequences = [part.iloc[:, 2:].to_numpy() for _, part in frames.groupby(frames.columns[0])]
    exercises = {
        "HiddenMarkovModel, full": ours(ssm.HiddenMarkovModel(12, 12, emission="full")),
        "AutoregressiveHMM": ours(ssm.AutoregressiveHMM(12, 12)),
        "SwitchingLDS, of up to 20": ours(ssm.SwitchingLDS(20, 12, 12, prior=ssm.StickyHDP())),
        "hmmlearn": hmmlearn(12),
        "dynamax, autoregressive": dynamax(12),
    }
    compare("12 exercises in motion capture", sequences, frames.iloc[:, 1].to_numpy(), exercises)
    recessions = {
        "HiddenMarkovModel": ours(ssm.HiddenMarkovModel(2, 1)),
        "AutoregressiveHMM, order 4": ours(ssm.AutoregressiveHMM(2, 1, 4)),
        "SwitchingLDS": ours(ssm.SwitchingLDS(2, 1, 1)),
        "SwitchingLDS, two states": ours(ssm.SwitchingLDS(2, 2, 1)),
        "hmmlearn": hmmlearn(2),
        "dynamax, order 4": dynamax(2, 4),
        "statsmodels, Hamilton's model": hamilton,
    }
    compare("recessions in Hamilton's GNP", [np.array(rgnp)[:, None]], np.array(rec)[4 - len(rgnp) :], recessions)


def likelihoods():
    from statsmodels import datasets

    economy = datasets.macrodata.load().data
    series = {
        "the Nile's flow": (datasets.nile.load().data[["volume"]], 2),
        "sunspots": (datasets.sunspots.load().data[["SUNACTIVITY"]], 3),
        "inflation, interest and unemployment": (economy[["infl", "tbilrate", "unemp"]], 4),
    }
    table("log-likelihood of a Gaussian HMM", "torchbow", "hmmlearn")
    for name, (frame, regimes) in series.items():
        y = frame.to_numpy(float)
        found = ssm.HiddenMarkovModel(regimes, y.shape[1], emission="full").fit(y)[-1]
        row(f"{name}, {regimes} regimes", f"{found:.1f}", f"{fitted_hmmlearn([y], regimes).score(y):.1f}")


def noise():
    """A state of two dimensions rotates at one of three speeds, and a tenth of the values are missing."""
    table("regimes right, by the noise's deviation", "mean of 10 seeds", "worst")
    for deviation in (0.1, 0.5, 2.0):
        shares = []
        for seed in range(10):
            observations, regimes = rotating(seed, deviation)
            model = ssm.SwitchingLDS(regimes=3, states=2, channels=10)
            model.fit(observations)
            shares.append(accuracy(model(observations).regimes.argmax(-1), regimes))
        row(deviation, f"{np.mean(shares):.1%}", f"{min(shares):.1%}")


def dynamax_rounds(peer, start, y, inputs=None):
    """Compiled beforehand, which ``fit_em`` would do again at every call."""
    jax = jax_with_float64()
    first, properties = peer.initialize(**{name: jax.numpy.array(value) for name, value in start.items()})

    @jax.jit
    def rounds(first):
        return peer.fit_em(first, properties, y, inputs=inputs, num_iters=ROUNDS + 1, verbose=False)[1][-1]

    return lambda: float(rounds(first))


def speed():
    for frames in (12_000, 100_000):
        race(frames)


@torch.no_grad()
def race(frames):
    """All begin at the same parameters, and make the same rounds."""
    from dynamax.hidden_markov_model import GaussianHMM, LinearAutoregressiveHMM
    from hmmlearn import hmm

    from torchbow.ssm.inference import em

    em.SETTLED = 0
    torch.manual_seed(0)
    jax_with_float64()
    table(f"20 rounds of EM, {frames:,} frames, 8 regimes, 4 channels", "ms", "log-likelihood", "times as long")
    for model in (ssm.HiddenMarkovModel(8, 4, emission="full").double(), ssm.AutoregressiveHMM(8, 4).double()):
        y = model.sample(frames).observations.numpy()
        centres = model.bias if isinstance(model, ssm.AutoregressiveHMM) else model.means
        centres += 0.5 * torch.randn_like(centres)
        saved = {name: value.clone() for name, value in model.state_dict().items()}
        centres, covs = centres.numpy().copy(), np.tile(np.eye(4), (8, 1, 1))
        start = {"initial_probs": np.full(8, 1 / 8), "transition_matrix": model.switch_logits.softmax(1).numpy()}
        start["emission_covariances"] = covs

        def our_rounds(model=model, saved=saved, y=y):
            model.load_state_dict(saved)
            return float(model.fit(y, steps=ROUNDS, warm_start=True)[-1])

        def hmmlearn_rounds(start=start, centres=centres, covs=covs, y=y):
            peer = hmm.GaussianHMM(8, "full", n_iter=ROUNDS, tol=-np.inf, init_params="", implementation="scaling")
            peer.startprob_, peer.transmat_ = start["initial_probs"], start["transition_matrix"]
            peer.means_, peer.covars_ = centres, covs
            return peer.fit(y).score(y)

        racers = {type(model).__name__: our_rounds}
        if isinstance(model, ssm.AutoregressiveHMM):
            peer = LinearAutoregressiveHMM(8, 4)
            start |= {"emission_biases": centres, "emission_weights": model.coefficients[:, 0].numpy().copy()}
            racers["dynamax"] = dynamax_rounds(peer, start, y[1:], y[:-1])
        else:
            racers["dynamax"] = dynamax_rounds(GaussianHMM(8, 4), start | {"emission_means": centres}, y)
            racers["hmmlearn"] = hmmlearn_rounds
        laps = [{name: seconds(racer, 1) for name, racer in racers.items()} for _ in range(LAP_FRAMES // frames)]
        times = {name: min(lap[name] for lap in laps) for name in racers}
        for name, racer in racers.items():
            row(name, f"{1000 * times[name]:.0f}", f"{racer():.0f}", times[name] / times[type(model).__name__])


def compiling():
    model, y = ssm.SwitchingLDS(3, 2, 4), torch.randn(100, 4)
    torch.compiler.config.force_disable_caches = True
    start = time.perf_counter()
    elbo = torch.compile(model, fullgraph=True)(y).elbo
    table("inductor, on a SwitchingLDS and 100 frames", "seconds")
    row("the call", time.perf_counter() - start)
    elbo.backward()
    row("with its gradient", time.perf_counter() - start)


if __name__ == "__main__":
    run(labelled, likelihoods, noise, timed=[speed, compiling])
