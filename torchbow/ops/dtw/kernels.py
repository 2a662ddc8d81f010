"""CPU kernels of dynamic time warping. Row ``i`` of a band starts ``shifts[i]`` columns after the row above."""

import math

import numpy as np
from numpy import ndarray

from torchbow.ops.compiling import kernel, subroutine

_NEGLIGIBLE = -300.0  # log of a factor that leaves nothing of a weight below _HEAVY
_HEAVY = 1e100


@subroutine
def _cell(table: ndarray, i: int, w: int, outside: float) -> float:
    return table[i, w] if i >= 0 and 0 <= w < table.shape[1] else outside


@subroutine
def _before(table: ndarray, shifts: ndarray, i: int, w: int, outside: float) -> tuple[float, float, float]:
    """The cells that lead here: diagonally, from above and from the left."""
    above = w + shifts[i]
    return _cell(table, i - 1, above - 1, outside), _cell(table, i - 1, above, outside), _cell(table, i, w - 1, outside)


@kernel
def cheapest_path(cost: ndarray, shifts: ndarray, lengths: ndarray, alignment: ndarray) -> None:
    total = np.empty((lengths[0], lengths[1]))
    for i in range(lengths[0]):
        for w in range(lengths[1]):
            total[i, w] = cost[i, w] + (min(_before(total, shifts, i, w, math.inf)) if i or w else 0.0)
    i, w = lengths[0] - 1, lengths[1] - 1
    while _cell(total, i, w, math.inf) < math.inf:
        alignment[i, w] = 1
        diagonal, above, left = _before(total, shifts, i, w, math.inf)
        if left < min(diagonal, above):
            w -= 1
        else:
            i, w = i - 1, w + shifts[i] - (diagonal <= above)


@subroutine
def _discount(exponent: float) -> float:
    return math.exp(exponent) if exponent > _NEGLIGIBLE else 0.0


@kernel
def _soft_min_weights(cost: ndarray, shifts: ndarray, lengths: ndarray, gamma: float, shares: ndarray) -> float:
    """The soft distance, and how each cell's paths divide among its three ways in.

    A cell's total is ``least - log(weight)`` in units of γ. Kept apart like that, a cell costs no
    logarithm, and no exponential waits for the one before. Two rows are kept, with an unreached
    cell at each end.
    """
    width = lengths[1]
    least, weight = np.full((2, width + 2), math.inf), np.zeros((2, width + 2))
    least[1, 0], weight[1, 0] = 0.0, 1.0
    left, left_weight = math.inf, 0.0
    for i in range(lengths[0]):
        now, last = i % 2, 1 - i % 2
        left, left_weight = math.inf, 0.0
        for w in range(width):
            k = min(max(w + shifts[i], -1), width + 1)
            j = min(max(w + shifts[i] + 1, -1), width + 1)
            diagonal, above = least[last, k], least[last, j]
            upper = min(diagonal, above)
            spare = _discount(-abs(diagonal - above))
            a = weight[last, k] * (1.0 if diagonal <= above else spare)
            b = weight[last, j] * (spare if diagonal <= above else 1.0)
            spare = _discount(-abs(upper - left))
            factor = 1.0 if upper <= left else spare
            a, b, c = a * factor, b * factor, left_weight * (spare if upper <= left else 1.0)
            left, left_weight = min(upper, left) + cost[i, w] / gamma, a + b + c
            scale = 1 / left_weight if left < math.inf else 0.0
            shares[i, w, 0], shares[i, w, 1], shares[i, w, 2] = a * scale, b * scale, c * scale
            if left_weight > _HEAVY:
                left, left_weight = left - math.log(left_weight), 1.0
            least[now, w + 1], weight[now, w + 1] = left, left_weight
        least[1, 0], weight[1, 0] = math.inf, 0.0
    return gamma * (left - math.log(left_weight))


@subroutine
def _hand_back(shares: ndarray, shifts: ndarray, mass: ndarray, i: int, w: int, amounts: tuple[float, ...]) -> None:
    above = w + shifts[i]
    for way, (row, column) in enumerate(((i - 1, above - 1), (i - 1, above), (i, w - 1))):
        if row >= 0 and 0 <= column < shares.shape[1]:
            mass[row, column] += amounts[way] * shares[i, w, way]


@kernel
def soft_paths(
    cost: ndarray, shifts: ndarray, lengths: ndarray, gamma: float, distance: ndarray, alignment: ndarray
) -> None:
    """The last cell has probability one, and each cell hands its own back along its ways in."""
    width = lengths[1]
    shares = np.empty((lengths[0], width, 3), cost.dtype)
    distance[0] = _soft_min_weights(cost, shifts, lengths, gamma, shares)
    mass, upper = np.zeros(width + 2), np.zeros(width + 2)
    mass[width] = distance[0] < math.inf
    for i in range(lengths[0] - 1, -1, -1):
        upper[:], from_right = 0.0, 0.0
        for w in range(width - 1, -1, -1):
            here = mass[w + 1] + from_right
            here = here if here > 1e-30 else 0.0  # arithmetic on denormal numbers is slow
            alignment[i, w], from_right = here, here * shares[i, w, 2]
            if here and 0 <= w + shifts[i] <= width:
                upper[w + shifts[i]] += here * shares[i, w, 0]
                upper[w + shifts[i] + 1] += here * shares[i, w, 1]
        mass, upper = upper, mass


@kernel
def alignment_adjoint(
    cost: ndarray,
    shifts: ndarray,
    lengths: ndarray,
    gamma: float,
    alignment: ndarray,
    d_alignment: ndarray,
    d_cost: ndarray,
) -> None:
    """The alignment is the distance's gradient, so its Jacobian is symmetric: move the cost along ``d_alignment``."""
    shares = np.empty((lengths[0], lengths[1], 3))
    _soft_min_weights(cost, shifts, lengths, gamma, shares)
    moved, change = np.empty(shares.shape[:2]), np.zeros(shares.shape[:2])
    for i in range(lengths[0]):
        for w in range(lengths[1]):
            a, b, c = _before(moved, shifts, i, w, 0.0)
            moved[i, w] = d_alignment[i, w] + shares[i, w, 0] * a + shares[i, w, 1] * b + shares[i, w, 2] * c
    for i in range(lengths[0] - 1, -1, -1):
        for w in range(lengths[1] - 1, -1, -1):
            d_cost[i, w] = change[i, w]
            mean, slope = moved[i, w] - d_alignment[i, w], alignment[i, w] / gamma
            a, b, c = _before(moved, shifts, i, w, 0.0)
            amounts = (
                change[i, w] + slope * (mean - a),
                change[i, w] + slope * (mean - b),
                change[i, w] + slope * (mean - c),
            )
            _hand_back(shares, shifts, change, i, w, amounts)
