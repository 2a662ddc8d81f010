"""The Gibbs sampler beside one in plain NumPy."""

import time

import numpy as np
import torch
from harness import race, run, seconds, speed_table

from torchbow.expression import gibbs_dynamics
from torchbow.expression.dynamics import model as lm

FRAMES, PRIMITIVES, WALK = 2500, 20, 1e-3


def draw_path(table, transition, usage, random):
    likelihoods = np.exp(table - table.max(1, keepdims=True))
    messages = np.ones_like(table)
    for t in range(len(table) - 2, -1, -1):
        messages[t] = transition @ (likelihoods[t + 1] * messages[t + 1])
        messages[t] /= messages[t].sum()
    path = []
    for weights in likelihoods * messages:
        cumulative = np.cumsum(weights * (transition[path[-1]] if path else usage))
        path.append(np.searchsorted(cumulative, random.random() * cumulative[-1]))
    return np.array(path)


def draw_states(y, coefficients, noise, random):
    """Forward filtering and backward sampling."""
    h = np.array([1.0, 0, 0, 1])
    a = np.tile(np.diag([0.0, 0, 0, 1]) + np.diag([1.0, 1, 0], -1), (len(y), 1, 1))
    a[:, 0, :3] = coefficients
    mean, cov, kept = np.array([0, 0, 0, y.mean()]), np.diag([30.0, 30, 30, 400]), []
    for t in range(len(y)):
        ahead = a[t] @ mean
        spread = a[t] @ cov @ a[t].T + np.diag([noise[t], 1e-9, 1e-9, WALK])
        gain = spread @ h / (h @ spread @ h)
        mean, cov = ahead + gain * (y[t] - h @ ahead), spread - np.outer(gain, h @ spread)
        kept.append((mean, cov, ahead, spread))
    states = np.empty((len(y), 4))
    for t in range(len(y) - 1, -1, -1):
        mean, cov = kept[t][:2]
        if t + 1 < len(y):
            back = np.linalg.solve(kept[t + 1][3], a[t + 1] @ cov).T
            mean = mean + back @ (states[t + 1] - kept[t + 1][2])
            cov = cov - back @ a[t + 1] @ cov
        states[t] = random.multivariate_normal(mean, cov, check_valid="ignore", method="eigh")
    return states


def plain_sweep(y, timbre, articulation, path, usage, random):
    moves, eye = np.zeros((PRIMITIVES, PRIMITIVES)), np.eye(PRIMITIVES)
    np.add.at(moves, (path[:-1], path[1:]), 1)
    prior = lm.PRIOR.concentration * usage + lm.PRIOR.stickiness * eye
    tables = np.array([(random.random(int(n)) < c / (c + np.arange(n))).sum() for n, c in zip(moves.flat, prior.flat)])
    tables = tables.reshape(moves.shape)
    sticky = random.binomial(tables.diagonal(), lm.PRIOR.stickiness / prior.diagonal())
    usage = random.dirichlet(lm.PRIOR.diversity / PRIMITIVES + tables.sum(0) - sticky) + 1e-100
    transition = np.array(
        [random.dirichlet(row) for row in lm.PRIOR.concentration * usage + lm.PRIOR.stickiness * eye + moves]
    )
    lags = np.stack([np.roll(articulation, k) for k in (1, 2, 3)], 1)
    drawn = []
    table = []
    for k in range(PRIMITIVES):
        x, f, c = lags[path == k], articulation[path == k], timbre[path == k]
        spread = np.linalg.inv(x.T @ x + lm.RIDGE * np.eye(3))
        centre, count = spread @ x.T @ f, len(f) + lm.TIMBRE_COUNT
        noise = (lm.NOISE_RATE + (f @ f - centre @ x.T @ f) / 2) / random.gamma(lm.NOISE_SHAPE + len(f) / 2)
        drawn.append([*random.multivariate_normal(centre, noise * spread), noise])
        variance = (lm.TIMBRE_RATE + ((c**2).sum(0) - c.sum(0) ** 2 / count) / 2) / random.gamma(
            lm.TIMBRE_SHAPE + len(f) / 2, size=3
        )
        errors = np.c_[
            articulation - lags @ drawn[-1][:3], timbre - random.normal(c.sum(0) / count, (variance / count) ** 0.5)
        ]
        table.append(-(errors**2 / np.r_[noise, variance] + np.log(np.r_[noise, variance])).sum(1) / 2)
    path = draw_path(np.transpose(table), transition + 1e-100, usage, random)
    drawn = np.array(drawn)
    return draw_states(y, drawn[path, :3], drawn[path, 3], random)[:, 0], path, usage


def gibbs():
    random = np.random.default_rng(0)
    articulation = np.convolve(random.normal(size=FRAMES), np.hanning(9), "same")
    timbre = random.normal(size=(FRAMES, 3))
    y = articulation + np.sin(np.arange(FRAMES) / 200)
    start = (random.integers(PRIMITIVES, size=FRAMES), np.full(PRIMITIVES, 0.05))
    plain = seconds(lambda: plain_sweep(y, timbre, articulation, *start, random))
    inputs = torch.tensor(y), torch.tensor(timbre)
    gibbs_dynamics(*inputs, sweeps=2, burn_in=0)
    began = time.perf_counter()
    gibbs_dynamics(*inputs, primitives=PRIMITIVES, walk=WALK)
    speed_table()
    race("1,000 Gibbs sweeps, 25 s of frames", time.perf_counter() - began, "plain NumPy", 1000 * plain)


if __name__ == "__main__":
    run(timed=[gibbs])
