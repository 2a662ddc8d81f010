"""What a regime emits. Each family is exponential, so a round of EM is two matrix products with the data's features."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, Normal, Poisson
from torch.nn.functional import one_hot

from torchbow._internal.devices import sample_like
from torchbow.ssm.data import Data
from torchbow.ssm.inference.em import Values

_LOG_TAU = math.log(2 * math.pi)
_BORROWED = 0.1  # frames of the usual regime that each counts among its own, so that an empty one is defined
_LEAST_NOISE = 1e-10  # of a channel's variance

Fixed = Callable[..., list[Tensor] | None]
"""From parameters' names to their values where they are frozen and NaN where not, or None if none is frozen."""


def nothing_fixed(*_: str) -> None:
    return None


class Features(NamedTuple):
    """Each frame's sufficient statistics ``(B, T, F)``, taken about a ``centre`` to keep their digits."""

    rows: Tensor
    centre: Tensor
    more: Any = None


class Emission:
    """A family of distributions of ``M`` channels. It holds no parameters: those are the model's."""

    order = 0  # frames before that a frame depends on

    def __init__(self, channels: int) -> None:
        self.channels = channels

    def parameters(self, regimes: int) -> Values:
        """Those of a new model."""
        raise NotImplementedError

    def size(self) -> int:
        """Free parameters of one regime."""
        raise NotImplementedError

    def table(self, values: Values, y: Tensor) -> Tensor:
        """Each frame's log density in each regime, ``(B, T, K)``. A missing value says nothing."""
        raise NotImplementedError

    def features(self, data: Data) -> Features:
        raise NotImplementedError

    def naturals(self, values: Values, centre: Tensor) -> Tensor:
        """``(..., K, F)``, whose product with the features is the table."""
        raise NotImplementedError

    def estimate(self, totals: Tensor, centre: Tensor, fixed: Fixed = nothing_fixed) -> Values:
        """The M step, from each regime's summed features ``(..., K, F)``."""
        raise NotImplementedError

    def moments(self, values: Values) -> tuple[Tensor, Tensor]:
        """Each regime's mean and covariance."""
        raise NotImplementedError

    def draw(self, values: Values, path: Tensor, generator: torch.Generator | None) -> Tensor:
        raise NotImplementedError

    def distribution(self, values: Values) -> Distribution:
        raise NotImplementedError

    def fast_table(self, values: Values, data: Data) -> Tensor:
        """The :meth:`table` from the features. BLAS is several times faster with time as the last axis."""
        by_regime = self.naturals(values, data.features.centre) @ data.features.rows.flatten(0, 1).T
        return by_regime.T.unflatten(0, data.inside.shape)

    def totals(self, values: Values, data: Data, responsibilities: Tensor) -> Tensor:
        return responsibilities.flatten(0, 1).T @ data.features.rows.flatten(0, 1)


def median(y: Tensor) -> Tensor:
    """On the CPU, since CUDA has no deterministic median along an axis."""
    return y.cpu().flatten(0, 1).nanmedian(0).values.nan_to_num().to(y.device)


class Diagonal(Emission):
    """Independent Gaussian channels."""

    def parameters(self, regimes: int) -> Values:
        return {"means": torch.randn(regimes, self.channels), "log_noise": torch.zeros(regimes, self.channels)}

    def size(self) -> int:
        return 2 * self.channels

    def table(self, values: Values, y: Tensor) -> Tensor:
        seen, log_noise = ~y.isnan(), values["log_noise"]
        errors = (y.where(seen, 0)[..., None, :] - values["means"]).square() * (-log_noise).exp()
        return ((errors + log_noise + _LOG_TAU) * seen[..., None, :]).sum(-1) / -2

    def features(self, data: Data) -> Features:
        centre, seen = median(data.y), ~data.y.isnan()
        y = (data.y - centre).nan_to_num()
        return Features(torch.cat([seen, y, y.square()], -1), centre)

    def naturals(self, values: Values, centre: Tensor) -> Tensor:
        means, precision = values["means"] - centre.to(values["means"]), (-values["log_noise"]).exp()
        constants = means.square() * precision + values["log_noise"] + _LOG_TAU
        return torch.cat([constants / -2, means * precision, precision / -2], -1)

    def estimate(self, totals: Tensor, centre: Tensor, fixed: Fixed = nothing_fixed) -> Values:
        """The usual noise is the geometric mean of the regimes' own, however far apart they lie."""
        counts, sums, squares = totals.chunk(3, -1)
        centre, given = centre.to(totals), fixed("means")
        means = given[0] - centre if given else sums / (counts + 1e-12)
        scatter = (squares - 2 * means * sums + counts * means.square()).clamp(min=0)
        shares = counts / (counts.sum(-2, keepdim=True) + 1e-12)
        spread = (shares * squares / (counts + 1e-12) + 1e-30).log().mul(shares).sum(-2, keepdim=True).exp()
        floor = _LEAST_NOISE * spread.where(squares.sum(-2, keepdim=True) > 0, 1)
        usual = (shares * (scatter / (counts + 1e-12) + floor).log()).sum(-2, keepdim=True).exp()
        return {
            "means": centre + means,
            "log_noise": ((scatter + _BORROWED * usual) / (counts + _BORROWED) + floor).log(),
        }

    def moments(self, values: Values) -> tuple[Tensor, Tensor]:
        return values["means"], values["log_noise"].exp().diag_embed()

    def draw(self, values: Values, path: Tensor, generator: torch.Generator | None) -> Tensor:
        means = values["means"][path]
        return means + (values["log_noise"][path] / 2).exp() * sample_like(torch.randn, means.shape, means, generator)

    def distribution(self, values: Values) -> Distribution:
        return Independent(Normal(values["means"], (values["log_noise"] / 2).exp()), 1)


