"""The hidden Markov model with Gaussian channels, as a layer."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.checks import Samples
from torchbow._internal.devices import sample_like, to_float64
from torchbow._internal.precision import Layer, full_precision, upcast_half
from torchbow._internal.tensors import Progress
from torchbow.ops import hmm_log_likelihood, hmm_posteriors
from torchbow.ssm.data import Data, make_data, training_data
from torchbow.ssm.inference.chain import (
    STAYING_LOGIT,
    ChainPosterior,
    chain_e_step,
    chain_m_step,
    draw_path,
    independent_chain,
)
from torchbow.ssm.inference.em import LEAST_NOISE, run_em
from torchbow.ssm.prediction import Trajectory
from torchbow.ssm.sticky import StickyHDP
from torchbow.ssm.system import assign

if TYPE_CHECKING:
    from torchbow.ssm.distributions import HiddenMarkov

_RESTARTS, _TRIAL_ROUNDS = 8, 8
_BORROWED = 0.1  # frames of all the data that each regime counts among its own, so that an empty one is defined


class MarkovPosterior(NamedTuple):
    """Probability of each regime ``(..., T, K)``, zero in the padding, and the log-likelihood ``(...,)``."""

    regimes: Tensor
    log_likelihood: Tensor


class _Values(NamedTuple):
    means: Tensor
    log_noise: Tensor
    switch_logits: Tensor
    initial_logits: Tensor

    def chain(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of the HMM ops. A missing value says nothing."""
        seen = ~y.isnan()
        errors = (y.where(seen, 0)[..., None, :] - self.means).square() * (-self.log_noise).exp()
        terms = (errors + self.log_noise + math.log(2 * math.pi)) * seen[..., None, :]
        return terms.sum(-1) / -2, self.switch_logits.log_softmax(-1), self.initial_logits.log_softmax(-1)


class _State(NamedTuple):
    values: Any
    chain: ChainPosterior
    bound: float


class HiddenMarkovModel(Layer):
    """Regimes that each give every channel a mean and a variance. In ``(..., T, M)``, a NaN is one missing value.

    For other emissions, use the distribution :class:`HiddenMarkov`.

    Args:
        regimes: ``K``.
        channels: ``M``.
        prior: A prior on the switches for :meth:`fit`.
    """

    def __init__(self, regimes: int, channels: int, *, prior: StickyHDP | None = None) -> None:
        super().__init__()
        if min(regimes, channels) < 1:
            raise ValueError(f"need at least one regime and channel, not {regimes} and {channels}")
        self.channels, self.prior = channels, prior
        self.means = nn.Parameter(torch.randn(regimes, channels))
        self.log_noise = nn.Parameter(torch.zeros(regimes, channels))
        self.switch_logits = nn.Parameter(STAYING_LOGIT * torch.eye(regimes))
        self.initial_logits = nn.Parameter(torch.zeros(regimes))

    @full_precision
    def forward(self, observations: Tensor, *, lengths: Tensor | None = None) -> MarkovPosterior:
        data = make_data(observations, None, lengths, self.channels, 0)
        chain = _Values(*(to_float64(getattr(self, name)) for name in _Values._fields)).chain(data.y)
        regimes = hmm_posteriors(*chain, lengths=data.lengths)
        total = hmm_log_likelihood(*chain, lengths=data.lengths)
        return MarkovPosterior(data.restored(regimes), data.restored(total))

    @torch.no_grad()
    @full_precision
    def fit(
        self,
        observations: Samples,
        *,
        lengths: Tensor | None = None,
        steps: int = 100,
        progress: Progress | None = None,
    ) -> Tensor:
        """Learn from scratch by EM, from the best of several starts. Returns the log-likelihood after each round."""
        data = training_data(observations, None, lengths, self.channels, 0, self.means.device)
        generator = torch.Generator().manual_seed(0)
        starts = (
            independent_chain(_kmeans_responsibilities(data, len(self.means), generator)) for _ in range(_RESTARTS)
        )
        trials = (self._fit_from(chain, data, _TRIAL_ROUNDS, None)[0] for chain in starts)
        best = max(trials, key=lambda trial: trial.bound)
        state, totals = self._fit_from(best.chain.by_use(), data, max(steps, 1), progress)
        for name, value in state.values._asdict().items():
            assign(getattr(self, name), value)
        return torch.tensor(totals, dtype=torch.float64)

    def _fit_from(
        self, chain: ChainPosterior, data: Data, rounds: int, progress: Progress | None
    ) -> tuple[_State, list[float]]:
        def em_round(state: _State) -> _State:
            values = _Values(
                *_emission_m_step(data, state.chain.responsibilities), *chain_m_step(state.chain, self.prior)
            )
            chain = chain_e_step(*values.chain(data.y), data.lengths)
            return _State(values, chain, float(chain.log_likelihood.sum()))

        return run_em(em_round, _State(None, chain, -math.inf), rounds, int(data.inside.sum()), progress)

    def sample(self, frames: int, shape: Sequence[int] = (), *, generator: torch.Generator | None = None) -> Trajectory:
        """Draw sequences of ``frames`` with the leading axes ``shape``. Their states are the means of their regimes."""
        log_transition = upcast_half(self.switch_logits).log_softmax(-1)
        log_initial = upcast_half(self.initial_logits).log_softmax(-1)
        path = draw_path(log_transition, log_initial, torch.Size([*shape, frames]), generator)
        means = self.means[path]
        noise = (self.log_noise[path] / 2).exp() * sample_like(torch.randn, means.shape, means, generator)
        return Trajectory(means + noise, means, path)

    def distribution(self, frames: int) -> "HiddenMarkov":
        """The distribution of ``frames`` observations, for torch and Pyro."""
        from torchbow.ssm.distributions import HiddenMarkov

        emission = torch.distributions.Independent(
            torch.distributions.Normal(self.means, (self.log_noise / 2).exp()), 1
        )
        return HiddenMarkov(emission, self.switch_logits, self.initial_logits, frames=frames)


def _emission_m_step(data: Data, responsibilities: Tensor) -> tuple[Tensor, Tensor]:
    centre, variance = data.channel_moments()
    y, responsibilities = (data.y - centre).flatten(0, 1), responsibilities.flatten(0, 1).T
    counts = responsibilities @ (~y.isnan()).to(y.dtype) + _BORROWED
    means = responsibilities @ y.nan_to_num() / counts
    noise = (responsibilities @ y.nan_to_num().square() + _BORROWED * variance) / counts - means.square()
    return centre + means, noise.maximum(LEAST_NOISE * variance).log()


def _kmeans_responsibilities(data: Data, regimes: int, generator: torch.Generator) -> Tensor:
    """Each frame goes to the nearest of some frames that k-means++ picks."""
    centre, variance = data.channel_moments()
    points = ((data.y - centre) * variance.rsqrt()).nan_to_num().flatten(0, 1).cpu()
    weights = observed = data.y.isfinite().any(-1).flatten().cpu().double()
    distances = points[:, :0]
    for _ in range(regimes):
        seed = points[torch.multinomial(weights, 1, generator=generator)]
        distances = torch.cat([distances, (points - seed).square().sum(1, keepdim=True)], 1)
        weights = observed * (distances.amin(1) + 1e-9)
    responsibilities = nn.functional.one_hot(distances.argmin(1), regimes).to(data.y).view(*data.inside.shape, regimes)
    return responsibilities * data.inside[..., None]
