"""CPU kernels of the hidden Markov model.

Transitions arrive as ``weights[t, w, j]``: the log weight of the ``w``-th way into state ``j``. That way
comes from state ``w`` if the model is dense, and from ``j - lowest - w`` if it is banded. The time axis
has length one where the transitions do not change.

Sums run on probabilities, which is fast. A state whose sum underflows is done again in logarithms, so
a path that trails by thousands of nats is still there when it turns out to be the only one left.
"""

import math

import numpy as np
from numpy import ndarray

from torchbow.ops.compiling import copy_into, kernel, subroutine
from torchbow.ops.hmm.chain import IMPOSSIBLE

_UNDERFLOW = 1e-250
_LEAST_LOG, _SMALL_PRODUCT = -250.0, 1e-100


@subroutine
def _source(w: int, j: int, banded: bool, lowest: int) -> int:
    return j - lowest - w if banded else w


@subroutine
def _propagate(previous: ndarray, gains: ndarray, banded: bool, lowest: int, total: ndarray) -> None:
    states = len(total)
    total[:] = 0
    if banded:
        for w in range(len(gains)):
            step = lowest + w
            for j in range(max(step, 0), min(states + step, states)):
                total[j] += previous[j - step] * gains[w, j]
    else:
        for w in range(states):
            p = previous[w]
            for j in range(states):
                total[j] += p * gains[w, j]


@subroutine
def _log_sum(previous: ndarray, weights: ndarray, j: int, banded: bool, lowest: int) -> float:
    peak, total = -math.inf, 0.0
    for w in range(len(weights)):
        i = _source(w, j, banded, lowest)
        if 0 <= i < len(previous):
            term = previous[i] + weights[w, j]
            if term > peak:
                total, peak = total * math.exp(peak - term) + 1, term
            elif term > -math.inf:
                total += math.exp(term - peak)
    return peak + math.log(total) if total > 0 else peak


@subroutine
def _normalise(predicted: ndarray, emission: ndarray, logs: ndarray, probabilities: ndarray) -> float:
    """Take in one frame, as logarithms and as probabilities relative to the best state, whose score is returned."""
    peak = -1e300
    for j in range(len(logs)):
        peak = max(peak, predicted[j] + emission[j])
    for j in range(len(logs)):
        logs[j] = predicted[j] + emission[j] - peak
        probabilities[j] = math.exp(logs[j]) if logs[j] > -700 else 0.0
    return peak


@kernel
def messages(
    emission: ndarray, weights: ndarray, gains: ndarray, initial: ndarray, banded: bool, lowest: int, predicted: ndarray
) -> None:
    """``predicted[t, j] = log p(frames before t, state j at t)``, with ``gains = exp(weights)``."""
    frames, states = emission.shape
    logs, probabilities, total = np.empty(states), np.empty(states), np.empty(states)
    copy_into(initial, predicted[0])
    for t in range(frames - 1):
        k = min(t, len(weights) - 1)
        peak = _normalise(predicted[t], emission[t], logs, probabilities)
        _propagate(probabilities, gains[k], banded, lowest, total)
        for j in range(states):
            if _UNDERFLOW < total[j] < math.inf:
                predicted[t + 1, j] = peak + math.log(total[j])
            else:
                predicted[t + 1, j] = peak + _log_sum(logs, weights[k], j, banded, lowest)


