"""The switching model beside dynamax's autoregressive HMM, and the cost of its EM."""

import numpy as np
import torch
from harness import row, run, seconds, table
from rotations import accuracy, rotating

from torchbow import ops, ssm
from torchbow.ssm.inference import system_em


def autoregressive_regimes(observations):
    """The best of three starts. It cannot skip a missing value, so those are interpolated."""
    import jax
    from dynamax.hidden_markov_model import LinearAutoregressiveHMM

    frames = np.arange(len(observations))
    y = np.stack([np.interp(frames, frames[c == c], c[c == c]) for c in observations.numpy().T], 1).astype(np.float32)
    model = LinearAutoregressiveHMM(3, y.shape[1], transition_matrix_stickiness=10.0)
    fits = []
    inputs = model.compute_inputs(y)
    for start in range(3):
        first = model.initialize(jax.random.key(start), method="kmeans", emissions=y)
        fits.append(model.fit_em(*first, y, inputs=inputs, num_iters=100, verbose=False))
    best, _ = max(fits, key=lambda fit: np.nan_to_num(fit[1][-1], nan=-np.inf))
    return torch.tensor(np.array(model.smoother(best, y, inputs=inputs).smoothed_probs.argmax(-1)))


def recovery():
    table("regimes right, by the noise's deviation", "mean of 10 seeds", "worst", "autoregressive HMM, mean of 3")
    for noise in (0.1, 0.3, 0.5, 1.0, 2.0):
        ours, theirs = [], []
        for seed in range(10):
            observations, regimes = rotating(seed, noise)
            model = ssm.SwitchingLDS(regimes=3, states=2, channels=10)
            model.fit(observations)
            ours.append(accuracy(model(observations).regimes.argmax(-1), regimes))
            if seed < 3:
                theirs.append(accuracy(autoregressive_regimes(observations), regimes))
        row(noise, *(f"{share:.1%}" for share in (np.mean(ours), min(ours), np.mean(theirs))))


@torch.no_grad()
def speed():
    table("12,000 frames, 8 regimes, 4 states", "a round of EM, ms", "Kalman smoother, ms", "times as long")
    for channels in (4, 10):
        model = ssm.SwitchingLDS(regimes=8, states=4, channels=channels).double()
        y = model.sample(12000).observations
        y[torch.rand_like(y) < 0.1] = torch.nan
        data = model._data(y, None, None)
        state = system_em.e_step(model._system(), data, model(y).regimes[None], torch.ones(8, dtype=torch.bool))
        linear = model.transition[0], model.process_cov[0], model.emission, model.log_noise.exp().diag()
        args = y, *linear, model.initial_mean, model.initial_cov
        em = seconds(lambda state=state, data=data: system_em.em_round(state, data, None), 20)
        smoother = seconds(lambda args=args: ops.kalman_smoother(*args, missing="channel"), 20)
        row(f"{channels} channels", 1000 * em, 1000 * smoother, em / smoother)


if __name__ == "__main__":
    run(recovery, speed)
