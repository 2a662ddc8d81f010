"""A switching linear dynamical system as plain values, and as the parameters of a module.

With ``w[t]`` a one followed by the control inputs::

    z[0] ~ exp(log_initial)     z[t] ~ exp(log_transition[z[t - 1]])
    x[0] ~ N(mean, cov)         x[t] = weights[z[t]] @ (x[t - 1], w[t - 1]) + N(0, process_cov[z[t]])
                                y[t] = emission @ (x[t], w[t]) + N(0, diag(noise))
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.devices import cast_like, to_float64
from torchbow._internal.precision import Layer
from torchbow.ops.kalman.model import Model
from torchbow.ssm.data import Data
from torchbow.ssm.inference.chain import STAYING_LOGIT
from torchbow.ssm.inference.mean_field import Regimes, Sequences

_MEMORY, _TURN = 0.95, 0.2  # of the dynamics that a new module starts with: their decay, and radians a frame
_FIRST_NOISE = 0.1  # variance of its process and of its sensors


class System(NamedTuple):
    """Float64 values: the regimes, ``(M, D + 1 + U)``, ``(M,)``, ``(D,)`` and ``(D, D)``."""

    regimes: Regimes
    emission: Tensor
    noise: Tensor
    initial_mean: Tensor
    initial_cov: Tensor

    def sequences(self, data: Data) -> Sequences:
        """The part of the model that does not switch, with its data."""
        batch, size = len(data.y), len(self.initial_mean)
        offsets = data.covariates @ self.emission[:, size:].T
        nothing = self.initial_cov.new_zeros(1, size, size)
        constants = nothing, nothing[:, 0], nothing, self.emission[None, :, :size], self.noise[None]
        parameters = (x.expand(batch, *x.shape) for x in (*constants, self.initial_mean, self.initial_cov))
        return Sequences(Model(data.y - offsets, *parameters), data.covariates, data.stepped(), data.lengths)


def _covariance(raw: Tensor) -> Tensor:
    root = raw.tril(-1) + raw.diagonal(0, -2, -1).exp().diag_embed()
    return root @ root.mT


def _raw(cov: Tensor) -> Tensor:
    root = torch.linalg.cholesky(to_float64(cov))
    return root.tril(-1) + root.diagonal(0, -2, -1).log().diag_embed()


def assign(parameter: Tensor, value: Tensor) -> None:
    with torch.no_grad():
        parameter.copy_(cast_like(value, parameter))


class SystemModule(Layer):
    """The parameters of a :class:`System`. Covariances are held as Cholesky factors with a log diagonal."""

    def __init__(self, regimes: int, states: int, channels: int, inputs: int) -> None:
        super().__init__()
        if min(regimes, states, channels) < 1 or inputs < 0:
            raise ValueError(f"need at least one regime, state and channel, not {regimes}, {states} and {channels}")
        self.channels, self.inputs = channels, inputs
        turns = _TURN * torch.randn(regimes, states, states) / math.sqrt(2 * states)
        eye = torch.eye(states)
        self.transition = nn.Parameter(_MEMORY * torch.linalg.matrix_exp(turns - turns.mT))
        self.transition_bias = nn.Parameter(torch.zeros(regimes, states))
        self.transition_weights = nn.Parameter(torch.zeros(regimes, states, inputs)) if inputs else None
        self.raw_process_cov = nn.Parameter(math.log(_FIRST_NOISE) / 2 * eye.repeat(regimes, 1, 1))
        self.emission = nn.Parameter(torch.randn(channels, states) / math.sqrt(states))
        self.emission_bias = nn.Parameter(torch.zeros(channels))
        self.emission_weights = nn.Parameter(torch.zeros(channels, inputs)) if inputs else None
        self.log_noise = nn.Parameter(torch.full((channels,), math.log(_FIRST_NOISE)))
        self.initial_mean = nn.Parameter(torch.zeros(states))
        self.raw_initial_cov = nn.Parameter(0 * eye)
        self.switch_logits = nn.Parameter(STAYING_LOGIT * torch.eye(regimes)) if regimes > 1 else None
        self.initial_logits = nn.Parameter(torch.zeros(regimes)) if regimes > 1 else None

    @property
    def process_cov(self) -> Tensor:
        """Each regime's, ``(K, D, D)``. It may be assigned to."""
        return _covariance(self.raw_process_cov)

    @process_cov.setter
    def process_cov(self, cov: Tensor) -> None:
        assign(self.raw_process_cov, _raw(cov))

    @property
    def initial_cov(self) -> Tensor:
        """``(D, D)``. It may be assigned to."""
        return _covariance(self.raw_initial_cov)

    @initial_cov.setter
    def initial_cov(self, cov: Tensor) -> None:
        assign(self.raw_initial_cov, _raw(cov))

    def _system(self) -> System:
        def joined(matrix: Tensor, bias: Tensor, weights: Tensor | None) -> Tensor:
            return to_float64(torch.cat([matrix, bias[..., None], *([] if weights is None else [weights])], -1))

        weights = joined(self.transition, self.transition_bias, self.transition_weights)
        switches = weights.new_zeros(1, 1) if self.switch_logits is None else to_float64(self.switch_logits)
        starts = weights.new_zeros(1) if self.initial_logits is None else to_float64(self.initial_logits)
        return System(
            Regimes(
                weights, _covariance(to_float64(self.raw_process_cov)), switches.log_softmax(-1), starts.log_softmax(-1)
            ),
            emission=joined(self.emission, self.emission_bias, self.emission_weights),
            noise=to_float64(self.log_noise).exp(),
            initial_mean=to_float64(self.initial_mean),
            initial_cov=_covariance(to_float64(self.raw_initial_cov)),
        )

    def _take(self, system: System) -> None:
        regimes, size = system.regimes, len(system.initial_mean)
        values = {
            "transition": regimes.weights[..., :size],
            "transition_bias": regimes.weights[..., size],
            "transition_weights": regimes.weights[..., size + 1 :],
            "raw_process_cov": _raw(regimes.process_cov),
            "emission": system.emission[:, :size],
            "emission_bias": system.emission[:, size],
            "emission_weights": system.emission[:, size + 1 :],
            "log_noise": system.noise.log(),
            "initial_mean": system.initial_mean,
            "raw_initial_cov": _raw(system.initial_cov),
            "switch_logits": regimes.log_transition,
            "initial_logits": regimes.log_initial,
        }
        for name, parameter in self.named_parameters(recurse=False):
            assign(parameter, values[name])
