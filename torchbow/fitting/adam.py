"""Adam on a cosine schedule, with short memories for short runs.

``torch.optim`` imports the compiler on its first use, which takes longer than a short fit (benchmarks/start.py).
"""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

_MEAN_MEMORY, _SQUARE_MEMORY = 0.75, 0.95


class Adam:
    """Moves tensors in place, each by about its own rate at first, and by nothing after ``steps``."""

    def __init__(self, rates: Iterable[tuple[Tensor, float]], steps: int) -> None:
        pairs = list(rates)
        self.values = [value.requires_grad_() for value, _ in pairs]
        self.rates = [rate for _, rate in pairs]
        self.means = [torch.zeros_like(value) for value in self.values]
        self.squares = [torch.zeros_like(value) for value in self.values]
        self.steps, self.taken = steps, 0

    @torch.no_grad()
    def step(self, gradients: Sequence[Tensor]) -> None:
        """A gradient that is not finite counts as zero."""
        pace = (1 + math.cos(math.pi * self.taken / (self.steps + 1))) / 2
        self.taken += 1
        for value, rate, gradient, mean, square in zip(self.values, self.rates, gradients, self.means, self.squares):
            gradient = gradient.nan_to_num(0, 0, 0)
            mean.lerp_(gradient, 1 - _MEAN_MEMORY)
            square.lerp_(gradient.square(), 1 - _SQUARE_MEMORY)
            deviation = (square / (1 - _SQUARE_MEMORY**self.taken)).sqrt_().add_(1e-12)
            value.addcdiv_(mean, deviation, value=-rate * pace / (1 - _MEAN_MEMORY**self.taken))


def descend(loss: Tensor, *optimisers: Adam) -> None:
    """One step of each optimiser down one loss."""
    values = [value for optimiser in optimisers for value in optimiser.values]
    gradients = iter(torch.autograd.grad(loss, values, materialize_grads=True))
    for optimiser in optimisers:
        optimiser.step([next(gradients) for _ in optimiser.values])
