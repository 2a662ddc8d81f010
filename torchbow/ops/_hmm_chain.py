"""A hidden Markov model's inputs, checked and laid out as both back ends want them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.ops._backend import flatten_batch

IMPOSSIBLE = -1e30  # stands in for -inf wherever autograd would turn that into NaN


class Band(NamedTuple):
    """Transitions that reach only nearby states, at a cost linear in the number of states.

    ``log_weights[..., i, w]`` is the log probability of going from state ``i`` to ``i + lowest + w``.
    Its shape is ``(S, W)`` or ``(..., T, S, W)``. Ways that lead out of the chain are ignored.
    """

    log_weights: Tensor
    lowest: int = 0


class Chain(NamedTuple):
    """Float64 inputs with one batch axis. ``weights[b, t, w, j]`` is the ``w``-th way into state ``j``."""

    emission: Tensor
    weights: Tensor
    initial: Tensor
    lengths: Tensor
    banded: bool
    lowest: int

    def sources(self) -> Tensor:
        """The state that each way comes from, ``(W, S)``; in a band it may lie outside the chain."""
        ways, states = (torch.arange(n, device=self.weights.device) for n in self.weights.shape[-2:])
        return states - self.lowest - ways[:, None] if self.banded else ways[:, None].expand(-1, len(states))

    def at_sources(self, values: Tensor) -> Tensor:
        """Spread ``(..., S)`` over the ways, ``(..., W, S)``."""
        if not self.banded:
            return values[..., None]
        sources = self.sources()
        inside = sources.clamp(0, values.shape[-1] - 1)
        return torch.where(inside == sources, values[..., inside], IMPOSSIBLE)

    def connected(self) -> bool:
        """Whether every state reaches every other so easily that plain probabilities cannot underflow.

        This is the one value that is read on the host, once a call.
        """
        if self.banded or self.weights.is_meta or torch.compiler.is_compiling() or not self.weights.numel():
            return False
        return bool(self.weights.amax() - self.weights.amin() < 200)

    def as_probabilities(self) -> tuple[Tensor, Tensor, Tensor]:
        """Emissions (the first with the initial weights), transitions, and each frame's log scale."""
        logs = self.emission.clamp(min=IMPOSSIBLE)
        logs[:, 0] += self.initial
        peaks, top = logs.detach().amax(-1, keepdim=True), self.weights.detach().amax()
        return logs.sub_(peaks).exp_(), (self.weights - top).exp(), peaks + top

    def last(self, values: Tensor) -> Tensor:
        """Each item's last frame of ``(B, T, S)``."""
        return values[torch.arange(len(values), device=values.device), self.lengths - 1]

    def flip(self, values: Tensor, spare: int = 0) -> Tensor:
        """Reverse each item's own frames, less ``spare`` at the end."""
        times = torch.arange(values.shape[1], device=values.device)
        index = (self.lengths[:, None] - 1 - spare - times).clamp(min=0)
        return values[torch.arange(len(values), device=values.device)[:, None], index]

    def backwards(self) -> "Chain":
        """The chain whose forward messages are this one's backward messages."""
        weights = self.flip(self.weights, 1) if self.weights.shape[1] > 1 else self.weights
        lowest = -(self.lowest + weights.shape[-2] - 1)
        weights = _shear(weights.flip(-2), -lowest, -1) if self.banded else weights.mT
        return Chain(
            self.flip(self.emission), weights, torch.zeros_like(self.initial), self.lengths, self.banded, lowest
        )


def _shear(weights: Tensor, first: int, step: int) -> Tensor:
    """``out[..., w, j] = weights[..., w, j + first + step * w]``."""
    ways, states = (torch.arange(n, device=weights.device) for n in weights.shape[-2:])
    index = states + first + step * ways[:, None]
    inside = index.clamp(0, len(states) - 1)
    return torch.where(inside == index, weights[..., ways[:, None], inside], -torch.inf)


def make_chain(
    log_emission: Tensor, log_transition: Tensor | Band, log_initial: Tensor, lengths: Tensor | None
) -> tuple[torch.Size, Chain]:
    """Check the public arguments, and return their batch shape with the chain."""
    banded = isinstance(log_transition, Band)
    weights, lowest = log_transition if isinstance(log_transition, Band) else (log_transition, 0)
    if log_emission.ndim < 2 or 0 in log_emission.shape[-2:]:
        raise ValueError(f"log_emission must be (..., frames, states), not {tuple(log_emission.shape)}")
    frames, states = log_emission.shape[-2:]
    weights = weights[None] if weights.ndim == 2 else weights
    if (
        weights.ndim < 3
        or weights.shape[-3:-1] not in ((1, states), (frames, states))
        or (not banded and weights.shape[-1] != states)
    ):
        row = f"{states}, {'W' if banded else states}"
        raise ValueError(f"log_transition must be ({row}) or (..., {frames} or 1, {row}), not {tuple(weights.shape)}")
    if log_initial.shape[-1:] != (states,):
        raise ValueError(f"log_initial must be (..., {states}), not {tuple(log_initial.shape)}")
    weights = _shear(weights.mT, -lowest, -1) if banded else weights
    if lengths is None:
        lengths = torch.full((), frames, device=log_emission.device)
    batch, (emission, weights, initial, lengths) = flatten_batch(
        (log_emission.double(), 2),
        (weights.double(), 3),
        (log_initial.double(), 1),
        (lengths.long().clamp(1, frames), 0),
    )
    return batch, Chain(emission, weights, initial, lengths, banded, lowest)
