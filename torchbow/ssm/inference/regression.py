"""The M step of every regime that is a linear Gaussian regression, from the summed second moments of its frames.

The moments are those of ``v = (targets, regressors, 1, inputs)``.
"""

import math

import torch
from torch import Tensor

from torchbow.ops.kalman.model import symmetric

_RIDGE = 1e-9  # of a regressor's own square
_LEAST_NOISE = 1e-10  # of a target's variance
_EMPTY = 1e-9  # frames of the average regime that each counts among its own, so that an empty one is defined
_FEWEST_POOLED = 2.5  # frames of the common regression that each regime counts among its own
_POOLED = 200.0  # the same for one target. With more, a frame tells more, and fewer are counted.
_USUAL = 0.1  # frames of the usual noise that it counts


def quadratic_forms(weights: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """The log density of ``v`` is ``constant - vᵀ form v / 2``, where ``root`` is the noise's Cholesky factor."""
    size = root.shape[-1]
    eye = torch.eye(size, dtype=root.dtype, device=root.device)
    white = torch.linalg.solve_triangular(root, torch.cat([eye.expand_as(root), -weights], -1), upper=False)
    return white.mT @ white, -root.diagonal(0, -2, -1).log().sum(-1) - size * math.log(2 * math.pi) / 2


def regression(moments: Tensor, size: int, fixed: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Weights and residual scatter of the first ``size`` variables on the others.

    ``fixed`` has the weights that are to stay, in whole columns, and NaN for those to be learned.
    """
    gram, products = moments[..., size:, size:], moments[..., size:, :size]
    ridge = (_RIDGE * gram.diagonal(0, -2, -1) + 1e-30).diag_embed()
    if fixed is None:
        weights = torch.linalg.solve_ex(gram + ridge, products).result.mT
    else:
        free, given = fixed[..., :1, :].isnan().to(gram.dtype), fixed.nan_to_num()
        system = (gram + ridge) * free * free.mT + (1 - free[..., 0, :]).diag_embed()
        weights = given + torch.linalg.solve_ex(system, (products - gram @ given.mT) * free.mT).result.mT
    return weights, _scatter(moments, weights)


def _scatter(moments: Tensor, weights: Tensor) -> Tensor:
    size = weights.shape[-2]
    rows = moments[..., :size, :] - weights @ moments[..., size:, :]
    return symmetric(rows[..., :size] - rows[..., size:] @ weights.mT)


def regime_regressions(totals: Tensor, size: int, one: int, fixed: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each regime's weights and noise covariance, from ``(..., K, V, V)``. ``one`` is the place of the constant.

    A regime with few frames is drawn to the slopes and the noise that all have in common. Its bias stays its own, and a
    noise of quite another size too, so regimes that lie far apart, or are much calmer than the rest, lose nothing.
    """
    regimes, average = totals.shape[-3], totals.sum(-3, keepdim=True)
    average = average / average[..., one, one, None, None].clamp(min=_EMPTY)
    variances = (average.diagonal(0, -2, -1) - average[..., one].square())[..., :size].abs()
    floor = (_LEAST_NOISE * variances.where(variances > 0, 1)).diag_embed()
    totals = totals + _EMPTY * average
    counts = totals[..., one, one, None, None].clamp(min=_EMPTY)
    frames = counts.sum(-3, keepdim=True)
    within = totals - totals[..., one, None] * totals[..., None, one, :] / counts
    pooled = within.sum(-3, keepdim=True) / frames
    pooled[..., one, :] = pooled[..., one] = 0

    slopes, noise = regression(pooled, size)
    precision = torch.linalg.inv_ex(noise + floor).inverse

    def against_pooled(scatter: Tensor) -> tuple[Tensor, Tensor]:
        """Each regime's noise over the common one, and the geometric mean of that."""
        own = (precision * scatter).sum((-2, -1), keepdim=True).clamp(min=0) / size / counts + _LEAST_NOISE
        usual = ((counts * own.log()).sum(-3, keepdim=True) / frames).exp()
        return (counts * own + _USUAL * usual) / (counts + _USUAL), usual

    imagined = _FEWEST_POOLED * (regimes > 1)
    weights, scatter = regression(totals + imagined * against_pooled(_scatter(within, slopes))[0] * pooled, size, fixed)
    if regimes > 1 and (more := _POOLED / size**1.5) > 2 * imagined:
        own, usual = against_pooled(scatter * counts / (counts + imagined))
        scales, imagined = own * (usual / own) ** (1 / (1 + (usual / own).log().pow(4))), more
        weights, _ = regression(totals + imagined * scales * pooled, size, fixed)
        scatter = _scatter(totals, weights) + imagined * scales * noise
    cov = scatter / (counts + imagined)
    return weights, cov + floor + (_RIDGE * cov.diagonal(0, -2, -1).abs()).diag_embed()
