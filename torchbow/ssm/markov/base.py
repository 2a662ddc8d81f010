"""Inference and learning for any chain of regimes that emit."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.devices import cast_like
from torchbow._internal.precision import full_precision
from torchbow.ops import hmm_log_likelihood, hmm_posteriors, hmm_viterbi
from torchbow.ops.hmm.functions import hmm_forward
from torchbow.ssm.base import Filtering, StateSpaceModel
from torchbow.ssm.data import Data, Lengths, Series
from torchbow.ssm.inference.agglomeration import agglomerated
from torchbow.ssm.inference.chain import STAYING_LOGIT, chain_e_step, chain_m_step, draw_path
from torchbow.ssm.inference.em import EMState, Values
from torchbow.ssm.inference.windows import Naturals, window_starts
from torchbow.ssm.markov.emissions import Emission, median
from torchbow.ssm.markov.gaussian_regression import held
from torchbow.ssm.prediction import Forecast, Trajectory, check_horizon, mixture
from torchbow.ssm.sticky import StickyHDP

_KMEANS_STARTS, _TRIAL_ROUNDS = 6, 10
_FEWER, _SIZES = 0.85, 8  # under a prior, starts with ever fewer regimes are tried too
_SPREAD_QUANTILE = 0.9  # of the distances from the median, which measures a channel without its outliers


class MarkovPosterior(NamedTuple):
    """Probability of each regime ``(..., T, K)``, zero in the padding, and the log-likelihood ``(...,)``."""

    regimes: Tensor
    log_likelihood: Tensor


class MarkovState(NamedTuple):
    """What one chunk of a stream hands to the next: the next regime's log probabilities, and the frames it needs."""

    log_regimes: Tensor
    recent: Tensor


