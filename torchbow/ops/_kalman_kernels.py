"""CPU kernels of the Kalman filter.

Observation channels arrive decorrelated and are taken in one at a time, so no matrix is inverted and
no covariance needs full rank. Every parameter has a time axis, of length one if it is constant.

The number of states arrives as the length of a tuple. That makes it part of the type, so Numba
compiles, and unrolls, one kernel for each size.
"""

import math

import numpy as np
from numpy import ndarray

from torchbow.ops._backend import kernel

_LOG_TAU = math.log(2 * math.pi)


@kernel
def run_filter(
    y: ndarray,
    transition: ndarray,
    process_cov: ndarray,
    emission: ndarray,
    noise: ndarray,
    initial_mean: ndarray,
    initial_cov: ndarray,
    size: tuple[int, ...],
    log_likelihood: ndarray,
    means: ndarray,
    covs: ndarray,
    tape: ndarray,
) -> None:
    """``tape[t, m]`` keeps ``u = P h``, ``1 / s`` and the innovation ``v`` of each update, for the adjoint."""
    n = len(size)
    ap = np.empty((n, n))
    means[0] = initial_mean
    covs[0] = (initial_cov + initial_cov.T) / 2
    total = 0.0
    for t in range(len(y)):
        if t > 0:
            ta, tq = min(t, len(transition)) - 1, min(t, len(process_cov)) - 1
            for i in range(n):
                mean = 0.0
                for j in range(n):
                    mean += transition[ta, i, j] * means[t - 1, j]
                    value = 0.0
                    for k in range(n):
                        value += transition[ta, i, k] * covs[t - 1, k, j]
                    ap[i, j] = value
                means[t, i] = mean
            for i in range(n):
                for j in range(i + 1):
                    value = (process_cov[tq, i, j] + process_cov[tq, j, i]) / 2
                    for k in range(n):
                        value += ap[i, k] * transition[ta, j, k]
                    covs[t, i, j] = covs[t, j, i] = value
        th, tr = min(t, len(emission) - 1), min(t, len(noise) - 1)
        for m in range(y.shape[1]):
            s, v = noise[tr, m], y[t, m]
            for i in range(n):
                value = 0.0
                for j in range(n):
                    value += covs[t, i, j] * emission[th, m, j]
                tape[t, m, i] = value
                s += emission[th, m, i] * value
                v -= emission[th, m, i] * means[t, i]
            if math.isnan(y[t, m]) or s <= 0:
                tape[t, m, n] = 0
                continue
            precision = 1 / s
            tape[t, m, n], tape[t, m, n + 1] = precision, v
            total -= (_LOG_TAU + math.log(s) + v * v * precision) / 2
            for i in range(n):
                gain = tape[t, m, i] * precision
                means[t, i] += gain * v
                for j in range(n):
                    covs[t, i, j] -= gain * tape[t, m, j]
    log_likelihood[0] = total


@kernel
def filter_adjoint(
    transition: ndarray,
    process_cov: ndarray,
    emission: ndarray,
    noise: ndarray,
    means: ndarray,
    covs: ndarray,
    tape: ndarray,
    d_log_likelihood: ndarray,
    d_means: ndarray,
    d_covs: ndarray,
    size: tuple[int, ...],
    d_y: ndarray,
    d_transition: ndarray,
    d_process_cov: ndarray,
    d_emission: ndarray,
    d_noise: ndarray,
    dx: ndarray,
    dp: ndarray,
) -> None:
    """Undo each update and prediction in turn. ``dx`` and ``dp`` end as the initial state's gradients."""
    n, g = len(size), d_log_likelihood[0]
    x, du, p, dpa = np.empty(n), np.empty(n), np.empty((n, n)), np.empty((n, n))
    for t in range(len(means) - 1, -1, -1):
        for i in range(n):
            x[i] = means[t, i]
            if len(d_means):
                dx[i] += d_means[t, i]
            for j in range(n):
                p[i, j] = covs[t, i, j]
                if len(d_covs):
                    dp[i, j] += (d_covs[t, i, j] + d_covs[t, j, i]) / 2
        th, tr = min(t, len(emission) - 1), min(t, len(noise) - 1)
        for m in range(tape.shape[1] - 1, -1, -1):
            precision, v = tape[t, m, n], tape[t, m, n + 1]
            if precision == 0:
                continue
            along = spread = 0.0
            for i in range(n):
                gain, value = tape[t, m, i] * precision, 0.0
                x[i] -= gain * v
                for j in range(n):
                    p[i, j] += gain * tape[t, m, j]
                    value += dp[i, j] * tape[t, m, j]
                du[i] = (dx[i] * v - 2 * value) * precision
                along += dx[i] * tape[t, m, i]
                spread += value * tape[t, m, i]
            dv = (along - g * v) * precision
            ds = (spread - along * v + g * v * v / 2) * precision * precision - g * precision / 2
            d_y[t, m] = dv
            d_noise[tr, m] += ds
            for i in range(n):
                du[i] += ds * emission[th, m, i]
            for i in range(n):
                value = ds * tape[t, m, i] - dv * x[i]
                dx[i] -= dv * emission[th, m, i]
                for j in range(n):
                    value += p[i, j] * du[j]
                    dp[i, j] += (du[i] * emission[th, m, j] + du[j] * emission[th, m, i]) / 2
                d_emission[th, m, i] += value
        if t == 0:
            break
        ta, tq = min(t, len(transition)) - 1, min(t, len(process_cov)) - 1
        for i in range(n):
            du[i] = dx[i]
            for j in range(n):
                d_process_cov[tq, i, j] += dp[i, j]
                value = 0.0
                for k in range(n):
                    value += dp[i, k] * transition[ta, k, j]
                dpa[i, j] = value
        for i in range(n):
            mean = 0.0
            for j in range(n):
                mean += transition[ta, j, i] * du[j]
                value = 0.0
                for k in range(n):
                    value += dpa[i, k] * covs[t - 1, k, j]
                d_transition[ta, i, j] += 2 * value + du[i] * means[t - 1, j]
            dx[i] = mean
            for j in range(i + 1):
                value = 0.0
                for k in range(n):
                    value += transition[ta, k, i] * dpa[k, j]
                dp[i, j] = dp[j, i] = value