@kernel
def messages_adjoint(
    emission: ndarray,
    weights: ndarray,
    gains: ndarray,
    banded: bool,
    lowest: int,
    predicted: ndarray,
    d_predicted: ndarray,
    d_emission: ndarray,
    d_weights: ndarray,
    d_initial: ndarray,
) -> None:
    """Each state hands its gradient back to the ways into it, in proportion to their shares of its sum."""
    frames, states = emission.shape
    logs = np.empty(states)
    probabilities = np.empty(states)
    total = np.empty(states)
    ratio = np.empty(states)
    carried = d_predicted[-1].copy()
    for t in range(frames - 2, -1, -1):
        k = min(t, len(weights) - 1)
        peak = _normalise(predicted[t], emission[t], logs, probabilities)
        _propagate(probabilities, gains[k], banded, lowest, total)
        for j in range(states):
            summed = _UNDERFLOW < total[j] < math.inf
            ratio[j] = carried[j] / total[j] if summed else 0.0
            if not summed and carried[j] != 0 and predicted[t + 1, j] > -math.inf:
                for w in range(weights.shape[1]):
                    i = _source(w, j, banded, lowest)
                    if 0 <= i < states:
                        share = carried[j] * math.exp(logs[i] + weights[k, w, j] + peak - predicted[t + 1, j])
                        d_weights[k, w, j] += share
                        d_emission[t, i] += share
        for w in range(weights.shape[1]):
            for j in range(states):
                i = _source(w, j, banded, lowest)
                if 0 <= i < states and ratio[j] != 0:
                    share = ratio[j] * probabilities[i] * gains[k, w, j]
                    d_weights[k, w, j] += share
                    d_emission[t, i] += share
        for j in range(states):
            carried[j] = d_emission[t, j] + d_predicted[t, j]
    copy_into(carried, d_initial)


@subroutine
def _scaled_product(matrices: ndarray, k: int, vector: ndarray, out: ndarray) -> None:
    """``out = vector @ matrices[k] / vector.sum()``, four rows at a time to save loads and stores."""
    size, total = len(vector), 0.0
    for j in range(size):
        total += vector[j]
        out[j] = 0
    for i in range(0, size - 3, 4):
        a = vector[i] / total
        b = vector[i + 1] / total
        c = vector[i + 2] / total
        d = vector[i + 3] / total
        for j in range(size):
            out[j] += (
                a * matrices[k, i, j]
                + b * matrices[k, i + 1, j]
                + c * matrices[k, i + 2, j]
                + d * matrices[k, i + 3, j]
            )
    for i in range(size - size % 4, size):
        a = vector[i] / total
        for j in range(size):
            out[j] += a * matrices[k, i, j]


@kernel
def connected_posteriors(
    likelihoods: ndarray, gains: ndarray, scales: ndarray, length: ndarray, posteriors: ndarray
) -> None:
    """Forward-backward without logarithms, for dense chains that cannot underflow."""
    states, into = likelihoods.shape[1], np.empty(gains.shape)
    for k in range(len(gains)):
        for i in range(states):
            for j in range(states):
                into[k, j, i] = gains[k, i, j]
    message, taken, scale = np.empty(states), np.empty(states), 0.0
    message[:] = 1
    for t in range(length[0]):
        scale += scales[t, 0]
        for j in range(states):
            posteriors[t, j] = taken[j] = message[j] * likelihoods[t, j]
        _scaled_product(gains, min(t, len(gains) - 1), taken, message)
    message[:] = 1
    for t in range(length[0] - 1, -1, -1):
        total = 0.0
        for j in range(states):
            total += posteriors[t, j] * message[j]
        for j in range(states):
            posteriors[t, j] *= message[j] / total
            taken[j] = message[j] * likelihoods[t, j]
        _scaled_product(into, min(max(t - 1, 0), len(gains) - 1), taken, message)
    if not abs(scale) < -IMPOSSIBLE / 2:
        posteriors[:] = math.nan
    posteriors[length[0] :] = 0


@kernel
def relative(table: ndarray, initial: ndarray, logs: ndarray, peaks: ndarray) -> None:
    """Each frame's log-likelihoods less their greatest, the first with the initial weights. None is subnormal."""
    for t in range(len(table)):
        peak = -math.inf
        for j in range(table.shape[1]):
            logs[t, j] = table[t, j] + (0.0 if t else initial[j])
            peak = max(peak, logs[t, j])
        for j in range(table.shape[1]):
            logs[t, j] = max(logs[t, j] - peak, _LEAST_LOG)
        peaks[t] = peak


