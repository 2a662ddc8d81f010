"""CPU kernels of dynamic time warping. Row ``i`` of a band starts ``shifts[i]`` columns after the row above."""

import math

from numpy import ndarray

from torchbow.ops._backend import kernel

UNREACHED = 1e30


@kernel
def _cell(total: ndarray, i: int, w: int) -> float:
    return total[i, w] if i >= 0 and 0 <= w < total.shape[1] else UNREACHED


@kernel
def _before(total: ndarray, shifts: ndarray, i: int, w: int) -> tuple[float, float, float]:
    """The cells that lead here: diagonally, from above and from the left."""
    return _cell(total, i - 1, w + shifts[i] - 1), _cell(total, i - 1, w + shifts[i]), _cell(total, i, w - 1)


@kernel
def accumulate(cost: ndarray, shifts: ndarray, gamma: float, total: ndarray) -> None:
    for i in range(cost.shape[0]):
        for w in range(cost.shape[1]):
            a, b, c = _before(total, shifts, i, w)
            least = min(a, b, c)
            if i == 0 and w == 0:
                least = 0.0
            elif gamma > 0:
                shares = math.exp((least - a) / gamma) + math.exp((least - b) / gamma) + math.exp((least - c) / gamma)
                least -= gamma * math.log(shares)
            total[i, w] = min(cost[i, w] + least, UNREACHED)


@kernel
def accumulate_adjoint(
    cost: ndarray, shifts: ndarray, gamma: float, total: ndarray, d_total: ndarray, d_cost: ndarray
) -> None:
    d_cost[:] = d_total
    for i in range(cost.shape[0] - 1, -1, -1):
        for w in range(cost.shape[1] - 1, -1, -1):
            if total[i, w] >= UNREACHED:
                d_cost[i, w] = 0
                continue
            least, above = total[i, w] - cost[i, w], w + shifts[i]
            for row, column in ((i - 1, above - 1), (i - 1, above), (i, w - 1)):
                before = _cell(total, row, column)
                if before < UNREACHED:
                    d_cost[row, column] += d_cost[i, w] * math.exp((least - before) / gamma)


@kernel
def trace_back(total: ndarray, shifts: ndarray, lengths: ndarray, alignment: ndarray) -> None:
    i, w = lengths[0] - 1, lengths[1] - 1
    while _cell(total, i, w) < UNREACHED:
        alignment[i, w] = 1
        a, b, c = _before(total, shifts, i, w)
        if c < min(a, b):
            w -= 1
        else:
            i, w = i - 1, w + shifts[i] - (a <= b)
