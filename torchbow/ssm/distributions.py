"""Whole sequences as distributions that torch and Pyro accept. The event is ``(frames, ...)``."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchbow import ops
from torchbow._internal.checks import with_time_axis
from torchbow._internal.dependencies import torchscript_optional
from torchbow._internal.devices import cast_like, is_known_true, sample_like, to_float64
from torchbow.ops.kalman.model import ldl
from torchbow.ssm.inference.chain import draw_path

with torchscript_optional():
    from pyro.distributions import TorchDistribution


class _Sequences(TorchDistribution):
    """The ops check the parameters and take NaN as missing, so torch's own validation stays off."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, batch_shape: torch.Size, event_shape: Sequence[int]) -> None:
        super().__init__(batch_shape, torch.Size(event_shape), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        expanded = copy.copy(self)
        expanded._batch_shape = torch.broadcast_shapes(self.batch_shape, batch_shape)
        return expanded

    def _expanded(self, value: Tensor) -> Tensor:
        leading = value.ndim - len(self.event_shape)
        if leading < 0 or value.shape[leading:] != self.event_shape:
            raise ValueError(f"a value must end in {tuple(self.event_shape)}, not be {tuple(value.shape)}")
        return value.expand(*torch.broadcast_shapes(value.shape[:leading], self.batch_shape), *self.event_shape)


class LinearGaussian(_Sequences):
    """Observations ``(frames, M)`` of a linear Gaussian model. A NaN in a value is one missing value.

    Args:
        transition: ``A``: ``(D, D)``, or ``(..., T, D, D)``, where row ``t`` leads from frame ``t`` to ``t + 1``.
        process_cov: ``Q``, shaped likewise. It may be singular.
        emission: ``H``: ``(M, D)`` or ``(..., T, M, D)``.
        observation_cov: ``R``: ``(M, M)`` or ``(..., T, M, M)``. It may be zero.
        initial_mean: Of the state at frame 0 before it is observed, ``(..., D)``.
        initial_cov: ``(..., D, D)``.
        frames: ``T``.
        drive: Biases and control inputs.

    Example:
        >>> import torch
        >>> from torchbow import ssm
        >>> one = torch.eye(1)
        >>> ssm.LinearGaussian(one, one, one, one, torch.zeros(1), one, frames=50).sample((3,)).shape
        torch.Size([3, 50, 1])
    """

    support, has_rsample = constraints.independent(constraints.real, 2), True

    def __init__(
        self,
        transition: Tensor,
        process_cov: Tensor,
        emission: Tensor,
        observation_cov: Tensor,
        initial_mean: Tensor,
        initial_cov: Tensor,
        *,
        frames: int,
        drive: ops.Drive | None = None,
    ) -> None:
        self._parameters = transition, process_cov, emission, observation_cov, initial_mean, initial_cov
        self._emission = emission
        self._observation_cov = observation_cov
        self._drive = drive or ops.Drive()
        own_axes = zip((*self._parameters, *self._drive), (3, 3, 3, 3, 1, 2, 2, 2, 2, 3, 3))
        batch = torch.broadcast_shapes(*(x.shape[:-axes] for x, axes in own_axes if x is not None))
        super().__init__(batch, (frames, emission.shape[-2]))

    def _run(self, function: Any, value: Tensor, **options: Any) -> Any:
        return function(self._expanded(value), *self._parameters, drive=self._drive, missing="channel", **options)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._run(ops.kalman_log_likelihood, value)

    def posterior(self, value: Tensor) -> ops.Smoothed:
        """The states, given the observations."""
        return self._run(ops.kalman_smoother, value)

    def sample_states(self, value: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        """One reparameterised path of states, given the observations."""
        return self._run(ops.kalman_sample, value, generator=generator)

    @property
    def mean(self) -> Tensor:
        return self._emitted(self._run(ops.kalman_filter, self._unobserved(())).means)

    def rsample(self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None) -> Tensor:
        clean = self._emitted(self.sample_states(self._unobserved(sample_shape), generator=generator))
        mixing, variances = ldl(to_float64(self._observation_cov))
        deviations = variances.where(variances > 0, 1).sqrt() * (variances > 0)
        normal = sample_like(torch.randn, clean.shape, variances, generator)
        return clean + cast_like((mixing @ (deviations * normal)[..., None])[..., 0], clean)

    def _unobserved(self, sample_shape: Sequence[int]) -> Tensor:
        return self._parameters[0].new_full(self.shape(torch.Size(sample_shape)), torch.nan)

    def _emitted(self, states: Tensor) -> Tensor:
        drive = self._drive
        emitted = (self._emission @ states[..., None])[..., 0]
        if drive.emission_weights is not None and drive.inputs is not None:
            emitted = emitted + (drive.emission_weights @ drive.inputs[..., None])[..., 0]
        return emitted if drive.emission_bias is None else emitted + drive.emission_bias


class HiddenMarkov(_Sequences):
    """Observations ``(frames, *event)`` of a hidden Markov model. A frame with a NaN is missing.

    Args:
        emission: Any distribution with the batch shape ``(K,)`` or ``(..., T or 1, K)``.
        switch_logits: From row to column, ``(K, K)`` or ``(..., T or 1, K, K)``. They are normalised here.
        initial_logits: ``(..., K)``, likewise.
        frames: ``T``.

    Example:
        >>> import torch
        >>> from torchbow import ssm
        >>> emission = torch.distributions.Normal(torch.tensor([0.0, 5.0]), 1.0)
        >>> chain = ssm.HiddenMarkov(emission, 2 * torch.eye(2), torch.zeros(2), frames=4)
        >>> chain.most_likely(torch.tensor([0.1, -0.3, 5.2, 4.6])).tolist()
        [0, 0, 1, 1]
    """

    def __init__(self, emission: Distribution, switch_logits: Tensor, initial_logits: Tensor, *, frames: int) -> None:
        count, table = initial_logits.shape[-1], initial_logits.new_empty(frames, 0)
        if emission.batch_shape[-1:] != (count,) or emission.batch_shape[-2:-1] not in ((), (1,), (frames,)):
            wanted = f"({count},) or (..., {frames} or 1, {count})"
            raise ValueError(f"the emission's batch shape must be {wanted}, not {tuple(emission.batch_shape)}")
        self.emission = emission
        self.log_transition = with_time_axis("switch_logits", switch_logits, (count, count), table).log_softmax(-1)
        self.log_initial = initial_logits.log_softmax(-1)
        leading = emission.batch_shape[:-2], switch_logits.shape[:-3], initial_logits.shape[:-1]
        super().__init__(torch.broadcast_shapes(*leading), (frames, *emission.event_shape))

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        return constraints.independent(self.emission.support, 1)

    def _chain(self, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value = self._expanded(value).unsqueeze(-len(self.event_shape))
        missing = value.isnan()
        if value.is_floating_point() and not is_known_true(
            ~missing.any()
        ):  # any value in the support will do in their place
            value = torch.where(missing, self.emission.sample(), value)
        gone = missing.flatten(-len(self.event_shape)).any(-1, keepdim=True)
        return self.emission.log_prob(value).masked_fill(gone, 0), self.log_transition, self.log_initial

    def log_prob(self, value: Tensor) -> Tensor:
        return ops.hmm_log_likelihood(*self._chain(value))

    def posterior(self, value: Tensor) -> Tensor:
        """Probability of each regime, ``(..., T, K)``."""
        return ops.hmm_posteriors(*self._chain(value))

    def most_likely(self, value: Tensor) -> Tensor:
        """The most probable regimes, ``(..., T)``."""
        return ops.hmm_viterbi(*self._chain(value))

    def sample_states(self, value: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        """One path of regimes, given the observations."""
        return ops.hmm_sample(*self._chain(value), generator=generator)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = torch.Size([*sample_shape, *self.batch_shape, self.event_shape[0]])
        path = draw_path(self.log_transition, self.log_initial, shape, None)
        each = self.emission.expand(torch.Size([*shape, self.log_initial.shape[-1]])).sample()
        index = path.reshape(*shape, *[1] * len(self.event_shape))
        return each.take_along_dim(index, len(shape)).squeeze(len(shape))
