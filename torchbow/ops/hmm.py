"""Inference in hidden Markov models, as pure functions of a table of log-likelihoods.

All four functions take the same arguments:

- ``log_emission``: log-likelihood of each frame in each state, ``(..., T, S)``.
- ``log_transition``: ``(S, S)`` from row to column; ``(..., T, S, S)``, where row ``t`` takes the state from
  frame ``t`` to ``t + 1`` and a time axis of length one repeats; or a :class:`Band`. ``-inf`` forbids a way.
- ``log_initial``: ``(..., S)``.
- ``lengths``: frames in use of a padded batch, ``(...,)``.
- ``backend``: ``"torch"`` forces the back end that other devices use.

Weights need not be normalised. The arithmetic is float64 whatever the input.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchbow._tensors import full_precision, length_mask
from torchbow.ops import _hmm_kernels as kernels
from torchbow.ops import _hmm_torch
from torchbow.ops._backend import Backend, cpu_op, needs_gradient, uses_numba
from torchbow.ops._hmm_chain import IMPOSSIBLE, Band, Chain, make_chain


@full_precision
def hmm_log_likelihood(
    log_emission: Tensor,
    log_transition: Tensor | Band,
    log_initial: Tensor,
    *,
    lengths: Tensor | None = None,
    backend: Backend = None,
) -> Tensor:
    """Log of the summed weight of all paths, ``(...,)``; ``-inf``, with zero gradient, if none is possible."""
    batch, chain = make_chain(log_emission, log_transition, log_initial, lengths)
    total = chain.last(_messages(chain, backend) + chain.emission).clamp(min=IMPOSSIBLE).logsumexp(-1)
    return torch.where(total <= IMPOSSIBLE / 2, -torch.inf, total).reshape(batch).to(log_emission.dtype)


@full_precision
def hmm_posteriors(
    log_emission: Tensor,
    log_transition: Tensor | Band,
    log_initial: Tensor,
    *,
    lengths: Tensor | None = None,
    backend: Backend = None,
) -> Tensor:
    """Probability of each state given all frames, ``(..., T, S)``; zero in the padding. Differentiable."""
    batch, chain = make_chain(log_emission, log_transition, log_initial, lengths)
    frames = log_emission.shape[-2]
    if uses_numba(backend, log_emission) and not needs_gradient(*chain[:3]) and chain.connected():
        posteriors = _hmm_connected_posteriors(*chain.as_probabilities()[:2], chain.lengths)
    else:
        logs = _messages(chain, backend) + chain.emission + chain.flip(_messages(chain.backwards(), backend))
        posteriors = logs.clamp(min=IMPOSSIBLE).softmax(-1).where(length_mask(chain.lengths, frames)[..., None], 0)
    return posteriors.reshape(*batch, *log_emission.shape[-2:]).to(log_emission.dtype)


@torch.no_grad()
def hmm_viterbi(
    log_emission: Tensor,
    log_transition: Tensor | Band,
    log_initial: Tensor,
    *,
    lengths: Tensor | None = None,
    backend: Backend = None,
) -> Tensor:
    """The most probable path, ``(..., T)``; -1 in the padding."""
    batch, chain = make_chain(log_emission, log_transition, log_initial, lengths)
    path = _hmm_viterbi(*chain) if uses_numba(backend, log_emission) else _hmm_torch.viterbi(chain)
    return _padded(path, chain, batch)


@torch.no_grad()
def hmm_sample(
    log_emission: Tensor,
    log_transition: Tensor | Band,
    log_initial: Tensor,
    *,
    lengths: Tensor | None = None,
    generator: torch.Generator | None = None,
    backend: Backend = None,
) -> Tensor:
    """One path from the posterior, ``(..., T)``; -1 in the padding. Expand the batch to draw more."""
    batch, chain = make_chain(log_emission, log_transition, log_initial, lengths)
    filtered = _messages(chain, backend) + chain.emission
    uniform = torch.rand(filtered.shape[:2], generator=generator, dtype=filtered.dtype, device=filtered.device)
    if uses_numba(backend, log_emission):
        path = _hmm_sample(filtered, chain.weights, uniform, chain.lengths, chain.banded, chain.lowest)
    else:
        path = _hmm_torch.sample(chain, filtered, uniform)
    return _padded(path, chain, batch)


def _padded(path: Tensor, chain: Chain, batch: torch.Size) -> Tensor:
    return torch.where(length_mask(chain.lengths, path.shape[1]), path, -1).reshape(*batch, path.shape[1])


def _messages(chain: Chain, backend: Backend) -> Tensor:
    if uses_numba(backend, chain.emission):
        return _NumbaMessages.apply(chain.emission, chain.weights, chain.initial, chain.banded, chain.lowest)
    return _hmm_torch.messages(chain)


@cpu_op(kernels.connected_posteriors)
def _hmm_connected_posteriors(likelihoods: Tensor, gains: Tensor, lengths: Tensor) -> Tensor:
    return likelihoods.new_empty(likelihoods.shape)


@cpu_op(kernels.messages)
def _hmm_messages(
    emission: Tensor, weights: Tensor, gains: Tensor, initial: Tensor, banded: bool, lowest: int
) -> Tensor:
    return emission.new_empty(emission.shape)


@cpu_op(kernels.messages_adjoint)
def _hmm_messages_adjoint(
    emission: Tensor, weights: Tensor, gains: Tensor, banded: bool, lowest: int, predicted: Tensor, d_predicted: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    return (
        emission.new_zeros(emission.shape),
        weights.new_zeros(weights.shape),
        emission.new_empty(emission[:, 0].shape),
    )


@cpu_op(kernels.viterbi)
def _hmm_viterbi(
    emission: Tensor, weights: Tensor, initial: Tensor, lengths: Tensor, banded: bool, lowest: int
) -> Tensor:
    return lengths.new_zeros(emission.shape[:2])


@cpu_op(kernels.sample)
def _hmm_sample(
    filtered: Tensor, weights: Tensor, uniform: Tensor, lengths: Tensor, banded: bool, lowest: int
) -> Tensor:
    return lengths.new_zeros(filtered.shape[:2])


class _NumbaMessages(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, emission: Tensor, weights: Tensor, initial: Tensor, banded: bool, lowest: int) -> Tensor:
        gains = weights.exp()
        predicted = _hmm_messages(emission, weights, gains, initial, banded, lowest)
        ctx.save_for_backward(emission, weights, gains, predicted)
        ctx.layout = banded, lowest
        return predicted

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_predicted: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, predicted = ctx.saved_tensors
        return *_hmm_messages_adjoint(*inputs, *ctx.layout, predicted, d_predicted), None, None
