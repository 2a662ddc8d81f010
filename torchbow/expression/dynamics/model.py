"""The model of loudness that both ways of inference share (Koizumi 2013, eq. 5.1 to 5.7).

Loudness is dynamics ``g``, a random walk, plus articulation ``f``, an AR(3) process whose coefficients
switch with the playing primitive. The primitives follow a sticky HDP-HMM, in its weak-limit form, and
also emit the timbre. Two things pin the split down: ``f`` has no offset of its own, and its coefficients
sum to at most ``MOST_MEMORY``, so it cannot hold a trend.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import squeeze_hint
from torchbow.ssm.inference.partly_switching import Regimes
from torchbow.ssm.sticky import StickyHDP

ORDER = 3
MOST_MEMORY = 0.88  # at 10 ms a frame

# Priors: a ~ N(0, σ² / RIDGE), 1 / σ² ~ Gamma(NOISE_SHAPE, NOISE_RATE), and normal-gamma for the timbre.
RIDGE, NOISE_SHAPE, NOISE_RATE = 0.01, 2.0, 0.01
TIMBRE_COUNT, TIMBRE_SHAPE, TIMBRE_RATE = 0.1, 3.0, 1.0
PRIOR = StickyHDP(concentration=2.0, stickiness=20.0, diversity=1.0)

REST_VARIANCE = 30.0


class ArPrior(NamedTuple):
    """``a ~ N(0, σ² / ridge)`` and ``1 / σ² ~ Gamma(noise_shape, noise_rate)``."""

    ridge: float = RIDGE
    noise_shape: float = NOISE_SHAPE
    noise_rate: float = NOISE_RATE


VAGUE_PRIOR, PAPER_PRIOR = ArPrior(), ArPrior(1.0, 500.0, 500.0)  # the latter is section 5.4's


class Split(NamedTuple):
    """Loudness in two parts, each ``(..., frames)`` in dB.

    Attributes:
        dynamics: The slow level, which carries on through rests.
        articulation: Loudness less dynamics.
        low: The lower edge of a 90% credible band round the dynamics.
        high: Its upper edge.
        primitives: Probability of each playing primitive, ``(..., frames, K)``.
    """

    dynamics: Tensor
    articulation: Tensor
    low: Tensor
    high: Tensor
    primitives: Tensor


class Primitives(NamedTuple):
    """The playing primitives, one a row.

    Attributes:
        coefficients: AR coefficients, ``(K, 3)``.
        noise: Variance of the AR innovation in dB², ``(K,)``.
        timbre_mean: ``(K, features)``.
        timbre_variance: ``(K, features)``.
        log_transition: ``(K, K)``.
    """

    coefficients: Tensor
    noise: Tensor
    timbre_mean: Tensor
    timbre_variance: Tensor
    log_transition: Tensor

    def regimes(self) -> Regimes:
        usage = self.log_transition.logsumexp(0).log_softmax(0)
        return Regimes(self.coefficients[:, None], self.noise[:, None, None], self.log_transition, usage)

    def timbre_table(self, timbre: Tensor) -> Tensor:
        """Eq. 5.7's log density of each frame under each primitive, ``(..., frames, K)``."""
        precision = 1 / self.timbre_variance
        constants = (2 * math.pi * self.timbre_variance).log() + self.timbre_mean.square() * precision
        return timbre @ (self.timbre_mean * precision).T - (timbre.square() @ precision.T + constants.sum(-1)) / 2

    def log_likelihoods(self, moments: Tensor, timbre: Tensor) -> Tensor:
        """Eq. 5.10, ``(..., frames, K)``, from the second moments of ``(f[t], ..., f[t - 3])``."""
        taps = torch.nn.functional.pad(-self.coefficients, (1, 0), value=1)
        forms = (taps[:, :, None] * taps[:, None] / self.noise[:, None, None]).flatten(1)
        precision = 1 / self.timbre_variance
        weights = torch.cat([forms, precision, -2 * self.timbre_mean * precision], -1)
        logs = (2 * math.pi * torch.cat([self.noise[:, None], self.timbre_variance], -1)).log().sum(-1)
        return (evidence(moments, timbre) @ weights.T + logs + (self.timbre_mean.square() * precision).sum(-1)) / -2


def check_performance(loudness: Tensor, timbre: Tensor) -> None:
    if not loudness.ndim or timbre.shape[:-1] != loudness.shape:
        shapes = f"{tuple(loudness.shape)} and {tuple(timbre.shape)}{squeeze_hint('loudness', loudness)}"
        raise ValueError(f"need loudness (..., frames) and timbre (..., frames, features), not {shapes}")


