"""The linear Gaussian state-space model, as a layer."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchbow._internal.precision import full_precision
from torchbow.ops import Drive, Smoothed
from torchbow.ops.bridge import nan_where_invalid
from torchbow.ops.kalman.functions import smoothed
from torchbow.ssm.data import Data, covariates_of
from torchbow.ssm.dynamical import DynamicalModel
from torchbow.ssm.system import System

if TYPE_CHECKING:
    from torchbow.ssm.distributions import LinearGaussian


class LinearGaussianModel(DynamicalModel):
    """A :class:`SwitchingLDS` with one regime, in which inference is exact. Its parameters keep that regime's axis.

    Args:
        states: ``D``.
        channels: ``M``.
        inputs: ``U``, the number of control inputs.
    """

    def __init__(self, states: int, channels: int, *, inputs: int = 0) -> None:
        super().__init__(1, states, channels, inputs)

    @full_precision
    def forward(self, observations: Tensor, inputs: Tensor | None = None, *, lengths: Tensor | None = None) -> Smoothed:
        data = self._data(observations, inputs, lengths)
        _, states = self._posterior(self._system(), data)
        valid = ~states.log_likelihood.isnan() & data.covariates.sum((1, 2)).isfinite()
        return Smoothed(*(data.restored(nan_where_invalid(x, valid)) for x in states))

    def _posterior(self, system: System, data: Data) -> tuple[Tensor, Smoothed]:
        shared = system.sequences(data).shared
        size = len(system.initial_mean)
        weights = system.regimes.weights
        model = shared._replace(
            transition=weights[..., :size].expand_as(shared.transition),
            bias=data.covariates @ weights[0, :, size:].T,
            process_cov=system.regimes.process_cov.expand_as(shared.process_cov),
        )
        return torch.ones_like(data.y[..., :1]), smoothed(model)

    def distribution(self, frames: int, inputs: Tensor | None = None) -> "LinearGaussian":
        """The distribution of ``frames`` observations, for torch and Pyro."""
        from torchbow.ssm.distributions import LinearGaussian

        covariates_of(inputs, frames, self.inputs, self.emission)
        weights = None if self.transition_weights is None else self.transition_weights[0]
        return LinearGaussian(
            transition=self.transition[0],
            process_cov=self.process_cov[0],
            emission=self.emission,
            observation_cov=self.log_noise.exp().diag(),
            initial_mean=self.initial_mean,
            initial_cov=self.initial_cov,
            frames=frames,
            drive=Drive(self.transition_bias[0], self.emission_bias, inputs, weights, self.emission_weights),
        )
