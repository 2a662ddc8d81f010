"""The Markov chain that the hidden Markov model and the switching model share: its E and M steps, and its draws."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.ops import hmm_log_likelihood, hmm_sample
from torchbow.ssm.sticky import StickyHDP

STAYING_LOGIT = 4.0  # of a chain that has not learned yet
OFF = -100.0  # the log weight of a way into a regime that is switched off

_LEAST_COUNT = 0.01  # added to each count, so that no move that was not seen becomes impossible


class ChainPosterior(NamedTuple):
    """``q(z)``: its log normaliser ``(B,)``, its marginals ``(B, T, K)``, and the expected moves ``(K, K)``."""

    log_likelihood: Tensor
    responsibilities: Tensor
    moves: Tensor

    def by_use(self) -> "ChainPosterior":
        """The regimes numbered from the most used down, which rounding cannot change as it can a start's order."""
        order = self.responsibilities.sum((0, 1)).argsort(descending=True, stable=True)
        return self._replace(responsibilities=self.responsibilities[..., order], moves=self.moves[order][:, order])


def chain_e_step(table: Tensor, log_transition: Tensor, log_initial: Tensor, lengths: Tensor | None) -> ChainPosterior:
    """The E step. The expectations are the gradients of the likelihood."""
    with torch.inference_mode(False), torch.enable_grad():
        table, log_transition = (x.detach().clone().requires_grad_() for x in (table, log_transition))
        total = hmm_log_likelihood(table, log_transition, log_initial.detach().clone(), lengths=lengths)
        return ChainPosterior(total.detach(), *torch.autograd.grad(total.sum(), (table, log_transition)))


def independent_chain(responsibilities: Tensor) -> ChainPosterior:
    """Visits from marginals alone, as if the frames were independent."""
    return ChainPosterior(
        responsibilities.new_zeros(len(responsibilities)),
        responsibilities,
        (responsibilities[:, :-1].mT @ responsibilities[:, 1:]).sum(0),
    )


def chain_m_step(chain: ChainPosterior, prior: StickyHDP | None, used: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The M step: log transitions and log initial probabilities, of the regimes that are ``used``."""
    if prior is None:
        overall = chain.responsibilities.sum((0, 1))
        moves, initial = chain.moves, chain.responsibilities[:, 0].sum(0) + overall / overall.sum()
    else:
        initial = prior.usage_after(chain.moves)
        moves = chain.moves + prior.pseudo_counts(initial)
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
    chain = chain._replace(responsibilities=chain.responsibilities @ mapping, moves=mapping.T @ chain.moves @ mapping)
    return chain, used & (numbers != source)


def draw_path(
    log_transition: Tensor, log_initial: Tensor, shape: torch.Size, generator: torch.Generator | None
) -> Tensor:
    """Regimes ``(..., T)`` from the chain alone: the posterior of frames that say nothing."""
    nothing = log_initial.new_zeros(*shape, log_initial.shape[-1])
    return hmm_sample(nothing, log_transition, log_initial, generator=generator)
