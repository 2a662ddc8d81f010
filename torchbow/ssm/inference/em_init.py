"""The states that EM starts from, which need no luck."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow.ops import Smoothed
from torchbow.ssm.data import Data
from torchbow.ssm.inference.mean_field import States, step_moments


def principal_states(data: Data, size: int, lags: int, doubt: float) -> States:
    """The leading components of each frame with its next few, which reveal states that one frame cannot.

    Their own variance is one, and ``doubt`` is that of the guess.
    """
    mean, variance = data.channel_moments()
    standard = _impute_missing((data.y - mean) * variance.rsqrt())
    stacked = pad(standard, (0, 0, 0, lags - 1)).unfold(1, lags, 1).flatten(2) * data.inside[..., None]
    cov = stacked.flatten(0, 1).T @ stacked.flatten(0, 1) / data.inside.sum()
    variances, axes = (x[..., -size:].to(cov.device) for x in torch.linalg.eigh(cov.cpu()))
    means = stacked @ axes * (variances.clamp(min=0) + 1e-6).rsqrt()
    covs = doubt * torch.ones_like(means).diag_embed()
    smoothed = Smoothed(means.new_zeros(len(means)), means, covs, 0 * covs[:, 1:])
    moments = step_moments(smoothed, data.covariates, data.stepped(), size, size)
    return States(smoothed, moments)


def _impute_missing(y: Tensor) -> Tensor:
    """A missing value takes the mean of its neighbours in time, or else zero."""
    before = pad(y[:, :-1], (0, 0, 1, 0), value=math.nan)
    after = pad(y[:, 1:], (0, 0, 0, 1), value=math.nan)
    return y.where(~y.isnan(), torch.stack([before, after]).nanmean(0)).nan_to_num()
