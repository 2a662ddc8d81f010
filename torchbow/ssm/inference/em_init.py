"""A start for EM that needs no luck.

One linear system is fitted first, from principal components. Its states are cut into windows, and the windows are
clustered by the dynamics that explain them. That is done for several lengths of window, and the best goes on.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchbow.ops import Smoothed
from torchbow.ssm.data import Data
from torchbow.ssm.inference.chain import independent_chain
from torchbow.ssm.inference.mean_field import Regimes, States, step_moments, steps_of
from torchbow.ssm.inference.regime_init import initial_regimes
from torchbow.ssm.inference.system_em import EMState, dynamics_m_step, e_step, fit_system
from torchbow.ssm.sticky import StickyHDP

_DOUBT = 0.05  # variance of the first guess of the states, whose own variance is one
_POOLED_ROUNDS, _TRIAL_ROUNDS, _GUESSES = 12, 5, 4
_WINDOWS = (5, 12, 30, 75)  # frames
_RESTARTS, _REASSIGNMENTS = 16, 15


def initialise_em(data: Data, regimes: int, size: int, prior: StickyHDP | None) -> EMState:
    states = _principal_states(data, size)
    everywhere = data.inside[..., None].to(data.y.dtype)
    pooled, _ = fit_system(_initial_state(states, everywhere), data, None, _POOLED_ROUNDS)
    if regimes == 1:
        return pooled
    means = pooled.states.smoothed.means
    steps = steps_of(means, data.covariates, data.stepped(), size, size).cpu()
    generator = torch.Generator().manual_seed(0)
    trials = []
    for window in _WINDOWS:
        if window == _WINDOWS[0] or 2 * regimes * window <= data.inside.sum():
            responsibilities = _cluster_windows(steps, window, regimes, size, generator).to(means.device) * everywhere
            trials.append(_trial_run(_initial_state(pooled.states, responsibilities), data, prior))
            trials = [max(trials, key=lambda state: state.bound)]
    return trials[0]._replace(chain=trials[0].chain.by_use())


def _trial_run(state: EMState, data: Data, prior: StickyHDP | None) -> EMState:
    """EM hardly moves the edges of the windows, so in between the regimes are guessed afresh."""
    state, _ = fit_system(state, data, prior, _TRIAL_ROUNDS)
    fresh = e_step(state.system, data, initial_regimes(state.system, data, _GUESSES), state.used)
    return max((fit_system(start, data, prior, _TRIAL_ROUNDS)[0] for start in (state, fresh)), key=lambda b: b.bound)


def _initial_state(states: States, responsibilities: Tensor) -> EMState:
    used = torch.ones(responsibilities.shape[-1], dtype=torch.bool, device=responsibilities.device)
    return EMState(None, states, independent_chain(responsibilities), used, -math.inf)  # type: ignore[arg-type]


def _principal_states(data: Data, size: int) -> States:
    """The leading components of each frame with its next few, which reveal states that one frame cannot."""
    mean, variance = data.channel_moments()
    standard = _impute_missing((data.y - mean) * variance.rsqrt())
    lags = math.ceil(2 * size / data.y.shape[-1])
    stacked = pad(standard, (0, 0, 0, lags - 1)).unfold(1, lags, 1).flatten(2) * data.inside[..., None]
    cov = stacked.flatten(0, 1).T @ stacked.flatten(0, 1) / data.inside.sum()
    variances, axes = (x[..., -size:].to(cov.device) for x in torch.linalg.eigh(cov.cpu()))
    means = stacked @ axes * (variances.clamp(min=0) + 1e-6).rsqrt()
    covs = _DOUBT * torch.ones_like(means).diag_embed()
    smoothed = Smoothed(means.new_zeros(len(means)), means, covs, 0 * covs[:, 1:])
    moments = step_moments(smoothed, data.covariates, data.stepped(), size, size)
    return States(smoothed, moments, smoothed.log_likelihood)


def _impute_missing(y: Tensor) -> Tensor:
    """A missing value takes the mean of its neighbours in time, or else zero."""
    before = pad(y[:, :-1], (0, 0, 1, 0), value=math.nan)
    after = pad(y[:, 1:], (0, 0, 0, 1), value=math.nan)
    return y.where(~y.isnan(), torch.stack([before, after]).nanmean(0)).nan_to_num()


def _cluster_windows(steps: Tensor, window: int, regimes: int, size: int, generator: torch.Generator) -> Tensor:
    """Each frame's regime, one-hot, by k-means++ in which a cluster is a regression. All restarts run at once."""
    batch, frames, width = steps.shape
    cut = pad(steps, (0, 0, 0, -frames % window)).view(-1, window, width)
    moments = cut.mT @ cut
    counts = moments[:, 2 * size, 2 * size]

    def costs(members: Tensor) -> Tensor:
        """From clusters ``(restarts, K, windows)`` to minus the log density of each window in each."""
        weights, covs = dynamics_m_step(torch.tensordot(members, moments, 1) + moments.sum(0) / counts.sum(), size)
        forms, constants = Regimes(weights, covs, counts, counts).quadratic_forms()
        return forms.flatten(-2) @ moments.flatten(1).T / 2 - constants[..., None] * counts

    seeds = torch.multinomial(counts.expand(_RESTARTS, -1), 1, generator=generator)
    for _ in range(regimes - 1):
        worst = costs(one_hot(seeds, len(counts)).to(steps)).amin(1)
        excess = (worst / counts.clamp(min=1)).where(counts > 0, math.inf)
        excess = (excess - excess.amin(1, keepdim=True)).nan_to_num(posinf=0) * counts + 1e-9
        seeds = torch.cat([seeds, torch.multinomial(excess, 1, generator=generator)], 1)
    members = one_hot(seeds, len(counts)).to(steps)
    for _ in range(_REASSIGNMENTS):
        lowest, labels = costs(members).min(1)
        members = one_hot(labels, regimes).mT.to(steps)
    best = members[lowest.sum(1).argmin()].T
    return best.view(batch, -1, regimes).repeat_interleave(window, 1)[:, :frames]
