"""Gaussian emissions with a full covariance, whose mean may follow the frames before."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal
from torch.nn.functional import pad

from torchbow._internal.devices import is_known_true, sample_like
from torchbow.ops.kalman.linear_recursion import recur
from torchbow.ssm.base import cholesky_factor, covariance, raw_covariance
from torchbow.ssm.data import Data
from torchbow.ssm.inference.em import Values
from torchbow.ssm.inference.regression import quadratic_forms, regime_regressions
from torchbow.ssm.markov.emissions import Emission, Features, Fixed, median, nothing_fixed

_MEMORY = 0.9  # of a new model's first lag
_MOST_HELD = 1 << 24  # values in the covariances of frames that each lack other channels


class _Gaps(NamedTuple):
    """The frames that lack some of their channels, and their own values and regressors."""

    where: Tensor
    targets: Tensor
    regressors: Tensor


def held(y: Tensor) -> Tensor:
    """A missing value is the last one that was seen on its channel, if any was."""
    frames = torch.arange(y.shape[1], device=y.device)[:, None]
    return y.gather(1, (frames * ~y.isnan()).cummax(1).values)


class GaussianRegression(Emission):
    """``y[t] = bias + Σ coefficients[lag] @ y[t - 1 - lag] + N(0, cov)``. Of order 0, the bias is named ``means``."""

    def __init__(self, channels: int, order: int) -> None:
        super().__init__(channels)
        self.order, self.bias = order, "bias" if order else "means"

    def parameters(self, regimes: int) -> Values:
        coefficients = torch.zeros(regimes, self.order, self.channels, self.channels)
        coefficients[:, :1] = _MEMORY * torch.eye(self.channels)
        values = {
            self.bias: torch.randn(regimes, self.channels),
            "raw_cov": torch.zeros(regimes, self.channels, self.channels),
        }
        return values | ({"coefficients": coefficients} if self.order else {})

    def size(self) -> int:
        return self.channels * (self.order * self.channels + 1) + self.channels * (self.channels + 1) // 2

    def weights(self, values: Values) -> Tensor:
        """On the :meth:`regressors`, ``(..., K, M, order * M + 1)``."""
        lags = values["coefficients"].unbind(-3) if self.order else ()
        return torch.cat([*lags, values[self.bias][..., None]], -1)

    def regressors(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The targets, and their lags with a one. A frame with too little before it is missing as a whole."""
        past = pad(held(y), (0, 0, self.order, 0), value=torch.nan) if self.order else y
        lags = [past[:, self.order - lag : past.shape[1] - lag] for lag in range(1, self.order + 1)]
        regressors = torch.cat([*lags, torch.ones_like(y[..., :1])], -1)
        is_known = ~regressors.isnan().any(-1, keepdim=True)
        return y.where(is_known, torch.nan), regressors.where(is_known, 0)

    def _residuals(self, values: Values, targets: Tensor, regressors: Tensor) -> Tensor:
        """``(..., K, M)``, zero where missing."""
        seen, weights = ~targets.isnan(), self.weights(values)
        means = (regressors @ weights.flatten(0, 1).T).unflatten(-1, weights.shape[:2])
        return (targets.where(seen, 0)[..., None, :] - means) * seen[..., None, :]

    def _masked_cov(self, values: Values, seen: Tensor) -> Tensor:
        """In which a missing channel has the variance one and stands apart, ``(..., K, M, M)``."""
        eye = torch.eye(self.channels, dtype=values["raw_cov"].dtype, device=seen.device)
        return covariance(values["raw_cov"]).where(seen[..., None, :, None] & seen[..., None, None, :], eye)

    def _marginal_table(self, values: Values, residuals: Tensor, seen: Tensor) -> Tensor:
        root = torch.linalg.cholesky_ex(self._masked_cov(values, seen)).L
        white = torch.linalg.solve_triangular(root, residuals[..., None], upper=False)[..., 0]
        return -(white.square() / 2 + root.diagonal(0, -2, -1).log()).sum(-1)

    def _table(self, values: Values, targets: Tensor, regressors: Tensor) -> Tensor:
        seen, residuals = ~targets.isnan(), self._residuals(values, targets, regressors)
        constants = seen.sum(-1, keepdim=True, dtype=targets.dtype) * (math.log(2 * math.pi) / 2)
        if seen.device.type == "cpu" and is_known_true((seen == seen[..., :1]).all()):
            eye = torch.eye(self.channels, dtype=targets.dtype)
            whitening = torch.linalg.solve_triangular(cholesky_factor(values["raw_cov"]), eye, upper=False)
            squares = torch.einsum("kij,btkj->btki", whitening, residuals).square().sum(-1)
            return -squares / 2 - seen[..., :1] * values["raw_cov"].diagonal(0, -2, -1).sum(-1) - constants
        most = max(_MOST_HELD // max(len(seen) * values["raw_cov"].numel(), 1), 1)
        parts = [self._marginal_table(values, *part) for part in zip(residuals.split(most, 1), seen.split(most, 1))]
        return torch.cat(parts, 1) - constants

    def table(self, values: Values, y: Tensor) -> Tensor:
        return self._table(values, *self.regressors(y))

    def _pairs(self, device: torch.device) -> tuple[Tensor, Tensor]:
        size = (self.order + 1) * self.channels + 1
        rows, columns = torch.triu_indices(size, size).to(device)
        return rows, columns

    def features(self, data: Data) -> Features:
        """The products of each pair of variables. Until there is a model, a missing value is the one before."""
        centre = median(data.y)
        targets, regressors = self.regressors(data.y - centre)
        seen = ~targets.isnan()
        variables = torch.cat([targets.where(seen, held(data.y - centre).nan_to_num()), regressors], -1)
        series = (variables * seen.any(-1, keepdim=True)).movedim(-1, 0).contiguous()  # products vectorise along time
        rows = torch.cat([series[k] * series[k:] for k in range(len(series))]).movedim(0, -1)
        partly = seen.any(-1) & ~seen.all(-1)
        return Features(rows, centre, _Gaps(partly, targets[partly], regressors[partly]) if partly.any() else None)

    def _shifted(self, values: Values, by: Tensor) -> Values:
        """The same model of ``y + by``."""
        by = by.to(values[self.bias])
        return values | {self.bias: values[self.bias] + by - (values["coefficients"].sum(-3) @ by if self.order else 0)}

    def naturals(self, values: Values, centre: Tensor) -> Tensor:
        weights = self.weights(self._shifted(values, -centre))
        forms, constants = quadratic_forms(weights, cholesky_factor(values["raw_cov"]))
        rows, columns = self._pairs(forms.device)
        naturals = forms[..., rows, columns] / (-1 - (rows == columns).to(forms.dtype))
        naturals[..., -1] += constants
        return naturals

    def fast_table(self, values: Values, data: Data) -> Tensor:
        table, gaps = super().fast_table(values, data), data.features.more
        if gaps is not None:
            centred = self._shifted(values, -data.features.centre)
            table[gaps.where] = self._table(centred, gaps.targets[None], gaps.regressors[None])[0]
        return table

    def totals(self, values: Values, data: Data, responsibilities: Tensor) -> Tensor:
        """A missing value counts with its mean and variance given the other channels."""
        gaps = data.features.more
        if gaps is None or not values:
            return super().totals(values, data, responsibilities)
        centred, cov = self._shifted(values, -data.features.centre), covariance(values["raw_cov"])
        moments, most = cov.new_zeros(()), max(_MOST_HELD // cov.numel(), 1)
        for targets, regressors, shares in zip(*(x.split(most) for x in (*gaps[1:], responsibilities[gaps.where]))):
            seen = ~targets.isnan()
            gains = torch.linalg.solve(self._masked_cov(values, seen), cov * seen[:, None, :, None]).mT
            means = torch.einsum("kmr,nr->nkm", self.weights(centred), regressors)
            means = means + (gains @ self._residuals(centred, targets, regressors)[..., None])[..., 0]
            variables = torch.cat([means, regressors[:, None].expand(-1, len(cov), -1)], -1)
            doubt = torch.einsum("nk,nkij->kij", shares, cov - gains @ cov)
            products = torch.einsum("nki,nkj->kij", shares[..., None] * variables, variables)
            moments = moments + products + pad(doubt, (0, regressors.shape[1]) * 2)
        rows, columns = self._pairs(cov.device)
        whole = super().totals(values, data, responsibilities * ~gaps.where[..., None])
        return whole + moments[:, rows, columns]

    def estimate(self, totals: Tensor, centre: Tensor, fixed: Fixed = nothing_fixed) -> Values:
        rows, columns = self._pairs(totals.device)
        one, centre = (self.order + 1) * self.channels, centre.to(totals)
        moments = totals.new_zeros(*totals.shape[:-1], one + 1, one + 1)
        moments[..., rows, columns] = moments[..., columns, rows] = totals
        given = None
        if frozen := fixed(*["coefficients"][: self.order], self.bias):  # those belong to the data's own zero
            shift = torch.eye(one + 1).to(totals)
            shift[:one, one] = centre.repeat(self.order + 1)
            moments, centre = shift @ moments @ shift.T, 0 * centre
            given = self.weights({"coefficients": frozen[0], self.bias: frozen[-1]})
        weights, cov = regime_regressions(moments, self.channels, one, given)
        values = {self.bias: weights[..., -1], "raw_cov": raw_covariance(cov)}
        if self.order:
            values["coefficients"] = weights[..., :-1].unflatten(-1, (self.order, -1)).transpose(-2, -3)
        return self._shifted(values, centre)

    def companion(self, values: Values) -> Tensor:
        """Each regime's step of the last ``order`` frames, newest first, from those and a one."""
        weights, size = self.weights(values), self.order * self.channels
        older = torch.eye(size - self.channels, size + 1, dtype=weights.dtype, device=weights.device)
        return torch.cat([weights, older.expand(len(weights), -1, -1)], 1)

    def moments(self, values: Values) -> tuple[Tensor, Tensor]:
        return values[self.bias], covariance(values["raw_cov"])

    def draw(self, values: Values, path: Tensor, generator: torch.Generator | None) -> Tensor:
        """From frames of zero before the first."""
        bias = values[self.bias][path]
        normal = sample_like(torch.randn, (*bias.shape, 1), bias, generator)
        pushes = bias[..., None] + cholesky_factor(values["raw_cov"])[path] @ normal
        if not self.order:
            return pushes[..., 0]
        steps = self.companion(values)[..., :-1][path.reshape(-1, path.shape[-1])[:, 1:]]
        pushes = pad(pushes.reshape(-1, *pushes.shape[-3:]), (0, 0, 0, steps.shape[-1] - self.channels))
        return recur(steps, pushes, None)[..., : self.channels, 0].reshape(bias.shape)

    def distribution(self, values: Values) -> Distribution:
        return MultivariateNormal(values[self.bias], scale_tril=cholesky_factor(values["raw_cov"]))
