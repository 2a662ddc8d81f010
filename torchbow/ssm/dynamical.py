"""What the linear and the switching model both do: hold a system's parameters, learn, draw, filter and forecast."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.devices import cast_like
from torchbow._internal.precision import full_precision
from torchbow.ops import Smoothed
from torchbow.ops.bridge import flatten_batch
from torchbow.ssm.base import Filtering, StateSpaceModel, assign, covariance, raw_covariance
from torchbow.ssm.data import Data, Lengths, Series, as_data, covariates_of
from torchbow.ssm.inference.chain import STAYING_LOGIT, chain_e_step, chain_m_step, independent_chain
from torchbow.ssm.inference.em import EMState, Values
from torchbow.ssm.inference.em_init import principal_states
from torchbow.ssm.inference.mean_field import expected_switches, factors_of, infer_states, regime_table
from torchbow.ssm.inference.regression import regime_regressions
from torchbow.ssm.inference.system_em import emission_m_step, initial_m_step
from torchbow.ssm.prediction import Belief, Forecast, Trajectory, check_horizon, moments_ahead, predicted, simulate
from torchbow.ssm.system import DYNAMICS, EMISSION, System, joined, parted

_MEMORY, _TURN = 0.95, 0.2  # of the dynamics that a new module starts with: their decay, and radians a frame
_FIRST_NOISE = 0.1  # variance of its process and of its sensors
_TRIAL_ROUNDS, _DOUBT = 12, 0.05


class DynamicalState(NamedTuple):
    """What one chunk of a stream hands to the next: the belief about the frame that comes next."""

    shares: Tensor
    means: Tensor
    covs: Tensor


class DynamicalModel(StateSpaceModel):
    """Base of the models with a continuous state.

    Control inputs are ``(..., T, U)``: row ``t`` acts on the observation at ``t`` and on the step after it.
    Covariances are held as Cholesky factors with a log diagonal.
    """

    def __init__(self, regimes: int, states: int, channels: int, inputs: int, regime_emissions: bool = False) -> None:
        super().__init__()
        if min(regimes, states, channels) < 1 or inputs < 0:
            raise ValueError(f"need at least one regime, state and channel, not {regimes}, {states} and {channels}")
        self.channels, self.inputs = channels, inputs
        turns = _TURN * torch.randn(regimes, states, states) / math.sqrt(2 * states)
        eye, emitted = torch.eye(states), (regimes, channels) if regime_emissions else (channels,)
        self.transition = nn.Parameter(_MEMORY * torch.linalg.matrix_exp(turns - turns.mT))
        self.transition_bias = nn.Parameter(torch.zeros(regimes, states))
        self.transition_weights = nn.Parameter(torch.zeros(regimes, states, inputs)) if inputs else None
        self.raw_process_cov = nn.Parameter(math.log(_FIRST_NOISE) / 2 * eye.repeat(regimes, 1, 1))
        self.emission = nn.Parameter(torch.randn(*emitted, states) / math.sqrt(states))
        self.emission_bias = nn.Parameter(torch.zeros(emitted))
        self.emission_weights = nn.Parameter(torch.zeros(*emitted, inputs)) if inputs else None
        self.log_noise = nn.Parameter(torch.full(emitted, math.log(_FIRST_NOISE)))
        self.initial_mean = nn.Parameter(torch.zeros(states))
        self.raw_initial_cov = nn.Parameter(0 * eye)
        self.switch_logits = nn.Parameter(STAYING_LOGIT * torch.eye(regimes)) if regimes > 1 else None
        self.initial_logits = nn.Parameter(torch.zeros(regimes)) if regimes > 1 else None

    @property
    def process_cov(self) -> Tensor:
        """Each regime's, ``(K, D, D)``. It may be assigned to."""
        return covariance(self.raw_process_cov)

    @process_cov.setter
    def process_cov(self, cov: Tensor) -> None:
        assign(self.raw_process_cov, raw_covariance(cov))

    @property
    def initial_cov(self) -> Tensor:
        """``(D, D)``. It may be assigned to."""
        return covariance(self.raw_initial_cov)

    @initial_cov.setter
    def initial_cov(self, cov: Tensor) -> None:
        assign(self.raw_initial_cov, raw_covariance(cov))

    def _system(self) -> System:
        return System.of(self._values())

    def _posterior(self, system: System, data: Data) -> tuple[Tensor, Smoothed]:
        """Each frame's regime probabilities, and the states with the (bound on the) log-likelihood."""
        raise NotImplementedError

    def _filtered(self, system: System, data: Data, first: Belief) -> tuple[Filtering, Belief]:
        """From the belief about the first frame, before it is seen; with that about the last, once it is."""
        raise NotImplementedError

    @full_precision
    def stream(
        self, observations: Series, state: DynamicalState | None = None, inputs: Series = None
    ) -> tuple[Filtering, DynamicalState]:
        """Filter one chunk ``(..., T, M)``, and give the state for the next. Chunks of any sizes give the same."""
        system, data = self._system(), self._data(observations, inputs, None)
        shares = system.log_initial.exp().expand(len(data.y), -1)
        start = (x.expand(*shares.shape, *x.shape) for x in (system.initial_mean, system.initial_cov))
        found, last = self._filtered(system, data, Belief(shares, *start) if state is None else Belief(*state))
        return Filtering(*map(data.restored, found)), DynamicalState(*predicted(system, last, data.covariates[:, -1]))

    def sample(
        self,
        frames: int,
        shape: Sequence[int] = (),
        *,
        inputs: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Trajectory:
        """Draw sequences of ``frames``, with the leading axes ``shape`` and those of ``inputs``."""
        system = self._system()
        covariates = covariates_of(inputs, frames, self.inputs, system.noise)
        batch, (covariates, _) = flatten_batch((covariates, 2), (covariates.new_empty(shape), 0))
        observations, states, regimes = simulate(system, covariates, generator)
        return Trajectory(
            observations=cast_like(observations, self.emission).reshape(*batch, *observations.shape[1:]),
            states=cast_like(states, self.emission).reshape(*batch, *states.shape[1:]),
            regimes=regimes.reshape(*batch, frames).to(self.emission.device),
        )

    @full_precision
    def forecast(
        self, observations: Series, horizon: int, inputs: Tensor | None = None, *, lengths: Lengths = None
    ) -> Forecast:
        """The ``horizon`` frames after each item's last. ``inputs`` must reach that far: ``(..., T + horizon, U)``."""
        check_horizon(horizon)
        system = self._system()
        frames = as_data(observations, None, lengths, None, (self.channels, 0), self.emission.device).y.shape[1]
        inputs = None if inputs is None else torch.as_tensor(inputs)
        covariates = covariates_of(inputs, frames + horizon, self.inputs, system.noise)
        data = self._data(observations, None if inputs is None else inputs[..., :frames, :], lengths)
        responsibilities, states = self._posterior(system, data)

        items = torch.arange(len(responsibilities), device=responsibilities.device)
        last = data.inside.sum(1) - 1
        ahead = last[:, None] + torch.arange(horizon + 1, device=last.device)
        covariates = covariates.expand(*data.batch, -1, -1).reshape(len(items), *covariates.shape[-2:])
        share, mean, cov = (x[items, last] for x in (responsibilities, states.means, states.covariances))
        moments = moments_ahead(system, share, mean, cov, covariates[items[:, None], ahead])
        return Forecast(*map(data.restored, moments))

    def m_step(self, state: EMState, data: Data) -> Values:
        (states, moments), shares, size = state.states, state.chain.responsibilities, len(self.initial_mean)
        dynamics, emission = (parts and joined(parts) for parts in (self._fixed(*DYNAMICS), self._fixed(*EMISSION)))
        totals = torch.tensordot(shares, moments, ([0, 1], [0, 1]))
        weights, process_cov = regime_regressions(totals, size, 2 * size, dynamics)  # type: ignore[arg-type]
        own = shares if self.emission.ndim == 3 else None
        emission, noise = emission_m_step(data, states, own, emission)  # type: ignore[arg-type]
        mean, cov = initial_m_step(data, states)
        switches, starts = chain_m_step(state.chain, self.prior, state.used, self._stays)
        return {
            **parted(weights, DYNAMICS, size),
            **parted(emission, EMISSION, size),
            "raw_process_cov": raw_covariance(process_cov),
            "log_noise": noise.log(),
            "initial_mean": mean,
            "raw_initial_cov": raw_covariance(cov),
            "switch_logits": switches,
            "initial_logits": starts,
        }

    def _e_step(self, state: EMState, data: Data) -> EMState:
        """The states given the last regimes, and then the regimes given those states."""
        system = System.of(state.values)
        factors = factors_of(system, data)
        states = infer_states(factors, data, state.chain.responsibilities)
        table, switches = data.labelled(regime_table(factors, states)), expected_switches(system, data, states.smoothed)
        chain = chain_e_step(table, switches, system.log_initial, data.lengths)
        bound = float((states.smoothed.log_likelihood + chain.log_likelihood).sum())
        return state._replace(states=states, chain=chain, bound=bound)

    def _table_of(self, state: EMState, data: Data) -> Tensor:
        return data.labelled(regime_table(factors_of(System.of(state.values), data), state.states))

    def _warm_start(self, data: Data) -> EMState:
        chain = independent_chain(self._posterior(self._system(), data)[0])
        return self._e_step(self._start(chain, values=self._values()), data)

    def _trial(self, start: EMState, data: Data) -> EMState:
        return self._run_em(start, data, _TRIAL_ROUNDS)[0]

    def _best_trial(self, data: Data) -> EMState:
        everywhere = data.inside[..., None].to(data.y.dtype)
        size = len(self.initial_mean)
        states = principal_states(data, size, math.ceil(2 * size / self.channels), _DOUBT)
        return self._trial(self._guessed(everywhere, data, states), data)

    def _regime_size(self) -> int:
        size, width = len(self.initial_mean), len(self.initial_mean) + 1 + self.inputs
        return size * width + size * (size + 1) // 2 + 1 + (self.emission.ndim == 3) * self.channels * (width + 1)

    def _parameter_count(self, regimes: int) -> int:
        """The state's basis and zero are free, which takes away more than the first state adds."""
        size = len(self.initial_mean)
        shared = (self.emission.ndim == 2) * self.channels * (size + 2 + self.inputs)
        return super()._parameter_count(regimes) - regimes + shared - size * (size - 1) // 2
