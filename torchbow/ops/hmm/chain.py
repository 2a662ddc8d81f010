"""A hidden Markov model's inputs, checked and laid out as both back ends want them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import with_time_axis
from torchbow._internal.devices import is_known_true, to_float64
from torchbow._internal.tensors import length_mask
from torchbow.ops.bridge import flatten_batch

IMPOSSIBLE = -1e30  # stands in for -inf wherever autograd would turn that into NaN
_WIDEST_SPREAD = 200.0  # nats between transition weights, up to which plain probabilities are safe


class Band(NamedTuple):
    """Transitions that reach only nearby states, at a cost linear in the number of states.

    ``log_weights[..., i, w]`` is the log probability of going from state ``i`` to ``i + lowest + w``.
    Its shape is ``(S, W)`` or ``(..., T, S, W)``. Ways that lead out of the chain are ignored.

    Example:
        >>> import torch
        >>> from torchbow import ops
        >>> stay_or_step = ops.Band(torch.zeros(3, 2))
        >>> ops.hmm_viterbi(torch.eye(3)[[0, 0, 1, 2]], stay_or_step, torch.eye(3)[0].log()).tolist()
        [0, 0, 1, 2]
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

    @property
    def varying(self) -> bool:
        return self.weights.shape[1] > 1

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
        """Whether every state is known to reach every other so easily that plain probabilities cannot underflow."""
        if self.banded or not self.weights.numel():
            return False
        return is_known_true(self.weights.amax() - self.weights.amin() < _WIDEST_SPREAD)

    def valid(self) -> Tensor:
        """Which items have neither NaN nor ``+inf`` among the values that they use."""
        used = self.weights[:, :-1] if self.varying else self.weights
        peaks = self.emission.amax((1, 2)), used.amax((1, 2, 3)), self.initial.amax(1)
        return torch.stack(peaks).amax(0) < torch.inf

    def allows(self, path: Tensor) -> Tensor:
        """Whether each item's path ``(B, T)`` is possible."""
        items = torch.arange(len(path), device=path.device)[:, None]
        times = torch.arange(path.shape[1], device=path.device)
        before, after = path[:, :-1], path[:, 1:]
        ways = after - before - self.lowest if self.banded else before
        within = ways.clamp(0, self.weights.shape[2] - 1)
        moves = self.weights[items, times[:-1] * self.varying, within, after].where(within == ways, -torch.inf)
        entered = torch.cat([self.initial.gather(1, path[:, :1]), moves], 1)
        scores = entered + self.emission.gather(2, path[..., None])[..., 0]
        return ((scores > IMPOSSIBLE / 2) | (times >= self.lengths[:, None])).all(1)

    def as_probabilities(self) -> tuple[Tensor, Tensor, Tensor]:
        """Emissions (the first with the initial weights), transitions, and each frame's log scale."""
        logs = self.emission + torch.zeros_like(self.initial[:, None])  # under vmap, as mapped as either
        logs[:, 0] += self.initial
        logs.clamp_min_(IMPOSSIBLE)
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
        weights = self.flip(self.weights, 1) if self.varying else self.weights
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
    ways = weights.shape[-1] if banded else states
    weights = to_float64(with_time_axis("log_transition", weights, (states, ways), log_emission))
    if log_initial.shape[-1:] != (states,):
        raise ValueError(f"log_initial must be (..., {states}), not {tuple(log_initial.shape)}")
    emission = to_float64(log_emission)
    if lengths is None:
        lengths = torch.full((), frames, device=emission.device)
    else:  # the padding may hold anything
        lengths = lengths.to(emission.device)
        emission = emission.where(length_mask(lengths, frames, emission.device)[..., None], 0)
        if weights.shape[-3] > 1:
            weights = weights.where(length_mask(lengths - 1, frames, emission.device)[..., None, None], 0)
    weights = _shear(weights.mT, -lowest, -1) if banded else weights
    batch, (emission, weights, initial, lengths) = flatten_batch(
        (emission, 2), (weights, 3), (to_float64(log_initial), 1), (lengths.long().clamp(1, frames), 0)
    )
    return batch, Chain(emission, weights, initial, lengths, banded, lowest)