@kernel
def simulate(
    transition: ndarray,
    process_cov: ndarray,
    emission: ndarray,
    noise: ndarray,
    initial_cov: ndarray,
    means: ndarray,
    covs: ndarray,
    tape: ndarray,
    shocks: ndarray,
    sensor: ndarray,
    size: tuple[int, ...],
    states: ndarray,
) -> None:
    """The simulation smoother in one pass each way, from a filter run and standard normal draws."""
    n, frames, channels = len(size), len(means), tape.shape[1]
    rest, surprises, pull, back = np.empty((n, n)), np.empty((frames, channels)), np.zeros(n), np.empty(n)
    for t in range(frames):
        cov = process_cov[min(t, len(process_cov)) - 1] if t else initial_cov
        for i in range(n):
            states[t, i] = 0
            for j in range(n):
                rest[i, j] = (cov[i, j] + cov[j, i]) / 2
                if t:
                    states[t, i] += transition[min(t, len(transition)) - 1, i, j] * states[t - 1, j]
        for k in range(n):  # a Cholesky factor that skips the directions without variance
            if rest[k, k] > 1e-13 * cov[k, k]:
                shock = shocks[t, k] / math.sqrt(rest[k, k])
                for i in range(k, n):
                    states[t, i] += rest[i, k] * shock
                    for j in range(k + 1, i + 1):
                        rest[i, j] -= rest[i, k] * rest[j, k] / rest[k, k]
        for m in range(channels):
            if tape[t, m, n]:
                simulated = math.sqrt(noise[min(t, len(noise) - 1), m]) * sensor[t, m]
                for i in range(n):
                    simulated += emission[min(t, len(emission) - 1), m, i] * states[t, i]
                surprises[t, m] = tape[t, m, n + 1] - simulated
                for i in range(n):
                    states[t, i] -= tape[t, m, i] * tape[t, m, n] * simulated
    for t in range(frames - 1, -1, -1):
        for i in range(n):
            back[i] = 0
            for j in range(n):
                back[i] += transition[min(t, len(transition) - 1), j, i] * pull[j] if t + 1 < frames else 0.0
        for i in range(n):
            pull[i] = back[i]
            states[t, i] += means[t, i]
            for j in range(n):
                states[t, i] += covs[t, i, j] * back[j]
        for m in range(channels - 1, -1, -1):
            if tape[t, m, n]:
                left = surprises[t, m]
                for i in range(n):
                    left -= tape[t, m, i] * pull[i]
                for i in range(n):
                    pull[i] += emission[min(t, len(emission) - 1), m, i] * left * tape[t, m, n]


@kernel
def recur(left: ndarray, right: ndarray, drive: ndarray, states: ndarray) -> None:
    """``states[t] = left[t - 1] @ states[t - 1] @ right[t - 1].T + drive[t]``."""
    rows, columns = drive.shape[1:]
    half = np.empty((rows, columns))
    states[0] = drive[0]
    for t in range(1, len(drive)):
        for i in range(rows):
            for j in range(columns):
                value = 0.0
                for k in range(rows):
                    value += left[t - 1, i, k] * states[t - 1, k, j]
                half[i, j] = value
            for j in range(columns):
                value = drive[t, i, j]
                for k in range(columns):
                    value += half[i, k] * right[t - 1, j, k]
                states[t, i, j] = value
