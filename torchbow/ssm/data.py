"""Sequences as the models take them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchbow._internal.devices import cast_like, float64_device, to_float64
from torchbow._internal.tensors import length_mask
from torchbow.ops.bridge import flatten_batch

Series = Any
"""A tensor, an array, a masked array, a DataFrame, or a list of such sequences."""

Lengths = Tensor | Sequence[int] | None

UNKNOWN = -1  # the label of a frame that has none
_RULED_OUT = -1e6  # the log-likelihood of a regime that a label denies


class Data(NamedTuple):
    """Float64 values with one batch axis.

    Attributes:
        y: The observations, NaN where missing and in the padding, ``(B, T, M)``.
        covariates: A one and then the control inputs, ``(B, T, 1 + U)``.
        inside: Which frames are not padding, ``(B, T)``.
        lengths: Frames in use, ``(B,)``, or None for all.
        batch: The caller's leading axes.
        like: The caller's observations.
        labels: The known regimes, ``(B, T)``, if any are.
        is_joined: Whether the caller's sequences lay end to end.
        features: Whatever a model derives from the data once for all rounds of EM.
    """

    y: Tensor
    covariates: Tensor
    inside: Tensor
    lengths: Tensor | None
    batch: torch.Size
    like: Tensor
    labels: Tensor | None = None
    is_joined: bool = False
    features: Any = None

    def restored(self, x: Tensor) -> Tensor:
        """A result with the caller's leading axes, type and device."""
        return cast_like(x, self.like).reshape((*self.batch, *x.shape[1:]))

    def by_frame(self, x: Tensor) -> Tensor:
        """The same for a result with a row a frame. Sequences that came end to end go back so."""
        if not x.is_floating_point():
            x = x[self.inside] if self.is_joined else x.reshape((*self.batch, *x.shape[1:]))
            return x.to(self.like.device)
        return cast_like(x[self.inside], self.like) if self.is_joined else self.restored(x)

    def labelled(self, table: Tensor) -> Tensor:
        """Log-likelihoods ``(B, T, K)`` in which a frame with a label can be in no other regime."""
        if self.labels is None:
            return table
        labels, regimes = self.labels[..., None], torch.arange(table.shape[-1], device=table.device)
        return table + _RULED_OUT * ((labels != UNKNOWN) & (labels != regimes))

    def stepped(self) -> Tensor:
        """Which frames are reached by a step: all but the first and the padding."""
        return self.inside & (torch.arange(self.y.shape[1], device=self.y.device) > 0)

    def channel_moments(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of each channel. One that never varies counts as varying like the others."""
        mean = self.y.nanmean((0, 1)).nan_to_num()
        variance = (self.y - mean).square().nanmean((0, 1)).nan_to_num()
        varies = variance > 1e-20 * mean.square()
        return mean, variance.where(varies, variance.mean().where(varies.any(), 1))


def _as_tensor(values: Series, missing: float) -> Tensor:
    if isinstance(values, Tensor):
        return values
    if hasattr(values, "to_numpy"):
        values = values.to_numpy(dtype=float, na_value=missing)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), missing)
    return torch.tensor(np.array(values, order="C"))


def _padded(values: Series, missing: float, own_axes: int, sizes: list[int] | None) -> tuple[Tensor, Tensor | None]:
    """One tensor, and the lengths if it was made of several sequences. ``sizes`` cut sequences that lie end to end."""
    if isinstance(values, (list, tuple)) and len(values):
        parts = [_as_tensor(part, missing) for part in values]
        if parts[0].ndim <= own_axes:  # a list of frames
            return torch.stack(parts), None
    elif sizes is None:
        return _as_tensor(values, missing), None
    else:
        parts = list(_as_tensor(values, missing).split(sizes))
    if len({part.shape[1:] for part in parts}) > 1 or not all(map(len, parts)):
        raise ValueError(f"sequences need frames and the same channels, not {[tuple(x.shape) for x in parts[:8]]}")
    return pad_sequence(parts, batch_first=True), torch.tensor([len(part) for part in parts])


def as_data(
    observations: Series, inputs: Series, lengths: Lengths, labels: Series, sizes: tuple[int, int], device: torch.device
) -> Data:
    """From data as people have it, for a model of so many channels and inputs. What is no tensor goes to ``device``."""
    counts = None if lengths is None else lengths if isinstance(lengths, Tensor) else torch.tensor(np.array(lengths))
    is_one = not isinstance(observations, (list, tuple)) and len(observations.shape) == 2
    cuts = counts.tolist() if is_one and counts is not None and counts.ndim == 1 and len(counts) > 1 else None
    cuts = cuts if cuts and sum(cuts) == len(observations) else None
    y, own_counts = _padded(observations, torch.nan, 1, cuts)
    if own_counts is not None and counts is not None and not cuts:
        raise ValueError("a list of sequences has its own lengths; leave them out")
    y = y if y.is_floating_point() else y.to(torch.get_default_dtype())
    if not isinstance(observations, Tensor):
        y = y.to(float64_device(device))
    controls = None if inputs is None else _padded(inputs, torch.nan, 1, cuts)[0].to(float64_device(y.device))
    data = make_data(y, controls, counts if own_counts is None else own_counts, *sizes)._replace(is_joined=bool(cuts))
    if labels is None:
        return data
    known = _padded(labels, UNKNOWN, 0, cuts)[0].nan_to_num(UNKNOWN).long().to(data.y.device)
    if known.shape != (*data.batch, data.y.shape[1]):
        raise ValueError(f"need a label for each frame, {(*data.batch, data.y.shape[1])}, not {tuple(known.shape)}")
    return data._replace(labels=known.reshape(data.inside.shape).where(data.inside, UNKNOWN))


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


def check_for_training(data: Data, regimes: int) -> None:
    """Refuse what nothing can be learned from, and what would be learned wrongly."""
    frames, lengths = data.y.shape[1], data.lengths
    if lengths is not None and (data.like.ndim == 2 < len(lengths) + 1 or lengths.max() > frames or lengths.min() < 1):
        raise ValueError(f"the lengths must add up to the {frames} frames, or be those of a padded batch; mend them")
    if data.y.isinf().any() or not data.covariates.isfinite().all():
        raise ValueError("an observation is infinite or an input is not finite: mark a missing observation with NaN")
    if data.y.isfinite().any(-1).sum(1).clamp(min=1).sub(1).sum() < 2:
        raise ValueError("need three observed frames or more to learn from")
    if data.labels is not None and not UNKNOWN <= data.labels.min() <= data.labels.max() < regimes:
        raise ValueError(f"a label is a regime from 0 to {regimes - 1}, or {UNKNOWN} where it is not known")
