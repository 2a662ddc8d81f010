"""A note's waveguide controls by gradient descent from several starts."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow.fitting.waveguide.steady_notes import PAPER_FRAMES, Note, NoteSimulator
from torchbow.synth.waveguide.base import BANDS, Waveguide


class Range(NamedTuple):
    """Where a control is looked for: on a log scale, unless ``low`` is zero."""

    low: float
    high: float

    def value(self, raw: Tensor) -> Tensor:
        share = raw.sigmoid()
        return self.low * (self.high / self.low) ** share if self.low else self.high * share

    def raw(self, value: Tensor) -> Tensor:
        share = (value / self.low).log() / torch.tensor(self.high / self.low).log() if self.low else value / self.high
        return share.logit(_EDGE)


EQUALISER_DB = 6.0  # the unit of the equaliser's raw values

_SCAN, _STARTS = (9, 4), 3
_PULL, _SOFT = 0.02, 0.03  # of the defaults on the lesser controls; it grows like |x|, so needless ones stay put
_PROBE = 0.1  # raw distance over which the curvature is measured
_DAMPINGS = (1e-3, 0.1)
_QUIET = 0.08  # the RMS below which a loop no longer counts as sounding
_DYING, _DYING_COST = 0.1, 3  # the fall of log power from which a tone dies away, and the weight of any more
_EDGE = 0.02  # the share of a range, at either end, in which no default lies
_SCAN_REACH, _LONGEST_MOVE, _FURTHEST = 2.4, 1.5, 5  # raw values
_RANKED = 25  # the first errors, by which starts are chosen


class SearchSpace:
    """The controls that are fitted, as one vector of unbounded raw values. The first two are the grid's."""

    def __init__(self, instrument: Waveguide, free: Collection[str] | None) -> None:
        ranges = {name: Range(*limits) for name, limits in instrument.ranges.items()}
        self.equaliser = instrument.equaliser
        names = [*ranges, self.equaliser]
        if free is not None and (not free or set(free) - set(names)):
            raise ValueError(f"the controls that can be fitted are {', '.join(names)}; not {', '.join(free) or 'none'}")
        self.ranges = {name: limits for name, limits in ranges.items() if free is None or name in free}
        self.bands = BANDS * (free is None or self.equaliser in free)
        self.searched = [k for k, name in enumerate(self.ranges) if name in names[:2]]
        defaults = [
            float(limits.raw(torch.tensor(instrument.controls[name].default))) for name, limits in self.ranges.items()
        ]
        self.default = torch.tensor(defaults + [0.0] * self.bands)

    def controls(self, raw: Tensor) -> dict[str, Tensor]:
        found = {name: limits.value(column) for (name, limits), column in zip(self.ranges.items(), raw.unbind(-1))}
        return found | ({self.equaliser: EQUALISER_DB * raw[..., -BANDS:]} if self.bands else {})


class _Objective:
    """The paper's distance without the level, plus the pull of the defaults, for raw values ``(..., size)``."""

    def __init__(self, attempts: NoteSimulator, space: SearchSpace) -> None:
        self.attempts = attempts
        self.space = space
        self.default = space.default.to(attempts.target)
        self.pull = torch.full_like(self.default, _PULL)
        self.pull[space.searched] = 0
        self.equaliser_slopes = nn.functional.pad(attempts.equaliser_slopes()[: space.bands, 1:] * EQUALISER_DB, (0, 1))

    def errors(self, raw: Tensor) -> Tensor:
        """Errors of the statistics, and last a penalty for not sounding."""
        audio = self.attempts(**self.space.controls(raw.reshape(-1, raw.shape[-1])))
        early, late = (half.var(-1, keepdim=True) + 1e-12 for half in audio.tensor_split(2, -1))
        quiet = (_QUIET**2 / late).log().relu()
        if self.attempts.instrument.dies_away:
            # Below the threshold, the tone that it was eased in from dies away.
            quiet = quiet + _DYING_COST * ((early / late).log() - _DYING).relu()
        errors = torch.cat([(self.attempts.statistics(audio) - self.attempts.target)[:, 1:], quiet], -1)
        return errors.reshape(*raw.shape[:-1], -1)

    def total(self, raw: Tensor, errors: Tensor) -> Tensor:
        return errors.square().sum(-1) + ((raw - self.default).square() + _SOFT**2).sqrt() @ self.pull

    def step(self, raw: Tensor, first: bool) -> tuple[Tensor, Tensor]:
        """One step for each of ``(starts, size)``, and the totals after it.

        The gradient comes through the loop. The valleys are long and narrow, so it is scaled by a Gauss-Newton
        curvature from nearby runs. Those also give a smoothed gradient, which does better where stick and slip
        make the exact one rough. The best of several such steps is taken, if any helps.
        """
        with torch.enable_grad():
            errors = self.errors(raw.requires_grad_())
            now = self.total(raw, errors)
            (exact,) = torch.autograd.grad(now.sum(), raw)
        raw, eye = raw.detach(), torch.eye(raw.shape[-1]).to(raw)
        slopes = self.equaliser_slopes.expand(len(raw), -1, -1)
        if self.space.ranges:
            probed = self.errors(raw[:, None] + _PROBE * eye[: len(self.space.ranges)])
            slopes = torch.cat([(probed - errors[:, None]) / _PROBE, slopes], 1)
        stiffness = self.pull / ((raw - self.default).square() + _SOFT**2).sqrt().clamp(min=float(first))
        smoothed = 2 * (slopes @ errors[..., None])[..., 0] + stiffness * (raw - self.default)
        curvature = 2 * slopes @ slopes.mT + stiffness.diag_embed()
        moves = [
            torch.linalg.solve(curvature + damping * eye, torch.stack([exact, smoothed], -1)).mT
            for damping in _DAMPINGS
        ]
        bounded = torch.cat(moves, 1).nan_to_num().clamp(-_LONGEST_MOVE, _LONGEST_MOVE)
        tried = (raw[:, None] - bounded).clamp(-_FURTHEST, _FURTHEST)
        totals, best = torch.cat([now[:, None], self.total(tried, self.errors(tried))], 1).min(1)
        return torch.cat([raw[:, None], tried], 1)[range(len(raw)), best], totals


@torch.no_grad()
def fit_note(instrument: Waveguide, note: Note, space: SearchSpace, steps: int, seed: int) -> Tensor:
    """The raw values that play a note's steady part best.

    A coarse scan of the two main controls gives the starts. All of them descend on 0.2 s for half of the steps,
    and the best goes on alone, on the whole steady part.
    """
    objective = _Objective(NoteSimulator(instrument, note, seed, PAPER_FRAMES), space)
    scan = objective.default.repeat(*_SCAN, 1)
    axes = [torch.linspace(-_SCAN_REACH, _SCAN_REACH, count) for count in _SCAN]
    grid = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    scan[..., space.searched] = grid[..., : len(space.searched)].to(scan)
    errors = objective.errors(scan)
    # A soft and a hard breath can sound much alike, so each part of the range gets a start.
    noises = errors.square().sum(-1).argmin(-1)
    ranks = (errors[..., :_RANKED].square().sum(-1) + errors[..., -1]).amin(-1)
    firsts = torch.arange(0, len(ranks), len(ranks) // _STARTS, device=ranks.device)
    pressures = firsts + ranks.view(_STARTS, -1).argmin(-1)
    raw = scan[pressures, noises[pressures]]
    for step in range(steps):
        raw, totals = objective.step(raw, first=not step)
        if step == (steps - 1) // 2:
            raw = raw[totals.argmin(), None]
            objective = _Objective(NoteSimulator(instrument, note, seed), space)
    return raw[0]