def _check_counts(y: Tensor, limit: float, cure: str) -> None:
    whole = y.nan_to_num()
    if ((whole < 0) | (whole >= limit) | (whole != whole.round())).any():
        raise ValueError(f"the observations must be {cure}, or NaN where they are missing")


class Counts(Emission):
    """Independent Poisson channels."""

    def parameters(self, regimes: int) -> Values:
        return {"log_rates": torch.randn(regimes, self.channels)}

    def size(self) -> int:
        return self.channels

    def _rows(self, y: Tensor) -> Tensor:
        seen = ~y.isnan()
        y = y.where(seen, 0)
        return torch.cat([seen, y, (y + 1).lgamma().where(y >= 0, torch.nan).sum(-1, keepdim=True)], -1)

    def table(self, values: Values, y: Tensor) -> Tensor:
        return self._rows(y) @ self.naturals(values, y).T

    def features(self, data: Data) -> Features:
        _check_counts(data.y, math.inf, "counts")
        return Features(self._rows(data.y), data.y.new_zeros(()))

    def naturals(self, values: Values, centre: Tensor) -> Tensor:
        log_rates = values["log_rates"]
        return torch.cat([-log_rates.exp(), log_rates, -torch.ones_like(log_rates[..., :1])], -1)

    def estimate(self, totals: Tensor, centre: Tensor, fixed: Fixed = nothing_fixed) -> Values:
        counts, sums = totals[..., :-1].chunk(2, -1)
        usual = (sums.sum(-2, keepdim=True) + _BORROWED) / (counts.sum(-2, keepdim=True) + _BORROWED)
        return {"log_rates": ((sums + _BORROWED) / (counts + _BORROWED / usual)).log()}

    def moments(self, values: Values) -> tuple[Tensor, Tensor]:
        return values["log_rates"].exp(), values["log_rates"].exp().diag_embed()

    def draw(self, values: Values, path: Tensor, generator: torch.Generator | None) -> Tensor:
        rates = values["log_rates"].detach()[path].exp()
        return torch.poisson(rates.to(generator.device) if generator else rates, generator).to(rates)

    def distribution(self, values: Values) -> Distribution:
        return Independent(Poisson(values["log_rates"].exp()), 1)


class Symbols(Emission):
    """Independent categorical channels. Their moments are those of the one-hot codes, side by side."""

    def __init__(self, channels: int, categories: int) -> None:
        super().__init__(channels)
        self.categories = categories

    def parameters(self, regimes: int) -> Values:
        return {"symbol_logits": torch.randn(regimes, self.channels, self.categories)}

    def size(self) -> int:
        return self.channels * (self.categories - 1)

    def _rows(self, y: Tensor) -> Tensor:
        """NaN for what is no symbol."""
        codes = (y[..., None] == torch.arange(self.categories, device=y.device)).to(y.dtype)
        return codes.where((codes.any(-1) | y.isnan())[..., None], torch.nan).flatten(-2)

    def table(self, values: Values, y: Tensor) -> Tensor:
        return self._rows(y) @ self.naturals(values, y).T

    def features(self, data: Data) -> Features:
        _check_counts(data.y, self.categories, f"whole numbers from 0 to {self.categories - 1}")
        return Features(self._rows(data.y), data.y.new_zeros(()))

    def naturals(self, values: Values, centre: Tensor) -> Tensor:
        return values["symbol_logits"].log_softmax(-1).flatten(-2)

    def estimate(self, totals: Tensor, centre: Tensor, fixed: Fixed = nothing_fixed) -> Values:
        counts = totals.unflatten(-1, (self.channels, self.categories)) + _BORROWED
        return {"symbol_logits": counts.log().log_softmax(-1)}

    def moments(self, values: Values) -> tuple[Tensor, Tensor]:
        chances = values["symbol_logits"].softmax(-1).flatten(1)
        channel = one_hot(torch.arange(chances.shape[1], device=chances.device) // self.categories, self.channels)
        same = channel.to(chances) @ channel.to(chances).T
        return chances, chances.diag_embed() - same * chances[:, :, None] * chances[:, None]

    def draw(self, values: Values, path: Tensor, generator: torch.Generator | None) -> Tensor:
        edges = values["symbol_logits"].detach().softmax(-1).cumsum(-1)[path]
        uniform = sample_like(torch.rand, (*edges.shape[:-1], 1), edges, generator)
        return (edges[..., :-1] < uniform).sum(-1).to(edges)

    def distribution(self, values: Values) -> Distribution:
        return Independent(Categorical(logits=values["symbol_logits"]), 1)
