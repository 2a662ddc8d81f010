"""The linear Gaussian state-space model, as a layer."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow._internal.precision import full_precision
from torchbow.ops import Drive, Smoothed
from torchbow.ops.bridge import nan_where_invalid
from torchbow.ops.kalman.functions import after_vague_start, filtered, smoothed
from torchbow.ops.kalman.model import Model
from torchbow.ssm.base import Filtering
from torchbow.ssm.data import Data, Lengths, Series, covariates_of
from torchbow.ssm.dynamical import DynamicalModel
from torchbow.ssm.prediction import Belief
from torchbow.ssm.system import System

if TYPE_CHECKING:
    from torchbow.ssm.distributions import LinearGaussian


class LinearGaussianModel(DynamicalModel):
    """A :class:`SwitchingLDS` with one regime, in which inference is exact. Its parameters keep that regime's axis.

    Args:
        states: ``D``.
        channels: ``M``.
        inputs: ``U``, the number of control inputs.

    Example:
        >>> import torch
        >>> from torchbow import ssm
        >>> walk = torch.randn(100, 1).cumsum(0)
        >>> model = ssm.LinearGaussianModel(states=1, channels=1)
        >>> _ = model.fit(walk + 0.5 * torch.randn(100, 1))
        >>> model.forecast(walk, horizon=5).means.shape
        torch.Size([5, 1])
    """

    def __init__(self, states: int, channels: int, *, inputs: int = 0) -> None:
        super().__init__(1, states, channels, inputs)

    @full_precision
    def forward(self, observations: Series, inputs: Series = None, *, lengths: Lengths = None) -> Smoothed:
        """Smooth: infer the states from all frames, with gradients.

        Args:
            observations: ``(..., T, M)``, NaN where missing; or a list of sequences, a masked array or a DataFrame.
            inputs: The control inputs ``(..., T, U)``, if the model has any.
            lengths: Frames in use of a padded batch, or those of sequences that lie end to end.

        Returns:
            The log-likelihood, and the states' means ``(..., T, D)`` and covariances.
        """
        data = self._data(observations, inputs, lengths)
        _, states = self._posterior(self._system(), data)
        valid = ~states.log_likelihood.isnan() & data.covariates.sum((1, 2)).isfinite()
        total, means, covs, cross = (nan_where_invalid(x, valid) for x in states)
        cross = data.by_frame(pad(cross, (0, 0, 0, 0, 0, 1)))[:-1] if data.is_joined else data.restored(cross)
        return Smoothed(data.restored(total), data.by_frame(means), data.by_frame(covs), cross)

    def most_likely(self, observations: Series, inputs: Series = None, *, lengths: Lengths = None) -> Tensor:
        """The most probable path of states, ``(..., T, D)``. For a Gaussian, that is the means."""
        return self(observations, inputs, lengths=lengths).means

    def _posterior(self, system: System, data: Data) -> tuple[Tensor, Smoothed]:
        model = _kalman_model(system, data, system.initial_mean, system.initial_cov)
        return torch.ones_like(data.y[..., :1]), after_vague_start(model, smoothed(model))

    def _filtered(self, system: System, data: Data, first: Belief) -> tuple[Filtering, Belief]:
        total, means, covs = filtered(_kalman_model(system, data, first.means[:, 0], first.covs[:, 0]), None)
        found = Filtering(torch.ones_like(data.y[..., :1]), means, covs, total)
        return found, Belief(first.shares, means[:, -1:], covs[:, -1:])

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


def _kalman_model(system: System, data: Data, mean: Tensor, cov: Tensor) -> Model:
    batch, size = len(data.y), len(system.initial_mean)
    return Model(
        y=data.y - data.covariates @ system.emission[0, :, size:].T,
        transition=system.weights[..., :size].expand(batch, -1, -1, -1),
        bias=data.covariates @ system.weights[0, :, size:].T,
        process_cov=system.process_cov.expand(batch, -1, -1, -1),
        emission=system.emission[..., :size].expand(batch, -1, -1, -1),
        noise=system.noise.expand(batch, -1, -1),
        initial_mean=mean.expand(batch, -1),
        initial_cov=cov.expand(batch, -1, -1),
    )