def lag_moments(articulation: Tensor) -> Tensor:
    """Outer products of ``(f[t], ..., f[t - 3])`` for a known ``f``, ``(..., frames, 4, 4)``."""
    lags = torch.nn.functional.pad(articulation, (ORDER, 0)).unfold(-1, ORDER + 1, 1).flip(-1)
    return lags[..., None] * lags[..., None, :]


def evidence(moments: Tensor, timbre: Tensor) -> Tensor:
    """Each frame's sufficient statistics, side by side."""
    return torch.cat([moments.flatten(-2), timbre.square(), timbre], -1)


class Conjugate(NamedTuple):
    """Normal-gamma posteriors of each primitive's AR process (eq. 5.12 to 5.14) and timbre."""

    coefficients: Tensor
    precision: Tensor
    noise_shape: Tensor
    noise_rate: Tensor
    timbre_mean: Tensor
    timbre_count: Tensor
    timbre_shape: Tensor
    timbre_rate: Tensor

    @classmethod
    def after(cls, counts: Tensor, totals: Tensor, prior: ArPrior = VAGUE_PRIOR) -> "Conjugate":
        """From each primitive's number of frames ``(K,)`` and the sum of their :func:`evidence`."""
        moments = totals[:, : (ORDER + 1) ** 2].unflatten(-1, (ORDER + 1, -1))
        squares, sums = totals[:, (ORDER + 1) ** 2 :].chunk(2, -1)
        precision = moments[:, 1:, 1:] + prior.ridge * torch.eye(ORDER, dtype=totals.dtype, device=totals.device)
        coefficients = torch.linalg.solve_ex(precision, moments[:, 1:, :1]).result[..., 0]
        residual = moments[:, 0, 0] - (coefficients * moments[:, 0, 1:]).sum(-1)
        strength = counts[:, None] + TIMBRE_COUNT
        return cls(
            coefficients=coefficients,
            precision=precision,
            noise_shape=prior.noise_shape + counts / 2,
            noise_rate=prior.noise_rate + residual / 2,
            timbre_mean=sums / strength,
            timbre_count=strength,
            timbre_shape=TIMBRE_SHAPE + counts[:, None] / 2,
            timbre_rate=TIMBRE_RATE + (squares - sums**2 / strength) / 2,
        )

    def forgetful(self) -> tuple[Tensor, Tensor]:
        """The most probable coefficients within ``MOST_MEMORY``, and the noise rate that goes with them."""
        direction = torch.linalg.solve_ex(self.precision, torch.ones_like(self.coefficients)[..., None]).result[..., 0]
        excess = (self.coefficients.sum(-1) - MOST_MEMORY).clamp(min=0)
        pull = excess / direction.sum(-1)
        return self.coefficients - pull[:, None] * direction, self.noise_rate + pull * excess / 2


def articulation_steps(coefficients: Tensor, noise: Tensor, sounding: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Eq. 5.6: transitions and process variances of a state that starts ``f[t], f[t - 1], f[t - 2]``.

    The arguments hold each frame's own values. A rest has no primitive: there, articulation is forgotten.
    The rest of the state stays as it is, without noise, for the caller to fill in.
    """
    constant = torch.eye(size, dtype=noise.dtype, device=noise.device)
    constant = torch.cat([0 * constant[:1], constant[: ORDER - 1], constant[ORDER:]])
    transition = constant.expand(*noise.shape, -1, -1).clone()
    transition[..., 0, :ORDER] = (coefficients * sounding[..., None]).roll(-1, -2)
    variance = noise.where(sounding, REST_VARIANCE).roll(-1, -1)
    return transition, torch.nn.functional.pad(variance[..., None], (0, size - 1))


def moving_average(loudness: Tensor, sounding: Tensor, frames: int) -> Tensor:
    """The mean over the sounding frames nearby, which is where the paper starts."""
    both = torch.stack([loudness.where(sounding, 0), sounding.to(loudness.dtype)])
    sums = torch.nn.functional.pad(both, (frames // 2 + 1, frames // 2)).cumsum(-1)
    total, count = (sums[..., frames // 2 * 2 + 1 :] - sums[..., : loudness.shape[-1]]) / frames
    overall = both[0].sum(-1, keepdim=True) / both[1].sum(-1, keepdim=True).clamp(min=1)
    return (total + 1e-6 * overall) / (count + 1e-6)
