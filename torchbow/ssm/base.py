"""What all the state-space models share: the data that they take, and one EM loop."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbow._internal.devices import cast_like, float64_device, to_float64
from torchbow._internal.precision import Layer, full_precision
from torchbow._internal.tensors import Progress
from torchbow.ssm.data import UNKNOWN, Data, Lengths, Series, as_data, check_for_training
from torchbow.ssm.inference.chain import ChainPosterior, independent_chain
from torchbow.ssm.inference.em import EMState, Values, merge_by_bic, run_em
from torchbow.ssm.sticky import StickyHDP

_LASTING = 0.75  # the share of steps without a switch, from which regimes count as lasting
_MERGES, _MERGE_ROUNDS = 2, 6  # pairs of regimes that are tried as one, and the rounds that they get to adapt


class Filtering(NamedTuple):
    """What is known at each frame of a stream, from that frame and those before it.

    Attributes:
        regimes: Probability of each regime, ``(..., T, K)``.
        means: Of the states, ``(..., T, D)``. A model without any has ``D = 0``.
        covariances: Of the states, ``(..., T, D, D)``.
        log_likelihood: Of these frames given the earlier ones, ``(...,)``.
    """

    regimes: Tensor
    means: Tensor
    covariances: Tensor
    log_likelihood: Tensor


def assign(parameter: Tensor, value: Tensor) -> None:
    with torch.no_grad():
        parameter.copy_(cast_like(value, parameter))


def cholesky_factor(raw: Tensor) -> Tensor:
    """Covariances are held as Cholesky factors with a log diagonal."""
    return raw.tril(-1) + raw.diagonal(0, -2, -1).exp().diag_embed()


def covariance(raw: Tensor) -> Tensor:
    root = cholesky_factor(raw)
    return root @ root.mT


def raw_covariance(cov: Tensor) -> Tensor:
    root = torch.linalg.cholesky(to_float64(cov))
    return root.tril(-1) + root.diagonal(0, -2, -1).log().diag_embed()


def _by_use(state: EMState) -> EMState:
    """The regimes numbered from the most used down, which rounding cannot change as it can a start's order."""
    order = state.chain.responsibilities.sum((0, 1)).argsort(descending=True, stable=True)
    return EMState({}, state.chain.renumbered(order), state.used[order], states=state.states)


