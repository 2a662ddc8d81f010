"""Inference in hidden Markov models, as pure functions of a table of log-likelihoods.

Weights need not be normalised. The arithmetic is float64 whatever the input. An item with NaN or
``+inf`` among its weights has NaN for its likelihood and posteriors, and -1 throughout its path. So has one in
which no path is possible, but its log-likelihood is ``-inf``.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbow._internal.devices import cast_like, sample_like
from torchbow._internal.precision import full_precision
from torchbow._internal.tensors import length_mask
from torchbow.ops.bridge import (
    Backend,
    Gradients,
    Recursion,
    is_differentiated,
    nan_where_invalid,
    operator,
    uses_kernel,
)
from torchbow.ops.hmm import kernels, torch_form
from torchbow.ops.hmm.chain import IMPOSSIBLE, Band, Chain, make_chain


@full_precision
def hmm_log_likelihood(
    log_emission: Tensor,
    log_transition: Tensor | Band,
    log_initial: Tensor,
    *,
    lengths: Tensor | None = None,
    backend: Backend = None,
) -> Tensor:
    """The forward algorithm of a hidden Markov model.

    Args:
        log_emission: Log-likelihood of each frame in each state, ``(..., T, S)``.
        log_transition: ``(S, S)`` from row to column; ``(..., T, S, S)``, where row ``t`` leads from frame ``t`` to
            ``t + 1``; or a :class:`Band`. ``-inf`` forbids a way.
        log_initial: ``(..., S)``.
        lengths: Frames in use of a padded batch, ``(...,)``.
        backend: ``"torch"`` forces the torch form.

    Returns:
        The log of the summed weight of all paths, ``(...,)``; ``-inf``, with zero gradient, if none is possible.

    Example:
        >>> import torch
        >>> from torchbow import ops
        >>> halves = torch.full((2, 2), 0.5).log()
        >>> round(ops.hmm_log_likelihood(halves, halves, halves[0]).exp().item(), 2)
        0.25
    """
    batch, chain = make_chain(log_emission, log_transition, log_initial, lengths)
    total = chain.last(_messages(chain, backend) + chain.emission).clamp(min=IMPOSSIBLE).logsumexp(-1)
    total = nan_where_invalid(torch.where(total <= IMPOSSIBLE / 2, -torch.inf, total), chain.valid())
    return cast_like(total.reshape(batch), log_emission)


@full_precision
def hmm_posteriors(
    log_emission: Tensor,
    log_transition: Tensor | Band,
    log_initial: Tensor,
    *,
    lengths: Tensor | None = None,
    backend: Backend = None,
) -> Tensor:
    """The forward-backward algorithm of a hidden Markov model, with gradients.

    Args:
        log_emission: Log-likelihood of each frame in each state, ``(..., T, S)``.
        log_transition: ``(S, S)`` from row to column; ``(..., T, S, S)``, where row ``t`` leads from frame ``t`` to
            ``t + 1``; or a :class:`Band`. ``-inf`` forbids a way.
        log_initial: ``(..., S)``.
        lengths: Frames in use of a padded batch, ``(...,)``.
        backend: ``"torch"`` forces the torch form.

    Returns:
        The probability of each state given all frames, ``(..., T, S)``; zero in the padding.

    Example:
        >>> import torch
        >>> from torchbow import ops
        >>> frames = torch.tensor([[0.9, 0.1], [0.5, 0.5], [0.1, 0.9]]).log()
        >>> round(ops.hmm_posteriors(frames, torch.eye(2), torch.zeros(2))[1, 0].item(), 2)
        0.5
    """
    batch, chain = make_chain(log_emission, log_transition, log_initial, lengths)
    may_fuse = uses_kernel(backend, chain.emission) and not is_differentiated(*chain)
    if may_fuse and chain.connected():
        likelihoods, gains, scales = chain.as_probabilities()
        posteriors = _connected_posteriors(likelihoods, gains, scales, chain.lengths)
        return cast_like(posteriors, log_emission, copy=False).reshape(*batch, *log_emission.shape[-2:])
    inside = length_mask(chain.lengths, chain.emission.shape[1], chain.emission.device)
    if backend is None and not uses_kernel(backend, chain.emission) and torch_form.is_short(chain):
        logs = torch_form.doubled_posteriors(chain, inside)
    else:
        logs = _messages(chain, backend) + chain.emission + chain.flip(_messages(chain.backwards(), backend))
    possible = logs[:, 0].amax(-1) > IMPOSSIBLE / 2
    posteriors = nan_where_invalid(logs.clamp(min=IMPOSSIBLE).softmax(-1), chain.valid() & possible)
    posteriors = posteriors.where(inside[..., None], 0)
    return cast_like(posteriors, log_emission).reshape(*batch, *log_emission.shape[-2:])


def hmm_forward(log_emission: Tensor, log_transition: Tensor, log_initial: Tensor) -> Tensor:
    """``log p(frames up to t, state at t)``, ``(B, T, S)``."""
    _, chain = make_chain(log_emission, log_transition, log_initial, None)
    return _messages(chain, None) + chain.emission


def hmm_expectations(table: Tensor, log_transition: Tensor, log_initial: Tensor, lengths: Tensor) -> tuple[Tensor, ...]:
    """An E step on the CPU, in one pass each way: log-likelihoods ``(B, 1)``, posteriors and moves ``(B, S, S)``.

    The transitions ``(S, S)`` must be :meth:`Chain.connected`.
    """
    initial, gains = log_initial.expand(len(table), -1), log_transition.exp().expand(len(table), -1, -1)
    logs, peaks = _relative(table, initial)
    return _expectations(logs.exp_(), peaks, gains, lengths)


@operator("hmm_relative", kernels.relative)
def _relative(table: Tensor, initial: Tensor) -> tuple[Tensor, Tensor]:
    return table.new_empty(table.shape), table.new_empty(table.shape[:2])


@operator("hmm_expectations", kernels.expectations)
def _expectations(likelihoods: Tensor, peaks: Tensor, gains: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return peaks.new_empty(len(peaks), 1), likelihoods.new_empty(likelihoods.shape), gains.new_empty(gains.shape)


def hmm_viterbi(
    log_emission: Tensor,
    log_transition: Tensor | Band,
    log_initial: Tensor,
    *,
    lengths: Tensor | None = None,
    backend: Backend = None,
) -> Tensor:
    """The most probable path of a hidden Markov model.

    Args:
        log_emission: Log-likelihood of each frame in each state, ``(..., T, S)``.
        log_transition: ``(S, S)`` from row to column; ``(..., T, S, S)``, where row ``t`` leads from frame ``t`` to
            ``t + 1``; or a :class:`Band`. ``-inf`` forbids a way.
        log_initial: ``(..., S)``.
        lengths: Frames in use of a padded batch, ``(...,)``.
        backend: ``"torch"`` forces the torch form.

    Returns:
        The states, ``(..., T)``; -1 in the padding.

    Example:
        >>> import torch
        >>> from torchbow import ops
        >>> frames = torch.tensor([[0.9, 0.1], [0.4, 0.6], [0.9, 0.1]]).log()
        >>> ops.hmm_viterbi(frames, torch.eye(2), torch.zeros(2)).tolist()
        [0, 0, 0]
    """
    batch, chain = make_chain(log_emission, log_transition, log_initial, lengths)
    chain = _detached(chain)
    on_kernel = uses_kernel(backend, chain.emission, torch_form_loops=not torch_form.scans_logarithms(chain))
    path = _viterbi(*chain) if on_kernel else torch_form.viterbi(chain)
    return _padded(path, chain, batch).to(log_emission.device)


def hmm_sample(
    log_emission: Tensor,
    log_transition: Tensor | Band,
    log_initial: Tensor,
    *,
    lengths: Tensor | None = None,
    generator: torch.Generator | None = None,
    backend: Backend = None,
) -> Tensor:
    """Draw a path of a hidden Markov model from its posterior. Expand the batch to draw more.

    Args:
        log_emission: Log-likelihood of each frame in each state, ``(..., T, S)``.
        log_transition: ``(S, S)`` from row to column; ``(..., T, S, S)``, where row ``t`` leads from frame ``t`` to
            ``t + 1``; or a :class:`Band`. ``-inf`` forbids a way.
        log_initial: ``(..., S)``.
        lengths: Frames in use of a padded batch, ``(...,)``.
        generator: The source of randomness.
        backend: ``"torch"`` forces the torch form.

    Returns:
        The states, ``(..., T)``; -1 in the padding.

    Example:
        >>> import torch
        >>> from torchbow import ops
        >>> ops.hmm_sample(torch.randn(10, 3).expand(4, 10, 3), torch.zeros(3, 3), torch.zeros(3)).shape
        torch.Size([4, 10])
    """
    batch, chain = make_chain(log_emission, log_transition, log_initial, lengths)
    chain = _detached(chain)
    filtered = _messages(chain, backend) + chain.emission
    uniform = sample_like(torch.rand, filtered.shape[:2], filtered, generator)
    if _on_kernel(chain, backend):
        path = _sample(filtered, chain.weights, uniform, chain.lengths, chain.banded, chain.lowest)
    else:
        path = torch_form.sample(chain, filtered, uniform)
    return _padded(path, chain, batch).to(log_emission.device)


def _detached(chain: Chain) -> Chain:
    return Chain(chain.emission.detach(), chain.weights.detach(), chain.initial.detach(), *chain[3:])


def _padded(path: Tensor, chain: Chain, batch: torch.Size) -> Tensor:
    lengths = chain.lengths * (chain.valid() & chain.allows(path))
    return path.where(length_mask(lengths, path.shape[1], path.device), -1).reshape(*batch, path.shape[1])


def _on_kernel(chain: Chain, backend: Backend) -> bool:
    if uses_kernel(backend, chain.emission):
        return True
    return backend is None and not (torch_form.scans_logarithms(chain) or torch_form.scans_probabilities(chain))


def _messages(chain: Chain, backend: Backend) -> Tensor:
    arguments = chain.emission, chain.weights, chain.weights.detach().exp(), chain.initial, chain.banded, chain.lowest
    return _MESSAGES(*arguments, on_kernel=_on_kernel(chain, backend))


@operator("hmm_connected_posteriors", kernels.connected_posteriors)
def _connected_posteriors(likelihoods: Tensor, gains: Tensor, scales: Tensor, lengths: Tensor) -> Tensor:
    return likelihoods.new_empty(likelihoods.shape)


@operator("hmm_viterbi", kernels.viterbi)
def _viterbi(emission: Tensor, weights: Tensor, initial: Tensor, lengths: Tensor, banded: bool, lowest: int) -> Tensor:
    return lengths.new_zeros(emission.shape[:2])


@operator("hmm_sample", kernels.sample)
def _sample(filtered: Tensor, weights: Tensor, uniform: Tensor, lengths: Tensor, banded: bool, lowest: int) -> Tensor:
    return lengths.new_zeros(filtered.shape[:2])


@operator("hmm_messages", kernels.messages)
def _predict(emission: Tensor, weights: Tensor, gains: Tensor, initial: Tensor, banded: bool, lowest: int) -> Tensor:
    return emission.new_empty(emission.shape)


@operator("hmm_messages_adjoint", kernels.messages_adjoint)
def _predict_adjoint(
    emission: Tensor, weights: Tensor, gains: Tensor, banded: bool, lowest: int, predicted: Tensor, d_predicted: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    d_initial = emission.new_empty(emission.shape[0], emission.shape[2])
    return emission.new_zeros(emission.shape), weights.new_zeros(weights.shape), d_initial


def _adjoint(arguments: Sequence[Any], outputs: Sequence[Tensor], gradients: Gradients) -> Gradients:
    emission, weights, gains, _, banded, lowest = arguments
    d_emission, d_weights, d_initial = _predict_adjoint(emission, weights, gains, banded, lowest, *outputs, *gradients)
    return d_emission, d_weights, None, d_initial


_MESSAGES = Recursion(_predict, _adjoint, torch_form.messages)
