"""CPU kernels that go back over a run of the filter in :mod:`.kernels`, whose conventions they share."""

import math

import numpy as np
from numpy import ndarray

from torchbow.ops.compiling import kernel
from torchbow.ops.kalman.model import LEAST_PIVOT


@kernel
def smooth(
    transition: ndarray,
    emission: ndarray,
    filtered_means: ndarray,
    filtered_covs: ndarray,
    tape: ndarray,
    size: tuple[int, ...],
    means: ndarray,
    covs: ndarray,
    cross: ndarray,
) -> None:
    """The Bryson-Frazier smoother. ``pull`` and ``stiffness`` are the slope and curvature of the frames to come."""
    n = len(size) or means.shape[1]
    pull, stiffness = np.zeros(n), np.zeros((n, n))
    vector = np.empty(n)
    turned = np.empty((n, n))
    half = np.empty((n, n))
    ap = np.empty((n, n))
    kept = np.empty((n, n))  # (I - stiffness @ predicted covariance) of the frame after, transposed
    for t in range(len(means) - 1, -1, -1):
        if t + 1 < len(means):
            ta = min(t, len(transition) - 1)
            for i in range(n):
                vector[i] = pull[i]
                for j in range(n):
                    turned[i, j] = transition[ta, j, i]
            for i in range(n):
                pull[i] = 0
                for j in range(n):
                    pull[i] += turned[i, j] * vector[j]
                    first = second = 0.0
                    for k in range(n):
                        first += turned[i, k] * stiffness[j, k]
                        second += filtered_covs[t, i, k] * transition[ta, j, k]
                    half[i, j], ap[i, j] = first, second
            for i in range(n):
                for j in range(n):
                    first = second = 0.0
                    for k in range(n):
                        first += half[i, k] * turned[j, k]
                        second += ap[i, k] * kept[j, k]
                    stiffness[i, j], cross[t, i, j] = first, second
                for j in range(i):  # no observation damps an asymmetry, so unstable dynamics would blow it up
                    stiffness[j, i] = stiffness[i, j]
        for i in range(n):
            means[t, i] = filtered_means[t, i]
            for j in range(n):
                means[t, i] += filtered_covs[t, i, j] * pull[j]
                value = 1.0 if i == j else 0.0
                for k in range(n):
                    value -= filtered_covs[t, i, k] * stiffness[j, k]
                kept[i, j] = value
        for i in range(n):
            for j in range(i + 1):
                value = 0.0
                for k in range(n):
                    value += kept[i, k] * filtered_covs[t, j, k]
                covs[t, i, j] = covs[t, j, i] = value
        th = min(t, len(emission) - 1)
        for m in range(tape.shape[1] - 1, -1, -1):
            precision, left = tape[t, m, n], tape[t, m, n + 1]
            curvature = 0.0
            if precision == 0:
                continue
            for i in range(n):
                value = along = 0.0
                for j in range(n):
                    value += stiffness[i, j] * tape[t, m, j]
                    along += kept[i, j] * tape[t, m, j]
                vector[i] = value * precision
                curvature += vector[i] * tape[t, m, i]
                left -= tape[t, m, i] * pull[i]
                for j in range(n):
                    kept[i, j] -= along * precision * emission[th, m, j]
            weight = precision * (1 + curvature)
            for i in range(n):
                h = emission[th, m, i]
                pull[i] += h * left * precision
                for j in range(n):
                    stiffness[i, j] += (weight * h - vector[i]) * emission[th, m, j] - h * vector[j]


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
    n = len(size) or means.shape[1]
    frames, channels = len(means), tape.shape[1]
    rest = np.empty((n, n))
    surprises = np.empty((frames, channels))
    pull = np.zeros(n)
    back = np.empty(n)
    for t in range(frames):
        cov = process_cov[min(t, len(process_cov)) - 1] if t else initial_cov
        for i in range(n):
            states[t, i] = 0
            for j in range(n):
                rest[i, j] = (cov[i, j] + cov[j, i]) / 2
                if t:
                    states[t, i] += transition[min(t, len(transition)) - 1, i, j] * states[t - 1, j]
        for k in range(n):  # a Cholesky factor that skips the directions without variance
            if rest[k, k] > LEAST_PIVOT * cov[k, k]:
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
    for i in range(rows):
        for j in range(columns):
            states[0, i, j] = drive[0, i, j]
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
