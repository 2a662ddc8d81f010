"""The switching linear dynamical system, as a layer."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.dependencies import torchscript_optional
from torchbow._internal.devices import cast_like
from torchbow._internal.precision import full_precision, upcast_half
from torchbow._internal.random import OwnGenerator
from torchbow.ops import Smoothed, hmm_log_likelihood, hmm_posteriors, hmm_viterbi
from torchbow.ops.bridge import nan_where_invalid
from torchbow.ssm.base import Filtering
from torchbow.ssm.data import Data, Lengths, Series
from torchbow.ssm.dynamical import DynamicalModel
from torchbow.ssm.inference.chain import independent_chain
from torchbow.ssm.inference.em import EMState, Values
from torchbow.ssm.inference.em_init import principal_states
from torchbow.ssm.inference.mean_field import expected_switches, factors_of, infer_states, regime_table
from torchbow.ssm.inference.regime_init import initial_regimes
from torchbow.ssm.inference.system_em import SWITCHES, switch_m_step
from torchbow.ssm.linear import LinearGaussianModel
from torchbow.ssm.markov.autoregressive import AutoregressiveHMM
from torchbow.ssm.prediction import Belief, mixture, predicted, updated
from torchbow.ssm.sticky import StickyHDP
from torchbow.ssm.system import System

_TRIAL_ROUNDS, _GUESSES, _MARKOV_ROUNDS = 5, 4, 30
_LITTLE_DOUBT = 1e-4  # of states that are the observations themselves


class SwitchingPosterior(NamedTuple):
    """What a sequence says of its hidden causes.

    Attributes:
        regimes: Probability of each regime on the step into each frame, ``(..., T, K)``; zero in the padding.
        means: Of the states, ``(..., T, D)``.
        covariances: Of the states, ``(..., T, D, D)``.
        elbo: A lower bound on the log-likelihood, ``(...,)``.
    """

    regimes: Tensor
    means: Tensor
    covariances: Tensor
    elbo: Tensor


class SwitchingLDS(DynamicalModel):
    """A state whose linear dynamics switch among regimes, seen through noisy channels::

        z[t] ~ softmax(switch_logits[z[t - 1]])
        x[t] = transition[z[t]] @ x[t - 1] + transition_bias[z[t]] + N(0, process_cov[z[t]])
        y[t] = emission @ x[t] + emission_bias + N(0, diag(exp(log_noise)))

    Control inputs add ``transition_weights[z[t]] @ u[t - 1]`` and ``emission_weights @ u[t]``. A call alternates
    between the Kalman smoother and the HMM's posteriors, and gradients pass through every round.

    Inference is the structured mean field of Ghahramani and Hinton (2000), and :meth:`stream` is a switching Kalman
    filter.

    Args:
        regimes: ``K``; under a ``prior``, the most that may be used.
        states: ``D``.
        channels: ``M``.
        inputs: ``U``, the number of control inputs.
        prior: With a :class:`StickyHDP`, :meth:`fit` switches off the regimes that the data does not need.
        steps: Rounds of inference in a call. The first half of them guess the regimes.
        regime_emissions: Give each regime its own ``emission``, ``emission_bias``, ``emission_weights`` and
            ``log_noise``, which then begin with an axis of ``K``.
        recurrent: Add ``switch_state_weights @ x[t - 1]`` to the logits of ``z[t]`` (Linderman et al. 2017).
        input_switches: Likewise add ``switch_input_weights @ u[t - 1]``.

    Example:
        >>> import torch
        >>> from torchbow import ssm
        >>> phase = torch.tensor([0.1, 0.6]).repeat_interleave(100).cumsum(0)
        >>> y = torch.stack([phase.cos(), phase.sin()], -1) + 0.02 * torch.randn(200, 2)
        >>> model = ssm.SwitchingLDS(regimes=2, states=2, channels=2)
        >>> _ = model.fit(y, steps=10)
        >>> model.most_likely(y).diff().count_nonzero().item()
        1
    """

    def __init__(
        self,
        regimes: int,
        states: int,
        channels: int,
        *,
        inputs: int = 0,
        prior: StickyHDP | None = None,
        steps: int = 8,
        regime_emissions: bool = False,
        recurrent: bool = False,
        input_switches: bool = False,
    ) -> None:
        super().__init__(regimes, states, channels, inputs, regime_emissions)
        if steps < 1:
            raise ValueError(f"need at least one round of inference, not {steps}")
        if (input_switches and not inputs) or (regimes == 1 and (recurrent or input_switches)):
            raise ValueError("switches need two regimes or more, and input_switches need inputs")
        self.prior, self.steps = prior, steps
        self.switch_state_weights = nn.Parameter(torch.zeros(regimes, states)) if recurrent else None
        self.switch_input_weights = nn.Parameter(torch.zeros(regimes, inputs)) if input_switches else None

    @full_precision
    def forward(
        self, observations: Series, inputs: Series = None, *, lengths: Lengths = None, labels: Series = None
    ) -> SwitchingPosterior:
        """Smooth: infer the regimes and the states from all frames, with gradients.

        Args:
            observations: ``(..., T, M)``, NaN where missing; or a list of sequences, a masked array or a DataFrame.
            inputs: The control inputs ``(..., T, U)``, if the model has any.
            lengths: Frames in use of a padded batch, or those of sequences that lie end to end.
            labels: The regimes where they are known and -1 elsewhere, ``(..., T)``.

        Returns:
            The regimes' probabilities ``(..., T, K)``, the states' means ``(..., T, D)`` and covariances, and the
            bound.
        """
        data = self._data(observations, inputs, lengths, labels)
        responsibilities, states = self._posterior(self._system(), data)
        valid = ~states.log_likelihood.isnan()
        results = (nan_where_invalid(x, valid) for x in (responsibilities, states.means, states.covariances))
        return SwitchingPosterior(*map(data.by_frame, results), data.restored(states.log_likelihood))  # type: ignore[call-arg]

    @torch.no_grad()
    @full_precision
    def most_likely(
        self, observations: Series, inputs: Series = None, *, lengths: Lengths = None, labels: Series = None
    ) -> Tensor:
        """The most probable path of regimes under the posterior, ``(..., T)``; -1 in the padding."""
        data = self._data(observations, inputs, lengths, labels)
        return data.by_frame(hmm_viterbi(*self._mean_field(self._system(), data)[0], lengths=data.lengths))

    def _mean_field(self, system: System, data: Data) -> tuple[tuple[Tensor, Tensor, Tensor], Smoothed]:
        """The last ``q(z)``, as the arguments of the HMM ops, and the ``q(x)`` that gave it."""
        factors = factors_of(system, data)
        responsibilities = initial_regimes(system, factors, data, self.steps // 2)
        for left in reversed(range(self.steps - self.steps // 2)):
            states = infer_states(factors, data, responsibilities)
            table = data.labelled(regime_table(factors, states))
            chain = table, expected_switches(system, data, states.smoothed), system.log_initial
            responsibilities = hmm_posteriors(*chain, lengths=data.lengths) if left else responsibilities
        return chain, states.smoothed

    def _posterior(self, system: System, data: Data) -> tuple[Tensor, Smoothed]:
        chain, states = self._mean_field(system, data)
        bound = states.log_likelihood + hmm_log_likelihood(*chain, lengths=data.lengths)
        return hmm_posteriors(*chain, lengths=data.lengths), states._replace(log_likelihood=bound)

    def _filtered(self, system: System, data: Data, first: Belief) -> tuple[Filtering, Belief]:
        """The interacting multiple model filter (Blom and Bar-Shalom 1988), a switching Kalman filter."""
        belief, rows = first, []
        for t in range(data.y.shape[1]):
            belief = predicted(system, belief, data.covariates[:, t - 1]) if t else belief
            belief, log_likelihood = updated(system, belief, data.y[:, t], data.covariates[:, t])
            rows.append((belief.shares, *mixture(*belief), log_likelihood))
        regimes, means, covs, totals = (torch.stack(column, 1) for column in zip(*rows))
        return Filtering(regimes, means, covs, totals.sum(1)), belief

    def m_step(self, state: EMState, data: Data) -> Values:
        values, own, frozen = super().m_step(state, data), self._values(), self._frozen()
        weights = {name: 0 * own[name] for name in SWITCHES[1:] if name in own}
        if state.chain.each_move is None:
            return values | weights
        last = {name: state.values[name] for name in SWITCHES if name in own}
        free = [name for name in last if name not in frozen]
        moves = state.chain.moves
        imagined = (values["switch_logits"].exp() * (moves.sum(1, keepdim=True) + 1) - moves).clamp(min=0)
        learned = free and switch_m_step(
            values | last, free, data, state.states.smoothed, state.chain.each_move, imagined
        )
        return values | last | (learned or {})

    def _trial(self, start: EMState, data: Data) -> EMState:
        """EM hardly moves the edges of a regime, so in between the regimes are guessed afresh."""
        state, _ = self._run_em(start, data, _TRIAL_ROUNDS)
        system = System.of(state.values)
        guess = independent_chain(initial_regimes(system, factors_of(system, data), data, _GUESSES))
        starts = state, self._e_step(state._replace(chain=guess), data)
        return max((self._run_em(x, data, _TRIAL_ROUNDS)[0] for x in starts), key=lambda trial: trial.bound)

    def _best_trial(self, data: Data) -> EMState:
        """The regimes start from an autoregressive HMM: on the observations, and on the states of one linear system."""
        size, bare = len(self.initial_mean), data._replace(covariates=data.covariates[..., :1])
        with OwnGenerator():
            linear = LinearGaussianModel(size, self.channels, inputs=self.inputs).to(self.emission.device)
            on_states = AutoregressiveHMM(self._regimes, size, prior=self.prior).to(self.emission.device)
        trials = []
        if self.channels <= size:
            lags = math.ceil(size / self.channels)
            with OwnGenerator():
                markov = AutoregressiveHMM(self._regimes, self.channels, lags, prior=self.prior).to(
                    self.emission.device
                )
            found = markov._fitted(markov._prepared(bare), _MARKOV_ROUNDS)[0]
            start = self._guessed(found.chain.responsibilities, data, principal_states(data, size, lags, _LITTLE_DOUBT))
            trials.append(self._run_em(start._replace(used=found.used), data, 2 * _TRIAL_ROUNDS)[0])
        states = linear._best_trial(data._replace(labels=None)).states
        path = on_states._prepared(bare._replace(y=states.smoothed.means.where(data.inside[..., None], torch.nan)))
        trials += [self._trial(self._guessed(guess, data, states), data) for guess in on_states._window_starts(path)]
        return self._chosen(trials, data)

    def log_prior(self) -> Tensor:
        """The ``prior``'s log density of the switches, to add to the ``elbo`` when training by gradient; else zero."""
        system = self._system()
        if self.prior is None:
            return self.emission.new_zeros(())
        return cast_like(self.prior.log_prob(system.log_initial, system.log_transition), upcast_half(self.emission))

    def model(self, observations: Tensor, inputs: Tensor | None = None, *, lengths: Tensor | None = None) -> None:
        """A Pyro model, with this module's parameters as its own, and the bound and the prior as factors."""
        with torchscript_optional():
            import pyro

        pyro.module("switching_lds", self)
        pyro.factor("switches", self.log_prior())
        pyro.factor("observations", self(observations, inputs, lengths=lengths).elbo.sum())