class StateSpaceModel(Layer):
    """Base of the models of :mod:`torchbow.ssm`.

    Observations are ``(..., T, M)``, as a tensor, an array, a masked array or a DataFrame; or a list of sequences,
    whose results are a padded batch. A NaN or a masked entry is one missing value. ``lengths`` are the frames in use
    of a padded batch, or those of sequences that lie end to end in ``(T, M)``. ``labels`` ``(..., T)`` are the regimes
    where they are known, and -1 elsewhere.

    A subclass may replace :meth:`m_step`, for a constraint or a prior of its own.
    """

    channels: int
    inputs: int = 0
    prior: StickyHDP | None = None
    # Imagined steps without a switch. On a short series, regimes with dynamics would else take turns to fit its noise.
    _stays = 10.0

    @torch.no_grad()
    @full_precision
    def fit(
        self,
        observations: Series,
        inputs: Series = None,
        *,
        lengths: Lengths = None,
        steps: int = 100,
        progress: Progress | None = None,
        labels: Series = None,
        warm_start: bool = False,
    ) -> Tensor:
        """Learn by EM. A parameter that does not require a gradient stays as it is, unless none does.

        Args:
            observations: See the class.
            inputs: The control inputs, if the model has any, in the same form.
            lengths: See the class.
            steps: The most rounds after the start.
            progress: Told the fraction that is done.
            labels: See the class.
            warm_start: Go on from the present parameters. Otherwise the best of several starts is taken, which depend
                on the data alone.

        Returns:
            The log-likelihood, or its lower bound, after each round.
        """
        data = self._training_data(observations, inputs, lengths, labels)
        check_for_training(data, self._regimes)
        state, bounds = self._fitted(self._prepared(data), steps, progress, warm_start)
        for name, parameter in self.named_parameters(recurse=False):
            assign(parameter, state.values[name])
        return torch.tensor(bounds, dtype=torch.float64)

    def _fitted(
        self, data: Data, steps: int, progress: Progress | None = None, warm_start: bool = False
    ) -> tuple[EMState, list[float]]:
        if warm_start:
            state = self._warm_start(data)
        elif self._frozen():  # which may suit the other parameters as they are now better than any start
            state = self._chosen([self._trial(self._warm_start(data), data), self._best_trial(data)], data)
        else:
            state = self._best_trial(data)
            state = state if data.labels is not None else _by_use(state)
        state, bounds = self._run_em(state, data, max(steps, 1), progress)
        if self.prior is not None:
            state, more = self._run_em(self._pruned(state, data), data, steps - len(bounds))
            bounds += more
        return state, bounds

    def m_step(self, state: Any, data: Any) -> dict[str, Tensor]:
        """The new parameters by their names, in float64.

        Args:
            state: Its ``chain`` has the ``responsibilities`` ``(B, T, K)`` and the expected ``moves``, and ``values``
                are the last parameters, if there are any yet.
            data: Its ``y`` is the observations ``(B, T, M)``, NaN where missing.
        """
        raise NotImplementedError

    @torch.no_grad()
    @full_precision
    def bic(self, observations: Series, inputs: Series = None, *, lengths: Lengths = None) -> Tensor:
        """The Bayesian information criterion. Of models that were fitted to the same data, take the lowest.

        Args:
            observations: ``(..., T, M)``, NaN where missing; or a list of sequences, a masked array or a DataFrame.
            inputs: The control inputs ``(..., T, U)``, if the model has any.
            lengths: Frames in use of a padded batch, or those of sequences that lie end to end.

        Returns:
            A scalar.
        """
        data = self._prepared(self._training_data(observations, inputs, lengths, None))
        state, frames = self._warm_start(data), int(data.y.isfinite().any(-1).sum())
        used = int((state.chain.responsibilities.sum((0, 1)) > 0.5).sum())
        return torch.tensor(self._parameter_count(used) * math.log(frames) - 2 * state.bound, dtype=torch.float64)

    @property
    def _regimes(self) -> int:
        return 1 if self.switch_logits is None else len(self.switch_logits)  # type: ignore[arg-type]

    def _data(self, observations: Series, inputs: Series, lengths: Lengths, labels: Series = None) -> Data:
        device = next(self.parameters()).device
        return as_data(observations, inputs, lengths, labels, (self.channels, self.inputs), device)

    def _training_data(self, observations: Series, inputs: Series, lengths: Lengths, labels: Series) -> Data:
        device = float64_device(next(self.parameters()).device)
        observations = observations.detach().to(device) if isinstance(observations, Tensor) else observations
        return self._data(observations, inputs, lengths, labels)

    def _values(self) -> Values:
        return {name: to_float64(getattr(self, name)) for name, x in self._parameters.items() if x is not None}

    def _frozen(self) -> Values:
        own = dict(self.named_parameters(recurse=False))
        frozen = {name: to_float64(x) for name, x in own.items() if not x.requires_grad}
        return frozen if len(frozen) < len(own) else {}

    def _fixed(self, *names: str) -> list[Tensor] | None:
        """These parameters where they are frozen, and NaN in their place where not; None if all are free."""
        frozen = self._frozen()
        if not any(name in frozen for name in names):
            return None
        values = self._values()
        return [frozen.get(name, torch.nan * values[name]) for name in names if name in values]

    def _start(self, chain: ChainPosterior, states: Any = None, values: Values | None = None) -> EMState:
        return EMState(values or {}, chain, chain.moves.new_ones(len(chain.moves), dtype=torch.bool), states=states)

    def _guessed(self, responsibilities: Tensor, data: Data, states: Any = None) -> EMState:
        """A start from a guess of the regimes, which are renumbered and corrected to agree with any labels."""
        if data.labels is not None:
            from scipy.optimize import linear_sum_assignment

            known = (data.labels[..., None] == torch.arange(self._regimes, device=data.y.device)).to(data.y)
            overlaps = known.flatten(0, 1).T @ responsibilities.flatten(0, 1)
            order = linear_sum_assignment(overlaps.cpu().numpy(), maximize=True)[1].tolist()
            responsibilities = responsibilities[..., order].where(data.labels[..., None] == UNKNOWN, known)
        return self._start(independent_chain(responsibilities * data.inside[..., None]), states)

    def _em_step(self, state: EMState, data: Data) -> EMState:
        return self._e_step(state._replace(values=self.m_step(state, data) | self._frozen()), data)

    def _run_em(
        self, state: EMState, data: Data, rounds: int, progress: Progress | None = None
    ) -> tuple[EMState, list[float]]:
        return run_em(lambda now: self._em_step(now, data), state, rounds, int(data.inside.sum()), progress)

    @property
    def _temper(self) -> float:
        """The weight of the frames against the switches when starts are compared: see :mod:`.agglomeration`."""
        return self.channels**-0.5

    def _chosen(self, trials: list[EMState], data: Data) -> EMState:
        """The likeliest. Where regimes last, their switches count for more, and under a prior so does their number."""
        best = max(trials, key=lambda trial: trial.bound)
        if best.chain.moves.trace() < _LASTING * best.chain.moves.sum():
            return best

        def score(trial: EMState) -> float:
            moves = trial.chain.moves
            switches = float((moves * (moves / (moves.sum(1, keepdim=True) + 1e-12) + 1e-12).log()).sum())
            return (
                trial.bound + (1 / self._temper - 1) * switches - int(trial.used.sum()) * self._regime_cost(trial, data)
            )

        return max(trials, key=score)

    def _regime_cost(self, state: EMState, data: Data) -> float:
        """As in the BIC, where a regime's parameters rest on the frames of a usual regime."""
        return self._regime_size() * math.log(max(int(data.inside.sum()) / int(state.used.sum()) / 2, math.e)) / 2

    def _pruned(self, state: EMState, data: Data) -> EMState:
        return merge_by_bic(
            state,
            refit=lambda fewer: self._run_em(fewer, data, _MERGE_ROUNDS)[0],
            table=lambda now: self._table_of(now, data),
            penalty=lambda now: self._regime_cost(now, data),
            tries=_MERGES,
        )

    def _parameter_count(self, regimes: int) -> int:
        return regimes * self._regime_size() + regimes**2 - 1

    def _prepared(self, data: Data) -> Data:
        return data

    def _regime_size(self) -> int:
        """Free parameters of one regime."""
        raise NotImplementedError

    def _e_step(self, state: EMState, data: Data) -> EMState:
        raise NotImplementedError

    def _table_of(self, state: EMState, data: Data) -> Tensor:
        """Each frame's expected log-likelihood in each regime."""
        raise NotImplementedError

    def _warm_start(self, data: Data) -> EMState:
        """The E step under the present parameters."""
        raise NotImplementedError

    def _trial(self, start: EMState, data: Data) -> EMState:
        """A few rounds, after which starts can be compared."""
        raise NotImplementedError

    def _best_trial(self, data: Data) -> EMState:
        """Of the starts from the data alone."""
        raise NotImplementedError
