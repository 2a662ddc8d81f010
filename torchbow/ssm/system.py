"""A switching linear dynamical system as plain values.

With ``w[t]`` a one followed by the control inputs::

    z[0] ~ exp(log_initial)     z[t] ~ softmax(log_transition[z[t - 1]] + switching @ (x[t - 1], w[t - 1]))
    x[0] ~ N(mean, cov)         x[t] = weights[z[t]] @ (x[t - 1], w[t - 1]) + N(0, process_cov[z[t]])
                                y[t] = emission[z[t]] @ (x[t], w[t]) + N(0, diag(noise[z[t]]))
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.ssm.base import covariance
from torchbow.ssm.inference.em import Values

DYNAMICS = "transition", "transition_bias", "transition_weights"
EMISSION = "emission", "emission_bias", "emission_weights"


class System(NamedTuple):
    """Float64 values. ``E`` is one if the regimes share their emission, and else ``K``.

    Attributes:
        weights: ``(K, D, D + 1 + U)``.
        process_cov: ``(K, D, D)``.
        log_transition: ``(K, K)``.
        log_initial: ``(K,)``.
        emission: ``(E, M, D + 1 + U)``.
        noise: ``(E, M)``.
        initial_mean: ``(D,)``.
        initial_cov: ``(D, D)``.
        switching: ``(K, D + 1 + U)``, if the switches depend on the state or the inputs.
    """

    weights: Tensor
    process_cov: Tensor
    log_transition: Tensor
    log_initial: Tensor
    emission: Tensor
    noise: Tensor
    initial_mean: Tensor
    initial_cov: Tensor
    switching: Tensor | None = None

    @classmethod
    def of(cls, values: Values) -> "System":
        """From a module's parameters."""
        weights, emission = (joined([values[x] for x in names if x in values]) for names in (DYNAMICS, EMISSION))
        return cls(
            weights=weights,
            process_cov=covariance(values["raw_process_cov"]),
            log_transition=values.get("switch_logits", weights.new_zeros(1, 1)).log_softmax(-1),
            log_initial=values.get("initial_logits", weights.new_zeros(1)).log_softmax(-1),
            emission=emission.reshape(-1, *emission.shape[-2:]),
            noise=values["log_noise"].exp().reshape(-1, emission.shape[-2]),
            initial_mean=values["initial_mean"],
            initial_cov=covariance(values["raw_initial_cov"]),
            switching=switching_weights(values),
        )

    def switches(self, means: Tensor, covariates: Tensor) -> Tensor:
        """The log probabilities of the next regime ``(..., K, K)``, from a state ``(..., D)`` and ``(..., 1 + U)``."""
        if self.switching is None:
            return self.log_transition
        pushes = torch.cat([means, covariates], -1) @ self.switching.T
        return (self.log_transition + pushes[..., None, :]).log_softmax(-1)


def joined(parts: list[Tensor]) -> Tensor:
    """A matrix, a bias and any weights of the inputs, side by side."""
    return torch.cat([parts[0], parts[1][..., None], *parts[2:]], -1)


def parted(weights: Tensor, names: tuple[str, ...], states: int) -> Values:
    """The inverse of :func:`joined`."""
    parts = weights[..., :states], weights[..., states], weights[..., states + 1 :]
    return {name: part for name, part in zip(names, parts) if part.numel()}


def switching_weights(values: Values) -> Tensor | None:
    if "switch_state_weights" not in values and "switch_input_weights" not in values:
        return None
    zeros = 0 * joined([values[name] for name in DYNAMICS if name in values])[:, 0]
    states = values["transition"].shape[-1]
    by_state = values.get("switch_state_weights", zeros[:, :states])
    return joined([by_state, zeros[:, states], values.get("switch_input_weights", zeros[:, states + 1 :])])
