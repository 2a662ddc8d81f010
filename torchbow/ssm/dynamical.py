"""What the linear and the switching model both do: learn, draw and forecast."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbow._internal.checks import Samples
from torchbow._internal.devices import cast_like
from torchbow._internal.precision import full_precision
from torchbow._internal.tensors import Progress
from torchbow.ops import Smoothed
from torchbow.ops.bridge import flatten_batch
from torchbow.ssm.data import Data, covariates_of, make_data, training_data
from torchbow.ssm.inference.em_init import initialise_em
from torchbow.ssm.inference.system_em import fit_system, prune_regimes
from torchbow.ssm.prediction import Forecast, Trajectory, moments_ahead, simulate
from torchbow.ssm.sticky import StickyHDP
from torchbow.ssm.system import System, SystemModule


class DynamicalModel(SystemModule):
    """Base of the models with a continuous state.

    Observations are ``(..., T, M)``, in which a NaN is one missing value. Control inputs are ``(..., T, U)``:
    row ``t`` acts on the observation at ``t`` and on the step after it. ``lengths`` are the frames in use of a
    padded batch.
    """

    prior: StickyHDP | None = None

    def _data(self, observations: Tensor, inputs: Tensor | None, lengths: Tensor | None) -> Data:
        return make_data(observations, inputs, lengths, self.channels, self.inputs)

    def _posterior(self, system: System, data: Data) -> tuple[Tensor, Smoothed]:
        """Each frame's regime probabilities, and the states with the (bound on the) log-likelihood."""
        raise NotImplementedError

    @torch.no_grad()
    @full_precision
    def fit(
        self,
        observations: Samples,
        inputs: Samples | None = None,
        *,
        lengths: Tensor | None = None,
        steps: int = 100,
        progress: Progress | None = None,
    ) -> Tensor:
        """Learn every parameter from scratch by EM, in at most ``steps`` rounds after the start.

        The result depends on the data alone. Returns the (bound on the) log-likelihood after each round.
        """
        data = training_data(observations, inputs, lengths, self.channels, self.inputs, self.transition.device)
        regimes, states = self.transition_bias.shape
        state = initialise_em(data, regimes, states, self.prior)
        state, bounds = fit_system(state, data, self.prior, max(steps, 1), progress)
        if self.prior is not None:
            state, more = fit_system(prune_regimes(state, data, self.prior), data, self.prior, steps - len(bounds))
            bounds += more
        self._take(state.system)
        return torch.tensor(bounds, dtype=torch.float64)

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
        self,
        observations: Tensor,
        horizon: int,
        inputs: Tensor | None = None,
        *,
        lengths: Tensor | None = None,
    ) -> Forecast:
        """The ``horizon`` frames after each item's last. ``inputs`` must reach that far: ``(..., T + horizon, U)``."""
        if horizon < 1:
            raise ValueError(f"the horizon is a number of frames, at least one, not {horizon}")
        system, frames = self._system(), observations.shape[-2]
        covariates = covariates_of(inputs, frames + horizon, self.inputs, system.noise)
        data = self._data(observations, None if inputs is None else inputs[..., :frames, :], lengths)
        responsibilities, states = self._posterior(system, data)

        items = torch.arange(len(responsibilities), device=responsibilities.device)
        last = data.inside.sum(1) - 1
        ahead = last[:, None] + torch.arange(horizon + 1, device=last.device)
        covariates = covariates.expand(*data.batch, -1, -1).reshape(len(items), *covariates.shape[-2:])
        share, mean, covariance = (x[items, last] for x in (responsibilities, states.means, states.covariances))
        moments = moments_ahead(system, share, mean, covariance, covariates[items[:, None], ahead])
        return Forecast(*map(data.restored, moments))
