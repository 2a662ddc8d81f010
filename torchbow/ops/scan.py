"""A log-depth scan over time, for the torch back ends."""

from collections.abc import Callable

import torch
from torch import Tensor

Parts = tuple[Tensor, ...]


def scan(
    first: Parts, steps: Parts, compose: Callable[[Parts, Parts], Parts], apply: Callable[[Parts, Parts], Parts]
) -> Parts:
    """Every state of the recursion ``state[t + 1] = apply(state[t], steps[t])``, with time on axis 1.

    Neighbouring steps are composed in pairs, the half-length recursion gives the even states, and one
    more application gives the odd ones: linear work in logarithmic depth.

    Args:
        first: The state at time 0, with a time axis of length one.
        steps: The steps, ``T - 1`` of them.
        compose: Joins an earlier and a later step into one.
        apply: Takes a state through a step.
    """
    count = steps[0].shape[1]
    if count == 0:
        return first
    earlier = _take(steps, slice(0, count - 1, 2))
    later = _take(steps, slice(1, None, 2))
    even = scan(first, compose(earlier, later), compose, apply) if count > 1 else first
    odd = apply(_take(even, slice((count + 1) // 2)), _take(steps, slice(0, None, 2)))
    return tuple(interleave(a, b) for a, b in zip(even, odd))


def _take(parts: Parts, times: slice) -> Parts:
    return tuple(part[:, times] for part in parts)


def interleave(even: Tensor, odd: Tensor) -> Tensor:
    pairs = odd.shape[1]
    return torch.cat([torch.stack([even[:, :pairs], odd], 2).flatten(1, 2), even[:, pairs:]], 1)
