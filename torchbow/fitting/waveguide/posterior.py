"""How sure a waveguide fit is: a posterior over a note's controls, sampled by Pyro.

The likelihood is synthetic (Wood 2010): the MFCC statistics are Gaussian, with a mean and a covariance that
are learned from runs of the instrument near the fit, each under a noise of its own. A distance under one
frozen noise would be far too sure of itself.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.dependencies import torchscript_optional
from torchbow._internal.devices import cast_like
from torchbow._internal.random import OwnGenerator
from torchbow.fitting.waveguide.descent import Found, SearchSpace
from torchbow.fitting.waveguide.even_harmonics import NONE_DB
from torchbow.fitting.waveguide.steady_notes import HOP, Note, NoteSimulator
from torchbow.synth.waveguide.base import Waveguide

_RUNS, _ROUNDS = 240, 3
_PITCH_ERROR = 3e-4
_PRIOR = 1.7  # deviation of the raw values, which makes each control about uniform over its range
_BATCH = 40  # runs at a time
_FIRST_SPREAD, _LONGEST_MOVE = 0.1, 0.5  # of the runs, and of their centre in a round; in raw values
_COVERAGE, _SPREADS = 3, (0.02, 0.3)  # deviations of the posterior that the runs span, and the limits of that
_CHANCE_MISFIT = 1.3  # the mean square of whitened errors that the model's own sound may have
_TREE_DEPTH, _WARM_UP = 5, 50


class _Emulator(NamedTuple):
    """Whitened errors of the statistics, as a regression on the raw values' distance from ``centre``."""

    centre: Tensor
    weights: Tensor
    curved: list[int]

    def terms(self, raw: Tensor) -> Tensor:
        offset = raw - self.centre
        main = offset[..., self.curved]
        products = (main[..., None] * main[..., None, :])[..., *torch.triu_indices(len(self.curved), len(self.curved))]
        return torch.cat([torch.ones_like(offset[..., :1]), offset, products], -1)

    def gaussian(self) -> tuple[Tensor, Tensor]:
        """The mean and a root of the covariance of the posterior under the linear terms alone."""
        slopes = self.weights[1 : 1 + len(self.centre)]
        eye = torch.eye(len(self.centre)).double()
        cov = (slopes @ slopes.T + eye / _PRIOR**2).inverse()
        return self.centre - cov @ (slopes @ self.weights[0] + self.centre / _PRIOR**2), torch.linalg.cholesky(cov)


@torch.no_grad()
def _emulate(
    instrument: Waveguide,
    note: Note,
    space: SearchSpace,
    fixed: dict[str, Tensor],
    centre: Tensor,
    root: Tensor,
    absolute_level: bool,
) -> _Emulator:
    raw, errors = centre + torch.randn(_RUNS, len(centre)).double() @ root.T, []
    for block in cast_like(raw, note.steady).split(_BATCH):
        attempts = NoteSimulator(instrument, note, torch.randint(1 << 31, (len(block),)))
        # The pitch is not known exactly, nor where in a period the steady part begins.
        attempts.f0_hz = attempts.f0_hz * (1 + _PITCH_ERROR * torch.randn(len(block), 1).to(block))
        audio = attempts(**space.controls(block), **fixed)
        shifted = audio.unfold(-1, audio.shape[-1] - HOP, 1)[range(len(block)), torch.randint(HOP, (len(block),))]
        errors.append((attempts.statistics(shifted) - attempts.target)[:, 1 - absolute_level :].cpu().double())
    emulator = _Emulator(centre, torch.empty(0), space.searched)
    terms, observed = emulator.terms(raw), torch.cat(errors)
    weights = torch.linalg.lstsq(terms, observed).solution
    scatter = (observed - terms @ weights).T @ (observed - terms @ weights)
    # The inverse of an estimated covariance is too large, and the slopes found with it are too good.
    spare = _RUNS - terms.shape[1] - observed.shape[1] - 1
    cov = scatter / spare * (1 + 3 * observed.shape[1] / spare) + 1e-9 * torch.eye(len(scatter))
    whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(cov), weights.T, upper=False).T
    emulator = emulator._replace(weights=whitened)
    # A real instrument misses the model by more than the model's own noise: widen the errors to match.
    misfit = (emulator.terms(emulator.gaussian()[0]) @ emulator.weights).square().mean()
    return emulator._replace(weights=emulator.weights / (misfit / _CHANCE_MISFIT).clamp(min=1).sqrt())


def sample_posterior(
    instrument: Waveguide, note: Note, space: SearchSpace, fitted: Found, draws: int, seed: int, absolute_level: bool
) -> Tensor:
    """Draws of the raw values ``(draws, size)``, by NUTS."""
    with torchscript_optional():
        import pyro
        import pyro.distributions as dist
        from pyro.infer import MCMC, NUTS
        from pyro.infer.autoguide import init_to_median

    with OwnGenerator(seed):
        mean = fitted.raw.cpu().double()
        fixed = {name: x[None] for name, x in fitted.controls.items() if name == "even_db" and (x > NONE_DB).any()}
        root = _FIRST_SPREAD * torch.eye(len(mean)).double()
        for _ in range(_ROUNDS):
            emulator = _emulate(instrument, note, space, fixed, mean, root, absolute_level)
            target, spread = emulator.gaussian()
            mean = mean + (target - mean).clamp(-_LONGEST_MOVE, _LONGEST_MOVE)
            axes, sizes, _ = torch.linalg.svd(spread)
            root = axes * (_COVERAGE * sizes).clamp(*_SPREADS)

        def model() -> None:
            """In coordinates that the Gaussian approximation makes round, where NUTS needs few steps."""
            standard = pyro.sample("standard", dist.Normal(0 * target, 1).to_event(1).mask(False))
            raw = target + spread @ standard
            pyro.factor("prior", dist.Normal(0.0, _PRIOR).log_prob(raw).sum())
            pyro.factor("statistics", -(emulator.terms(raw) @ emulator.weights).square().sum() / 2)

        kernel = NUTS(model, adapt_mass_matrix=False, max_tree_depth=_TREE_DEPTH, init_strategy=init_to_median)
        chain = MCMC(kernel, draws, warmup_steps=_WARM_UP, disable_progbar=True)
        chain.run()
    return target + chain.get_samples()["standard"] @ spread.T
