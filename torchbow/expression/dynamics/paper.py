"""Dynamics and articulation by the blocked Gibbs sampler of Koizumi (2013, section 5.3)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.devices import cast_like, host_generator, move_float64
from torchbow._internal.tensors import Progress, with_progress
from torchbow.expression.dynamics import model as lm
from torchbow.expression.dynamics.model import ORDER, Conjugate, Primitives, Split
from torchbow.ops import hmm_sample, kalman_sample
from torchbow.ssm.sticky import draw_chain, gamma_draw

_JUMP_SCALE = 0.05  # dB; the step into a note is Cauchy, so that it is nearly always small but may be anything
_KEPT = 250  # draws behind the credible band
_FIRST_AVERAGE = 150  # frames of the moving average that the dynamics start from
# The paper's recipe for the walk's variance gives about this much where a take has any silence. With much less, the
# articulation takes over the trend.
_LEAST_WALK, _RANGE_DB = 0.03, 70.0
_ARTICULATION_VARIANCE, _DYNAMICS_VARIANCE = 30, 400  # at the first frame, in dB²
_USED = 0.01  # the share of the frames from which a primitive is counted


class GibbsResult(NamedTuple):
    """The posterior mean split with its band, the last draw of the primitives, and how many each sweep used."""

    split: Split
    primitives: Primitives
    counts: Tensor


class _Dice(NamedTuple):
    generator: torch.Generator | None

    def normal(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self.generator, dtype=like.dtype, device=like.device)

    def uniform(self, like: Tensor) -> Tensor:
        return torch.rand(like.shape, generator=self.generator, dtype=torch.float64, device=like.device)

    def gamma(self, shape: Tensor) -> Tensor:
        return gamma_draw(shape, self.generator)


@torch.no_grad()
def gibbs_dynamics(
    loudness: Tensor,
    timbre: Tensor,
    *,
    sounding: Tensor | None = None,
    onsets: Tensor | None = None,
    primitives: int = 20,
    sweeps: int = 1000,
    burn_in: int = 50,
    walk: float | None = None,
    generator: torch.Generator | None = None,
    progress: Progress | None = None,
) -> GibbsResult:
    """Sample the posterior of one performance, in frames 10 ms apart. The sweeps run on the CPU.

    It is the sampler of Koizumi (2013, chapter 5).

    Args:
        loudness: In dB, ``(frames,)``.
        timbre: Of about unit variance, ``(frames, features)``.
        sounding: False in rests, ``(frames,)``.
        onsets: True where the dynamics may jump, ``(frames,)``. The paper's random walk (eq. 5.5) has no jumps.
        primitives: The most playing primitives.
        sweeps: Sweeps in all.
        burn_in: The first sweeps, which are discarded.
        walk: Variance of the dynamics' step in dB². By default it is twice that of a 1.5 s moving average.
        generator: The source of randomness.
        progress: Told the fraction that is done.

    Returns:
        The posterior mean ``split`` with its band, the last draw of the ``primitives``, and the ``counts`` of those
        that each sweep used.

    Example:
        >>> import torch
        >>> from torchbow import expression
        >>> loudness = torch.linspace(-40, -20, 200) + torch.randn(200)
        >>> expression.gibbs_dynamics(loudness, torch.randn(200, 3), sweeps=20, burn_in=5).split.dynamics.shape
        torch.Size([200])
    """
    if loudness.ndim != 1 or timbre.shape[:-1] != loudness.shape or len(loudness) < 3 or not 0 <= burn_in < sweeps:
        raise ValueError(
            "need loudness (frames,), timbre (frames, features), three frames or more, and burn_in < sweeps"
        )
    generator = host_generator(generator)
    y, dice = loudness.cpu().double(), _Dice(generator)
    sounding = torch.ones_like(y, dtype=torch.bool) if sounding is None else sounding.cpu()
    entering = torch.zeros_like(y[:0]).long() if onsets is None else onsets.cpu()[1:].nonzero()[:, 0]
    timbre = timbre.cpu().double().where(sounding[:, None], 0)
    dynamics = lm.moving_average(y, sounding, _FIRST_AVERAGE)
    if walk is None:
        observed = y.nan_to_num(-torch.inf).clamp(min=y.where(sounding, -torch.inf).max() - _RANGE_DB)
        average = lm.moving_average(observed, torch.ones_like(sounding), _FIRST_AVERAGE)
        walk = max(2 * float(average.diff().var(correction=0).nan_to_num(0, 0)), _LEAST_WALK)
    steps = torch.full_like(y, walk).index_fill(0, entering, 1.0)
    eye = torch.eye(ORDER + 1, dtype=y.dtype, device=y.device)
    initial_cov = y.new_tensor([_ARTICULATION_VARIANCE] * ORDER + [_DYNAMICS_VARIANCE]).diag()
    constants = eye[:1] + eye[-1], 0 * eye[:1, :1], dynamics[0] * eye[-1], initial_cov
    observations = y.where(sounding, torch.nan)[:, None]

    moments = lm.lag_moments((y - dynamics).where(sounding, 0))
    path = (dice.uniform(y) * primitives).long()
    usage = y.new_full((primitives,), 1 / primitives)
    coefficients = y.new_zeros(primitives, ORDER)
    prior = lm.PRIOR  # only a start: each sweep draws the concentrations too
    draws, counts, chain = [], [], y.new_zeros(len(y), primitives)
    for sweep in with_progress(range(sweeps), progress):
        prior, usage, log_transition = draw_chain(path, prior, usage, generator)
        drawn = _draw_primitives(
            path[sounding], lm.evidence(moments, timbre)[sounding], coefficients, log_transition, dice
        )
        coefficients = drawn.coefficients
        table = drawn.log_likelihoods(moments, timbre) * sounding[:, None]
        path = hmm_sample(table, log_transition, usage.log(), generator=generator)

        transition, variances = lm.articulation_steps(coefficients[path], drawn.noise[path], sounding, ORDER + 1)
        variances[:, -1] = steps
        states = kalman_sample(observations, transition, variances.diag_embed(), *constants, generator=generator)
        lags = torch.cat([states[:, :1], states[:, :ORDER].roll(1, 0)], 1)
        lags[0] = 0
        moments, dynamics = lags[:, :, None] * lags[:, None], states[:, -1]
        jumps = dynamics.diff()[entering]
        steps[entering] = (_JUMP_SCALE**2 + jumps.square()) / (2 * dice.gamma(torch.ones_like(jumps)))

        counts.append((path[sounding].bincount(minlength=primitives) > _USED * sounding.sum()).sum())
        if sweep >= burn_in and (sweep - burn_in) % -(-(sweeps - burn_in) // _KEPT) == 0:
            draws.append(dynamics.to(loudness.dtype, copy=True))
            chain.scatter_add_(1, path[:, None], torch.ones_like(observations))
    ordered = torch.stack(draws).sort(0).values
    mean = ordered.mean(0)
    low = ordered[len(draws) // 20]
    high = ordered[-1 - len(draws) // 20]
    split = Split(*(cast_like(x, loudness) for x in (mean, y - mean, low, high, chain / len(draws))))
    drawn = Primitives(*(move_float64(x, loudness.device) for x in drawn))
    return GibbsResult(split, drawn, torch.stack(counts).to(loudness.device))


def _draw_primitives(
    path: Tensor, evidence: Tensor, coefficients: Tensor, log_transition: Tensor, dice: _Dice
) -> Primitives:
    """Eq. 5.12 given the last coefficients, then eq. 5.13 cut off at ``MOST_MEMORY``, and the timbre."""
    totals = evidence.new_zeros(len(coefficients), evidence.shape[-1]).index_add_(0, path, evidence)
    posterior = Conjugate.after(path.bincount(minlength=len(totals)).double(), totals, lm.PAPER_PRIOR)
    offset = (coefficients - posterior.coefficients)[..., None]
    misfit = (offset.mT @ posterior.precision @ offset)[:, 0, 0]
    noise = (posterior.noise_rate + misfit / 2) / dice.gamma(posterior.noise_shape + ORDER / 2)

    cov = noise[:, None, None] * posterior.precision.inverse()
    free = posterior.coefficients + (torch.linalg.cholesky(cov) @ dice.normal(offset))[..., 0]
    along, centre = cov.sum(-1), posterior.coefficients.sum(-1)
    spread = along.sum(-1).sqrt()
    quantile = dice.uniform(noise) * torch.special.log_ndtr((lm.MOST_MEMORY - centre) / spread).exp()
    memory = (centre + spread * torch.special.ndtri(quantile.clamp(min=1e-300))).clamp(max=lm.MOST_MEMORY)
    coefficients = free + along * ((memory - free.sum(-1)) / spread.square())[:, None]

    variance = posterior.timbre_rate / dice.gamma(posterior.timbre_shape.expand_as(posterior.timbre_rate))
    mean = posterior.timbre_mean + (variance / posterior.timbre_count).sqrt() * dice.normal(variance)
    return Primitives(coefficients, noise, mean, variance, log_transition)
