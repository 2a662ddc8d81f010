"""The Markov chain that the hidden Markov model and the switching model share: its E and M steps, and its draws."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.ops import hmm_log_likelihood, hmm_sample
from torchbow.ops.hmm.functions import hmm_expectations
from torchbow.ssm.sticky import StickyHDP

STAYING_LOGIT = 4.0  # of a chain that has not learned yet
OFF = -100.0  # the log weight of a way into a regime that is switched off

_LEAST_LOG = -150.0  # of a transition, down to which plain probabilities are safe
_LEAST_COUNT = 0.01  # added to each count, so that no move that was not seen becomes impossible


class ChainPosterior(NamedTuple):
    """``q(z)``: its log normaliser ``(B,)``, its marginals ``(B, T, K)``, and the expected moves ``(K, K)``.

    Where the switches change in time, ``each_move`` has those of every step, ``(B, T, K, K)``.
    """

    log_likelihood: Tensor
    responsibilities: Tensor
    moves: Tensor
    each_move: Tensor | None = None

    def renumbered(self, order: Tensor) -> "ChainPosterior":
        return ChainPosterior(self.log_likelihood, self.responsibilities[..., order], self.moves[order][:, order])


def chain_e_step(table: Tensor, log_transition: Tensor, log_initial: Tensor, lengths: Tensor | None) -> ChainPosterior:
    """The E step. The expectations are the gradients of the likelihood."""
    if table.device.type == "cpu" and log_transition.ndim == 2 and log_transition.min() > _LEAST_LOG:
        lengths = torch.full((len(table),), table.shape[1]) if lengths is None else lengths.long()
        total, responsibilities, moves = hmm_expectations(table, log_transition, log_initial, lengths)
        return ChainPosterior(total[:, 0], responsibilities, moves.sum(0))
    with torch.inference_mode(False), torch.enable_grad():
        table, log_transition = (x.detach().clone().requires_grad_() for x in (table, log_transition))
        total = hmm_log_likelihood(table, log_transition, log_initial.detach().clone(), lengths=lengths)
        responsibilities, moves = torch.autograd.grad(total.sum(), (table, log_transition))
    if moves.ndim == 2:
        return ChainPosterior(total.detach(), responsibilities, moves)
    return ChainPosterior(total.detach(), responsibilities, moves.sum((0, 1)), moves)


def independent_chain(responsibilities: Tensor) -> ChainPosterior:
    """Visits from marginals alone, as if the frames were independent."""
    return ChainPosterior(
        responsibilities.new_zeros(len(responsibilities)),
        responsibilities,
        (responsibilities[:, :-1].mT @ responsibilities[:, 1:]).sum(0),
    )


def chain_m_step(
    chain: ChainPosterior, prior: StickyHDP | None, used: Tensor | None = None, stays: float = 0.0
) -> tuple[Tensor, Tensor]:
    """The M step: log transitions and log initial probabilities, of the regimes that are ``used``.

    Without a prior, each regime is imagined to have stayed so many more times.
    """
    eye = torch.eye(len(chain.moves), dtype=chain.moves.dtype, device=chain.moves.device)
    if prior is None:
        overall = chain.moves.sum(0) + chain.responsibilities[:, 0].sum(0)
        moves, initial = chain.moves + stays * eye, chain.responsibilities[:, 0].sum(0) + overall / overall.sum()
    else:
        initial = prior.usage_after(chain.moves)
        moves = chain.moves + prior.pseudo_counts(initial)
        # The prior says where a switch leads. It may make switches rarer, but never more frequent than they are seen.
        seen, imagined = (((1 - eye) * x).sum(1, keepdim=True) for x in (chain.moves, moves))
        moves = moves * (eye + (1 - eye) * ((seen + _LEAST_COUNT) / imagined.clamp(min=_LEAST_COUNT)).clamp(max=1))
    logs = ((counts + _LEAST_COUNT).log() for counts in (moves, initial))
    log_transition, log_initial = (x if used is None else x.where(used, OFF) for x in logs)
    return log_transition.log_softmax(-1), log_initial.log_softmax(-1)


def closest_pairs(chain: ChainPosterior, table: Tensor, used: Tensor) -> list[tuple[int, int]]:
    """Pairs of regimes in use, first those in which the second explains the frames of the first at least loss."""
    explained = chain.responsibilities.flatten(0, 1).T @ table.flatten(0, 1)
    losses = (explained.diag()[:, None] - explained).tolist()
    kept = used.nonzero()[:, 0].tolist()
    return sorted(((k, j) for k in kept for j in kept if k != j), key=lambda pair: losses[pair[0]][pair[1]])


def merge_regimes(chain: ChainPosterior, used: Tensor, source: int, target: int) -> tuple[ChainPosterior, Tensor]:
    """The visits, and the regimes in use, once one regime has been given to another."""
    numbers = torch.arange(len(used), device=used.device)
    mapping = (numbers.masked_fill(numbers == source, target)[:, None] == numbers).to(chain.responsibilities.dtype)
    chain = ChainPosterior(chain.log_likelihood, chain.responsibilities @ mapping, mapping.T @ chain.moves @ mapping)
    return chain, used & (numbers != source)


def draw_path(
    log_transition: Tensor, log_initial: Tensor, shape: torch.Size, generator: torch.Generator | None
) -> Tensor:
    """Regimes ``(..., T)`` from the chain alone: the posterior of frames that say nothing."""
    nothing = log_initial.new_zeros(*shape, log_initial.shape[-1])
    return hmm_sample(nothing, log_transition, log_initial, generator=generator)