@kernel
def expectations(
    likelihoods: ndarray,
    peaks: ndarray,
    gains: ndarray,
    length: ndarray,
    total: ndarray,
    posteriors: ndarray,
    moves: ndarray,
) -> None:
    """Scaled forward-backward with the expected moves. Each message is a dot product, whose sum stays in a register."""
    n, frames = len(gains), length[0]
    into, pairs = gains.T.copy(), np.zeros((n, n))
    message, taken, inverses = np.ones(n), np.empty(n), np.empty(frames)
    logs, product = 0.0, 1.0
    for t in range(frames):
        scale = 0.0
        for j in range(n):
            taken[j] = message[j] * likelihoods[t, j]
            scale += taken[j]
        inverses[t] = inverse = 1 / scale
        logs, product = logs + peaks[t], product * scale
        if product < _SMALL_PRODUCT:
            logs, product = logs + math.log(product), 1.0
        for j in range(n):
            arriving = 0.0
            for i in range(n):
                arriving += taken[i] * into[j, i]
            message[j], posteriors[t, j] = arriving * inverse, taken[j] * inverse
    total[0] = logs + math.log(product)
    message[:] = 1
    for t in range(frames - 1, 0, -1):
        for j in range(n):
            taken[j] = message[j] * likelihoods[t, j] * inverses[t]
            posteriors[t, j] *= message[j]
        for i in range(n):
            share, leaving = posteriors[t - 1, i], 0.0
            for j in range(n):
                pairs[i, j] += share * taken[j]
                leaving += taken[j] * gains[i, j]
            message[i] = leaving
    for i in range(n):
        posteriors[0, i] *= message[i]
        for j in range(n):
            moves[i, j] = pairs[i, j] * gains[i, j]
    posteriors[frames:] = 0


@kernel
def viterbi(
    emission: ndarray, weights: ndarray, initial: ndarray, length: ndarray, banded: bool, lowest: int, path: ndarray
) -> None:
    frames, states = length[0], emission.shape[1]
    ways = np.zeros((frames, states), np.int16)
    score, best = np.empty(states), np.empty(states)
    for j in range(states):
        score[j] = initial[j] + emission[0, j]
    for t in range(1, frames):
        k = min(t - 1, len(weights) - 1)
        best[:] = -math.inf
        for w in range(weights.shape[1]):
            for j in range(states):
                i = _source(w, j, banded, lowest)
                if 0 <= i < states and score[i] + weights[k, w, j] > best[j]:
                    best[j], ways[t, j] = score[i] + weights[k, w, j], w
        for j in range(states):
            score[j] = best[j] + emission[t, j]
    path[frames - 1] = score.argmax()
    for t in range(frames - 1, 0, -1):
        path[t - 1] = min(max(_source(ways[t, path[t]], path[t], banded, lowest), 0), states - 1)


@subroutine
def _draw(logs: ndarray, uniform: float) -> int:
    """The inverse of the distribution function. Overwrites ``logs``."""
    peak, total = -math.inf, 0.0
    for log in logs:
        peak = max(peak, log)
    for w in range(len(logs)):
        total += math.exp(logs[w] - peak)
        logs[w] = total
    return min(int(np.searchsorted(logs, uniform * total, "right")), len(logs) - 1)


@kernel
def sample(
    filtered: ndarray, weights: ndarray, uniform: ndarray, length: ndarray, banded: bool, lowest: int, path: ndarray
) -> None:
    frames, states = length[0], filtered.shape[1]
    logs = np.empty(weights.shape[1])
    path[frames - 1] = _draw(filtered[frames - 1].copy(), uniform[frames - 1])
    for t in range(frames - 2, -1, -1):
        j, k = path[t + 1], min(t, len(weights) - 1)
        for w in range(len(logs)):
            i = _source(w, j, banded, lowest)
            logs[w] = filtered[t, i] + weights[k, w, j] if 0 <= i < states else -math.inf
        path[t] = min(max(_source(_draw(logs, uniform[t]), j, banded, lowest), 0), states - 1)