class MarkovModel(StateSpaceModel):
    """Base of the hidden Markov models, whose ``family`` of emissions names their parameters."""

    def __init__(self, regimes: int, family: Emission, prior: StickyHDP | None) -> None:
        super().__init__()
        if min(regimes, family.channels) < 1:
            raise ValueError(f"need at least one regime and channel, not {regimes} and {family.channels}")
        self.family, self.channels, self.prior = family, family.channels, prior
        for name, value in family.parameters(regimes).items():
            self.register_parameter(name, nn.Parameter(value))
        self.switch_logits = nn.Parameter(STAYING_LOGIT * torch.eye(regimes))
        self.initial_logits = nn.Parameter(torch.zeros(regimes))

    def _chain(self, values: Values, data: Data) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of the HMM ops."""
        table = self.family.table(values, data.y) if data.features is None else self.family.fast_table(values, data)
        return data.labelled(table), values["switch_logits"].log_softmax(-1), values["initial_logits"].log_softmax(-1)

    @full_precision
    def forward(self, observations: Series, *, lengths: Lengths = None, labels: Series = None) -> MarkovPosterior:
        """Smooth: infer the regimes from all frames, with gradients.

        Args:
            observations: ``(..., T, M)``, NaN where missing; or a list of sequences, a masked array or a DataFrame.
            lengths: Frames in use of a padded batch, or those of sequences that lie end to end.
            labels: The regimes where they are known and -1 elsewhere, ``(..., T)``.

        Returns:
            Each regime's probability ``(..., T, K)``, and the log-likelihood.
        """
        data = self._data(observations, None, lengths, labels)
        chain = self._chain(self._values(), data)
        regimes = hmm_posteriors(*chain, lengths=data.lengths)
        total = hmm_log_likelihood(*chain, lengths=data.lengths)
        return MarkovPosterior(data.by_frame(regimes), data.restored(total))

    @torch.no_grad()
    @full_precision
    def most_likely(self, observations: Series, *, lengths: Lengths = None, labels: Series = None) -> Tensor:
        """The best path of regimes, by Viterbi's algorithm.

        Args:
            observations: ``(..., T, M)``, NaN where missing; or a list of sequences, a masked array or a DataFrame.
            lengths: Frames in use of a padded batch, or those of sequences that lie end to end.
            labels: The regimes where they are known and -1 elsewhere, ``(..., T)``.

        Returns:
            Their numbers, ``(..., T)``; -1 in the padding.
        """
        data = self._data(observations, None, lengths, labels)
        return data.by_frame(hmm_viterbi(*self._chain(self._values(), data), lengths=data.lengths))

    @full_precision
    def stream(self, observations: Series, state: MarkovState | None = None) -> tuple[Filtering, MarkovState]:
        """Filter one chunk ``(..., T, M)``, and give the state for the next. Chunks of any sizes give the same."""
        data, values, order = self._data(observations, None, None), self._values(), self.family.order
        y = data.y if state is None else torch.cat([state.recent, data.y], 1)
        table, log_transition, log_initial = self._chain(values, data._replace(y=y))
        first = log_initial if state is None else state.log_regimes
        joint = hmm_forward(table[:, -data.y.shape[1] :], log_transition, first)
        after = (joint[:, -1].log_softmax(-1)[..., None] + log_transition).logsumexp(-2)
        nothing = joint[..., :0]
        results = joint.softmax(-1), nothing, nothing.diag_embed(), joint[:, -1].logsumexp(-1)
        return Filtering(*map(data.restored, results)), MarkovState(after, held(y)[:, max(y.shape[1] - order, 0) :])

    @full_precision
    def forecast(self, observations: Series, horizon: int, *, lengths: Lengths = None) -> Forecast:
        """The exact means and covariances of the ``horizon`` frames after each item's last, and their regimes."""
        check_horizon(horizon)
        data, values = self._data(observations, None, lengths), self._values()
        table, log_transition, log_initial = self._chain(values, data)
        items, last = torch.arange(len(table), device=table.device), data.inside.sum(1) - 1
        shares = hmm_forward(table, log_transition, log_initial)[items, last].softmax(-1)
        return Forecast(*map(data.restored, self._ahead(values, data, shares, horizon)))

    def _ahead(self, values: Values, data: Data, shares: Tensor, horizon: int) -> Forecast:
        rows = [shares]
        for _ in range(horizon):
            rows.append(rows[-1] @ values["switch_logits"].softmax(-1))
        regimes = torch.stack(rows[1:], 1)
        return Forecast(*mixture(regimes, *self.family.moments(values)), regimes)

    def sample(self, frames: int, shape: Sequence[int] = (), *, generator: torch.Generator | None = None) -> Trajectory:
        """Draw sequences of ``frames`` with the leading axes ``shape``. Their states are the means of their regimes."""
        values, like = self._values(), self.switch_logits
        log_transition, log_initial = (values[name].log_softmax(-1) for name in ("switch_logits", "initial_logits"))
        path = draw_path(log_transition, log_initial, torch.Size([*shape, frames]), generator)
        drawn = self.family.draw(values, path, generator), self.family.moments(values)[0][path]
        return Trajectory(cast_like(drawn[0], like), cast_like(drawn[1], like), path.to(like.device))

    def m_step(self, state: EMState, data: Data) -> Values:
        totals = self.family.totals(state.values, data, state.chain.responsibilities)
        switches, starts = chain_m_step(state.chain, self.prior, state.used, self._stays)
        values = self.family.estimate(totals, data.features.centre, self._fixed)
        return values | {"switch_logits": switches, "initial_logits": starts}

    def _e_step(self, state: EMState, data: Data) -> EMState:
        chain = chain_e_step(*self._chain(state.values, data), data.lengths)
        return state._replace(chain=chain, bound=float(chain.log_likelihood.sum()))

    def _prepared(self, data: Data) -> Data:
        return data._replace(features=self.family.features(data))

    def _regime_size(self) -> int:
        return self.family.size()

    def _table_of(self, state: EMState, data: Data) -> Tensor:
        return self._chain(state.values, data)[0]

    def _warm_start(self, data: Data) -> EMState:
        values = self._values()
        chain = chain_e_step(*self._chain(values, data), data.lengths)
        return self._start(chain, values=values)._replace(bound=float(chain.log_likelihood.sum()))

    def _trial(self, start: EMState, data: Data) -> EMState:
        return self._run_em(start, data, _TRIAL_ROUNDS)[0]

    def _best_trial(self, data: Data) -> EMState:
        """Windows find regimes that last, and single frames those that differ in their means."""
        if self._regimes == 1:
            return self._trial(self._guessed(torch.ones_like(data.y[..., :1]), data), data)
        generator, rows = torch.Generator().manual_seed(0), data.features.rows
        seeded = (_nearest_seeds(data, self._regimes, generator) for _ in range(_KMEANS_STARTS))
        trials = [self._trial(self._guessed(guess, data), data) for guess in (*self._window_starts(data), *seeded)]
        fewer = {
            math.ceil(self._regimes * _FEWER**k) for k in range(_SIZES if self.prior and data.labels is None else 1)
        }
        sizes = sorted((size for size in fewer if size > 2), reverse=True)
        for table in agglomerated(rows, rows.any(-1), self._naturals(data), sizes, self._temper) if sizes else ():
            size = table.shape[-1]
            sticky = ((STAYING_LOGIT + math.log(size)) * torch.eye(size)).to(table).log_softmax(-1)
            guess = hmm_posteriors(self._temper * table, sticky, 0 * sticky[0], lengths=data.lengths)
            start = self._guessed(nn.functional.pad(guess, (0, self._regimes - size)), data)
            trials.append(self._trial(start._replace(used=start.used.cumsum(0) <= size), data))
        return self._chosen(trials, data)

    def _naturals(self, data: Data) -> Naturals:
        centre = data.features.centre
        return lambda totals: self.family.naturals(self.family.estimate(totals, centre), centre)

    def _window_starts(self, data: Data) -> Iterator[Tensor]:
        return window_starts(data.features.rows, data.features.rows.any(-1), self._naturals(data), self._regimes)


def _nearest_seeds(data: Data, regimes: int, generator: torch.Generator) -> Tensor:
    """Each frame goes to the nearest of some frames that k-means++ picks, ``(B, T, K)``."""
    points = (data.y - median(data.y)).flatten(0, 1).cpu()
    sizes = points.abs()[:: len(points) // 10_000 + 1].nanquantile(_SPREAD_QUANTILE, 0)
    weights = observed = points.isfinite().any(-1).double()
    points = (points / sizes.where(sizes > 0, 1)).nan_to_num()
    distances = points[:, :0]
    for _ in range(regimes):
        seed = points[torch.multinomial(weights, 1, generator=generator)]
        distances = torch.cat([distances, (points - seed).square().sum(1, keepdim=True)], 1)
        weights = observed * (distances.amin(1) + 1e-12)
    return nn.functional.one_hot(distances.argmin(1), regimes).to(data.y).view(*data.inside.shape, regimes)
