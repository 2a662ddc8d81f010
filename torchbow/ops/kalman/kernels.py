"""CPU kernels of the Kalman filter.

Observation channels arrive decorrelated and are taken in one at a time, so no matrix is inverted and
no covariance needs full rank. Every parameter has a time axis, of length one if it is constant.

The number of states arrives as the length of a tuple. That makes it part of the type, so Numba
compiles, and unrolls, one kernel for each size. The empty tuple stands for any size: it serves
large models, whose inner loops run along a row so that they vectorise, and runs too short to repay a compilation.
"""

import math

import numpy as np
from numpy import ndarray

from torchbow.ops.compiling import kernel, subroutine
from torchbow.ops.kalman.model import EXACT, FLOOR, ROUNDING

MOST_UNROLLED = 8  # states; for more, vector loops are faster
_LOG_TAU = math.log(2 * math.pi)


@kernel
def _are_covariances(covs: ndarray, size: tuple[int, ...]) -> bool:
    """As ``model.is_covariance``, by an LDL factorisation."""
    n = len(size) or covs.shape[1]
    lower, scaled = np.empty((n, n)), np.empty(n)
    for t in range(len(covs)):
        trace = 0.0
        for i in range(n):
            trace += abs(covs[t, i, i])
        for i in range(n):
            pivot = covs[t, i, i] + ROUNDING * abs(covs[t, i, i]) + FLOOR * trace + 1e-300
            for j in range(i):
                value = (covs[t, i, j] + covs[t, j, i]) / 2
                for k in range(j):
                    value -= scaled[k] * lower[j, k]
                scaled[j], lower[i, j] = value, value * lower[j, j]
                pivot -= value * lower[i, j]
            if not 0 < pivot < math.inf:
                return False
            lower[i, i] = 1 / pivot
    return True


@subroutine
def _row_products(left: ndarray, right: ndarray, out: ndarray) -> None:
    """``out = left @ right.T`` for large square matrices, in tiles that load each row once for several sums."""
    n = len(out)
    for i in range(0, n, 2):
        h = min(i + 1, n - 1)
        for j in range(0, n, 4):
            j = min(j, n - 4)
            a = b = c = d = e = f = g = z = 0.0
            for k in range(n):
                upper, lower = left[i, k], left[h, k]
                a, e = a + upper * right[j, k], e + lower * right[j, k]
                b, f = b + upper * right[j + 1, k], f + lower * right[j + 1, k]
                c, g = c + upper * right[j + 2, k], g + lower * right[j + 2, k]
                d, z = d + upper * right[j + 3, k], z + lower * right[j + 3, k]
            out[i, j], out[i, j + 1], out[i, j + 2], out[i, j + 3] = a, b, c, d
            out[h, j], out[h, j + 1], out[h, j + 2], out[h, j + 3] = e, f, g, z


@subroutine
def _product(left: ndarray, s: int, right: ndarray, t: int, out: ndarray, size: tuple[int, ...]) -> None:
    """``out[0] = left[s] @ right[t].T``. For small matrices, a view would cost more than the product."""
    n = len(size) or out.shape[1]
    if n > MOST_UNROLLED:
        _row_products(left[s], right[t], out[0])
        return
    for i in range(n):
        for j in range(n):
            value = 0.0
            for k in range(n):
                value += left[s, i, k] * right[t, j, k]
            out[0, i, j] = value


@kernel
def run_filter(
    y: ndarray,
    transition: ndarray,
    bias: ndarray,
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
    n = len(size) or means.shape[1]
    half, whole = np.empty((1, n, n)), np.empty((1, n, n))
    for i in range(n):
        means[0, i] = initial_mean[i]
        for j in range(n):
            covs[0, i, j] = (initial_cov[i, j] + initial_cov[j, i]) / 2
    possible = _are_covariances(covs[:1], size) and _are_covariances(process_cov[: len(y) - 1], size)
    total = 0.0
    for t in range(len(y)):
        if t > 0:
            ta, tq = min(t, len(transition)) - 1, min(t, len(process_cov)) - 1
            _product(transition, ta, covs, t - 1, half, size)
            _product(half, 0, transition, ta, whole, size)
            for i in range(n):
                mean = bias[min(t, len(bias)) - 1, i]
                for j in range(n):
                    mean += transition[ta, i, j] * means[t - 1, j]
                means[t, i] = mean
                for j in range(i + 1):
                    covs[t, i, j] = covs[t, j, i] = whole[0, i, j] + (process_cov[tq, i, j] + process_cov[tq, j, i]) / 2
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
                if abs(v) > EXACT * (1 + abs(y[t, m])):
                    total = -math.inf
                continue
            precision = 1 / s
            tape[t, m, n], tape[t, m, n + 1] = precision, v
            total -= (_LOG_TAU + math.log(s) + v * v * precision) / 2
            for i in range(n):
                gain = tape[t, m, i] * precision
                means[t, i] += gain * v
                for j in range(n):
                    covs[t, i, j] -= gain * tape[t, m, j]
    for i in range(n):
        possible = possible and math.isfinite(means[-1, i])
    log_likelihood[0] = total if possible else math.nan


@kernel
def filter_adjoint(
    transition: ndarray,
    bias: ndarray,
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
    d_bias: ndarray,
    d_process_cov: ndarray,
    d_emission: ndarray,
    d_noise: ndarray,
    dx: ndarray,
    dp: ndarray,
) -> None:
    """Undo each update and prediction in turn. ``dx`` and ``dp`` end as the initial state's gradients."""
    n, g = len(size) or means.shape[1], d_log_likelihood[0]
    x, du = np.empty(n), np.empty(n)
    p = np.empty((n, n))
    turned = np.empty((1, n, n))
    half = np.empty((1, n, n))
    whole = np.empty((1, n, n))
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
                own = du[i]
                weight = emission[th, m, i]
                dx[i] -= dv * weight
                for j in range(n):
                    value += p[i, j] * du[j]
                    dp[i, j] += (own * emission[th, m, j] + du[j] * weight) / 2
                d_emission[th, m, i] += value
        if t == 0:
            break
        ta, tq = min(t, len(transition)) - 1, min(t, len(process_cov)) - 1
        for i in range(n):
            du[i] = dx[i]
            d_bias[min(t, len(bias)) - 1, i] += dx[i]
            for j in range(n):
                d_process_cov[tq, i, j] += dp[i, j]
                turned[0, i, j], whole[0, i, j] = transition[ta, j, i], dp[i, j]
        _product(whole, 0, turned, 0, half, size)  # dP A
        _product(half, 0, covs, t - 1, whole, size)
        for i in range(n):
            mean = 0.0
            for j in range(n):
                mean += turned[0, i, j] * du[j]
                d_transition[ta, i, j] += 2 * whole[0, i, j] + du[i] * means[t - 1, j]
            dx[i] = mean
            for j in range(i):
                half[0, i, j], half[0, j, i] = half[0, j, i], half[0, i, j]
        _product(half, 0, turned, 0, whole, size)  # Aᵀ dP A
        for i in range(n):
            for j in range(i + 1):
                dp[i, j] = dp[j, i] = whole[0, i, j]
