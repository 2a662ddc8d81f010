"""The sticky hierarchical Dirichlet process over a chain's transitions (Fox et al. 2011), in its weak-limit form.

Of ``K`` possible regimes, the usage ``β ~ Dirichlet(γ / K)`` favours few, and row ``k`` of the transitions is
``Dirichlet(α β + κ e_k)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_HYPER_SHAPE, _HYPER_RATE = 1.0, 1.0  # the Gamma prior of α + κ and of γ, as in Koizumi (2013, section 4.4)
_STICKY_HEADS, _STICKY_TAILS = 1.0, 1.0  # the Beta prior of κ / (α + κ), likewise


class StickyHDP(NamedTuple):
    """A prior under which regimes last, and no more of them are used than the data needs.

    It is the weak limit of the sticky hierarchical Dirichlet process of Fox and colleagues (2011).

    Attributes:
        concentration: α: how closely each row of the transitions follows the regimes' overall usage.
        stickiness: κ: imagined steps on which each regime stayed.
        diversity: γ: more allows more regimes.

    Example:
        >>> import torch
        >>> from torchbow import ssm
        >>> levels = torch.tensor([0.0, 5, 0, 5]).repeat_interleave(50)[:, None] + torch.randn(200, 1)
        >>> model = ssm.HiddenMarkovModel(5, 1, prior=ssm.StickyHDP())
        >>> _ = model.fit(levels)
        >>> len(model.most_likely(levels).unique())
        2
    """

    concentration: float = 2.0
    stickiness: float = 20.0
    diversity: float = 1.0

    def pseudo_counts(self, usage: Tensor) -> Tensor:
        """The Dirichlet weights of the transitions, ``(K, K)``."""
        return self.concentration * usage + self.stickiness * torch.ones_like(usage).diag()

    def usage_after(self, moves: Tensor) -> Tensor:
        """About the posterior mean of β, from the counts of moves between regimes ``(K, K)``."""
        weights = self.concentration / len(moves)
        tables = weights * ((weights + moves).digamma() - moves.new_full((), weights).digamma())
        totals = self.diversity / len(moves) + tables.sum(0)
        return totals / totals.sum()

    def log_prob(self, log_usage: Tensor, log_transition: Tensor) -> Tensor:
        """The log density of normalised logits. Unlike that of the probabilities, it has a maximum."""

        def dirichlet(weights: Tensor, logs: Tensor) -> Tensor:
            return (weights * logs - weights.lgamma()).sum() + weights.sum(-1).lgamma().sum()

        usage = dirichlet(torch.full_like(log_usage, self.diversity / len(log_usage)), log_usage)
        return usage + dirichlet(self.pseudo_counts(log_usage.exp().clamp(min=1e-30)), log_transition)


class ChainDraw(NamedTuple):
    """One state of the Gibbs sampler: the concentrations, β and the transitions."""

    prior: StickyHDP
    usage: Tensor
    log_transition: Tensor


def gamma_draw(shape: Tensor, generator: torch.Generator | None) -> Tensor:
    """Gamma variates of rate one, never quite zero."""
    return torch._standard_gamma(shape.contiguous(), generator).clamp(min=1e-100)


def draw_chain(path: Tensor, prior: StickyHDP, usage: Tensor, generator: torch.Generator | None) -> ChainDraw:
    """One Gibbs sweep given the regimes ``(T,)``, on the CPU (Koizumi 2013, eq. 4.12 to 4.15 and step 3)."""
    size = len(usage)
    moves = (path[:-1] * size + path[1:]).bincount(minlength=size * size)
    tables = _tables(moves, prior.pseudo_counts(usage).flatten(), generator).view(size, size)
    overriding = prior.stickiness / (prior.stickiness + prior.concentration * usage)
    overridden = torch.binomial(tables.diag(), overriding, generator)
    ordered = tables.sum(0) - overridden  # tables whose dish was drawn from β

    moves = moves.view(size, size).to(usage)
    total = _concentration(prior.concentration + prior.stickiness, moves.sum(1), tables.sum(), generator)
    sticking = torch.stack([_STICKY_HEADS + overridden.sum(), _STICKY_TAILS + ordered.sum()])
    sticky, loose = _dirichlet(sticking, generator).tolist()
    dishes = _tables(ordered.long(), torch.full_like(usage, prior.diversity / size), generator).sum()
    diversity = _concentration(prior.diversity, ordered.sum()[None], dishes, generator)
    prior = StickyHDP(concentration=total * loose, stickiness=total * sticky, diversity=diversity)

    usage = _dirichlet(prior.diversity / size + ordered, generator)
    return ChainDraw(prior, usage, _dirichlet(prior.pseudo_counts(usage) + moves, generator).log())


def _dirichlet(weights: Tensor, generator: torch.Generator | None) -> Tensor:
    draws = gamma_draw(weights, generator)
    return draws / draws.sum(-1, keepdim=True)


def _tables(customers: Tensor, weights: Tensor, generator: torch.Generator | None) -> Tensor:
    """How many tables each of several Chinese restaurants fills."""
    restaurant = torch.repeat_interleave(customers)
    seated = torch.arange(len(restaurant)) - (customers.cumsum(0) - customers)[restaurant]
    uniform = torch.rand(len(restaurant), dtype=weights.dtype, generator=generator)
    opens = uniform * (seated + weights[restaurant]) < weights[restaurant]
    return weights.new_zeros(len(weights)).index_add_(0, restaurant, opens.to(weights.dtype))


def _concentration(last: float, customers: Tensor, tables: Tensor, generator: torch.Generator | None) -> float:
    """Draw the concentration that restaurants share, through auxiliary variables (Teh et al. 2006, appendix A)."""
    customers = customers[customers > 0]
    responsibilities = _dirichlet(torch.stack([torch.full_like(customers, last + 1), customers], -1), generator)[:, 0]
    lowered = torch.bernoulli(customers / (customers + last), generator=generator).sum()
    return float(gamma_draw(_HYPER_SHAPE + tables - lowered, generator) / (_HYPER_RATE - responsibilities.log().sum()))
