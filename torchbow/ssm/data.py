"""Sequences as the models take them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import Samples
from torchbow._internal.devices import cast_like, float64_device, to_float64
from torchbow._internal.tensors import length_mask
from torchbow.ops.bridge import flatten_batch


class Data(NamedTuple):
    """Float64 values with one batch axis.

    Attributes:
        y: The observations, NaN where missing and in the padding, ``(B, T, M)``.
        covariates: A one and then the control inputs, ``(B, T, 1 + U)``.
        inside: Which frames are not padding, ``(B, T)``.
        lengths: Frames in use, ``(B,)``, or None for all.
        batch: The caller's leading axes.
        like: The caller's observations.
    """

    y: Tensor
    covariates: Tensor
    inside: Tensor
    lengths: Tensor | None
    batch: torch.Size
    like: Tensor

    def restored(self, x: Tensor) -> Tensor:
        """A result with the caller's leading axes, type and device."""
        return cast_like(x, self.like).reshape((*self.batch, *x.shape[1:]))

    def stepped(self) -> Tensor:
        """Which frames are reached by a step: all but the first and the padding."""
        return self.inside & (torch.arange(self.y.shape[1], device=self.y.device) > 0)

    def channel_moments(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of each channel. One that never varies counts as varying like the others."""
        mean = self.y.nanmean((0, 1)).nan_to_num()
        variance = (self.y - mean).square().nanmean((0, 1)).nan_to_num()
        varies = variance > 1e-20 * mean.square()
        return mean, variance.where(varies, variance.mean().where(varies.any(), 1))


def make_data(
    observations: Tensor, inputs: Tensor | None, lengths: Tensor | None, channels: int, controls: int
) -> Data:
    if observations.ndim < 2 or observations.shape[-1] != channels or not observations.shape[-2]:
        cure = ": add a last axis with [..., None]" if channels == 1 else ""
        raise ValueError(f"observations must be (..., frames, {channels}), not {tuple(observations.shape)}{cure}")
    y, frames = to_float64(observations), observations.shape[-2]
    covariates = covariates_of(inputs, frames, controls, y)
    counts = torch.full((), frames, device=y.device) if lengths is None else lengths.to(y.device)
    batch, (y, covariates, counts) = flatten_batch((y, 2), (covariates, 2), (counts, 0))
    inside = length_mask(counts, frames, y.device)
    if lengths is not None:
        y = y.where(inside[..., None], torch.nan)
        covariates = covariates.where(inside[..., None], 0)
    return Data(y, covariates, inside, None if lengths is None else counts, batch, observations)


def covariates_of(inputs: Tensor | None, frames: int, controls: int, like: Tensor) -> Tensor:
    found = (frames, 0) if inputs is None else tuple(inputs.shape)
    if found[-2:] != (frames, controls):
        given = "none" if inputs is None else found
        raise ValueError(f"a model built with inputs={controls} needs inputs (..., {frames}, {controls}), not {given}")
    return (
        like.new_ones(frames, 1) if inputs is None else torch.nn.functional.pad(to_float64(inputs), (1, 0), value=1.0)
    )


def training_data(
    observations: Samples,
    inputs: Samples | None,
    lengths: Tensor | None,
    channels: int,
    controls: int,
    device: torch.device,
) -> Data:
    """As :func:`make_data`, from arrays too, and refusing what nothing can be learned from."""

    def placed(values: Samples) -> Tensor:
        return torch.as_tensor(values).detach().to(float64_device(device))

    data = make_data(placed(observations), None if inputs is None else placed(inputs), lengths, channels, controls)
    if data.y.isinf().any() or not data.covariates.isfinite().all():
        raise ValueError("an observation is infinite or an input is not finite: mark a missing observation with NaN")
    if data.y.isfinite().any(-1).sum(1).clamp(min=1).sub(1).sum() < 2:
        raise ValueError("need three observed frames or more to learn from")
    return data
