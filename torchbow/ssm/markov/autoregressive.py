"""The autoregressive hidden Markov model, as a layer."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow.ssm.base import covariance
from torchbow.ssm.data import Data
from torchbow.ssm.inference.em import Values
from torchbow.ssm.markov.base import MarkovModel
from torchbow.ssm.markov.gaussian_regression import GaussianRegression, held
from torchbow.ssm.prediction import Forecast, moments_ahead
from torchbow.ssm.sticky import StickyHDP
from torchbow.ssm.system import System


class AutoregressiveHMM(MarkovModel):
    """Regimes that each predict a frame from those before it: a Markov-switching vector autoregression::

        z[t] ~ softmax(switch_logits[z[t - 1]])
        y[t] = bias[z[t]] + Σ coefficients[z[t], lag] @ y[t - 1 - lag] + N(0, cov[z[t]])

    The likelihood is that of the frames after the first ``order``. A missing value is integrated out where it is
    predicted; as a lag, it is the last value seen on its channel. For many gaps, take a :class:`SwitchingLDS`.

    Args:
        regimes: ``K``; under a ``prior``, the most that may be used.
        channels: ``M``.
        order: Frames that each depends on.
        prior: With a :class:`StickyHDP`, :meth:`fit` makes regimes last, and switches off those that are not needed.

    Example:
        >>> import torch
        >>> from torchbow import ssm
        >>> phase = torch.tensor([0.1, 0.6]).repeat_interleave(100).cumsum(0)
        >>> y = torch.stack([phase.cos(), phase.sin()], -1) + 0.01 * torch.randn(200, 2)
        >>> model = ssm.AutoregressiveHMM(2, 2)
        >>> _ = model.fit(y)
        >>> model.most_likely(y).diff().nonzero().tolist()
        [[99]]
    """

    family: GaussianRegression
    raw_cov: Tensor

    def __init__(self, regimes: int, channels: int, order: int = 1, *, prior: StickyHDP | None = None) -> None:
        if order < 1:
            raise ValueError(f'the order is at least one, not {order}; without lags, take a HiddenMarkovModel "full"')
        super().__init__(regimes, GaussianRegression(channels, order), prior)
        self.order = order

    @property
    def cov(self) -> Tensor:
        """Of each regime's noise, ``(K, M, M)``."""
        return covariance(self.raw_cov)

    def _ahead(self, values: Values, data: Data, shares: Tensor, horizon: int) -> Forecast:
        """As a switching system whose state is the last frames."""
        size, steps = self.order * self.channels, self.family.companion(values)
        lags = data.inside.sum(1, keepdim=True) - 1 - torch.arange(self.order, device=shares.device)
        recent = held(data.y).take_along_dim(lags.clamp(min=0)[..., None], 1).flatten(1)
        system = System(
            weights=steps,
            process_cov=pad(covariance(values["raw_cov"]), (0, size - self.channels) * 2),
            log_transition=values["switch_logits"].log_softmax(-1),
            log_initial=shares,
            emission=torch.eye(self.channels, size + 1).to(steps)[None],
            noise=steps.new_zeros(1, self.channels),
            initial_mean=steps.new_zeros(size),
            initial_cov=steps.new_zeros(size, size),
        )
        return moments_ahead(
            system, shares, recent, 0 * recent.diag_embed(), steps.new_ones(len(shares), horizon + 1, 1)
        )
