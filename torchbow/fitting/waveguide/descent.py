"""A note's waveguide controls by Gauss-Newton steps from an encoder's guess."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.fitting.waveguide.even_harmonics import NONE_DB, even_gains
from torchbow.fitting.waveguide.steady_notes import MFCC_STATISTICS, PAPER_FRAMES, Note, NoteSimulator, band_shares
from torchbow.music.units import power_to_db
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

_PULL, _SOFT = 0.02, 0.03  # of the defaults on the lesser controls; it grows like |x|, so needless ones stay put
_PROBE, _FINE_PROBE = 0.1, 0.012  # raw distances over which slopes are measured; the latter for a delicate control
_DAMPINGS = 2e-4, 0.05
_LEVEL_WEIGHT = 0.3  # of a decibel, where the level counts
_QUIET = 0.08  # the RMS below which a loop no longer counts as sounding
_DYING, _DYING_COST = 0.1, 3  # the fall of log power from which a tone dies away, and the weight of any more
_EDGE = 0.02  # the share of a range, at either end, in which no default lies
_SCAN, _APART = 9, 1.5  # points of a scan, and how many of its steps lie between two starts
_SCAN_REACH, _FINE_REACH, _LONGEST_MOVE, _FURTHEST = 2.4, 0.16, 1.5, 5  # raw values
_SHARED_STEPS, _LAST_STEPS = 2, 2  # that both starts take; and that are taken on the whole note, with the last slopes
_SETTLED = 0.95  # a step that leaves more than this share of the error is the last on the short excerpt


class SearchSpace:
    """The controls that are fitted, as one vector of unbounded raw values. The first two are the grid's."""

    def __init__(self, instrument: Waveguide, free: Collection[str] | None) -> None:
        ranges = {name: Range(*limits) for name, limits in instrument.ranges.items()}
        self.equaliser = instrument.equaliser
        names = [*ranges, *instrument.equalisers]
        if free is not None and (not free or set(free) - set(names)):
            raise ValueError(f"the controls that can be fitted are {', '.join(names)}; not {', '.join(free) or 'none'}")
        self.ranges = {name: limits for name, limits in ranges.items() if free is None or name in free}
        self.bands = BANDS * (free is None or self.equaliser in free)
        self.delicate = list(self.ranges).index(instrument.delicate) if instrument.delicate in self.ranges else None
        self.has_evens = "even_db" in names and (free is None or "even_db" in free)
        self.searched = [k for k, name in enumerate(self.ranges) if name in names[:2]]
        defaults = [
            float(limits.raw(torch.tensor(instrument.controls[name].default))) for name, limits in self.ranges.items()
        ]
        self.default = torch.tensor(defaults + [0.0] * self.bands)

    def raw(self, controls: Mapping[str, Tensor]) -> Tensor:
        """For constant controls. Any that are missing keep their defaults."""
        raw = self.default.clone()
        for k, (name, limits) in enumerate(self.ranges.items()):
            raw[k] = limits.raw(controls[name].cpu()) if name in controls else raw[k]
        return raw

    def controls(self, raw: Tensor) -> dict[str, Tensor]:
        found = {name: limits.value(column) for (name, limits), column in zip(self.ranges.items(), raw.unbind(-1))}
        return found | ({self.equaliser: EQUALISER_DB * raw[..., -BANDS:]} if self.bands else {})


def _variance(audio: Tensor) -> Tensor:
    """Several times as fast as ``Tensor.var``."""
    return (audio - audio.mean(-1, keepdim=True)).square().mean(-1, keepdim=True)


class _Objective:
    """The paper's distance plus the pull of the defaults, for raw values ``(..., size)``.

    Attributes:
        cold: The loop starts at its controls, and is not eased into them.
        fixed: Further controls, with a batch of one.
    """

    def __init__(self, attempts: NoteSimulator, space: SearchSpace, absolute_level: bool, cold: bool = False) -> None:
        self.attempts, self.space, self.absolute_level, self.cold = attempts, space, absolute_level, cold
        self.fixed: dict[str, Tensor] = {}
        self.default = space.default.to(attempts.target)
        self.pull = torch.full_like(self.default, _PULL)
        self.pull[space.searched] = 0
        # Where the level counts, the equaliser may not supply it: its gain at the pitch is one more error.
        self.at_pitch = band_shares(attempts.f0_hz[0])[: space.bands] * (EQUALISER_DB * _LEVEL_WEIGHT * absolute_level)
        self.weights = torch.ones_like(attempts.target[1:])
        self.weights[MFCC_STATISTICS - 1 :] = "noise" in space.ranges  # else the noise floor only roughens the distance
        slopes = attempts.equaliser_slopes()[: space.bands, 1:] * EQUALISER_DB * self.weights
        others = torch.stack([self.at_pitch, self.at_pitch, 0 * self.at_pitch], 1)
        self.equaliser_slopes = torch.cat([slopes, others], 1)

    def errors(self, raw: Tensor, cold: bool = False) -> Tensor:
        """Of the statistics, of the level and the equaliser's share in it, and last a penalty for not sounding."""
        rows, attempts = raw.reshape(-1, raw.shape[-1]), self.attempts
        audio = attempts(self.cold or cold, **self.space.controls(rows), **self.fixed)
        early, late = (_variance(half) + 1e-12 for half in audio.tensor_split(2, -1))
        quiet = (_QUIET**2 / late).log().relu() * (not self.absolute_level)
        if attempts.instrument.dies_away:
            # Below the threshold, the tone that it was eased in from dies away.
            quiet = quiet + _DYING_COST * ((early / late).log() - _DYING).relu()
        level = power_to_db((early + late) / 2 / attempts.heard.var()) * (_LEVEL_WEIGHT * self.absolute_level)
        supplied = rows[:, len(self.space.ranges) :] @ self.at_pitch[:, None]
        errors = torch.cat(
            [(attempts.statistics(audio) - attempts.target)[:, 1:] * self.weights, level, supplied, quiet], -1
        )
        return errors.reshape(*raw.shape[:-1], -1)

    def total(self, raw: Tensor, errors: Tensor) -> Tensor:
        return errors.square().sum(-1) + ((raw - self.default).square() + _SOFT**2).sqrt() @ self.pull

    def promise(self, raw: Tensor, errors: Tensor) -> Tensor:
        """The total that would be left after one step of the equaliser alone."""
        slopes = self.equaliser_slopes
        moves = torch.linalg.solve(slopes @ slopes.T + _PULL * torch.eye(len(slopes)).to(slopes), slopes @ errors.T).T
        return self.total(raw, errors - moves @ slopes) + _PULL * moves.square().sum(-1)

    def slopes(self, raw: Tensor, errors: Tensor) -> Tensor:
        """``(starts, size, errors)``, from nearby runs: stick and slip make the exact derivative too rough."""
        slopes = self.equaliser_slopes.expand(len(raw), -1, -1)
        if not self.space.ranges:
            return slopes
        probes = raw.new_tensor([_FINE_PROBE if k == self.space.delicate else _PROBE for k in range(raw.shape[-1])])
        count = len(self.space.ranges)
        probed = self.errors(raw[:, None] + probes.diag()[:count])
        return torch.cat([(probed - errors[:, None]) / probes[:count, None], slopes], 1)

    def step(self, raw: Tensor, errors: Tensor, slopes: Tensor, first: bool = False) -> tuple[Tensor, Tensor]:
        """The best of a bold and a damped step for each of ``(starts, size)``, if either helps, and its errors."""
        eye = torch.eye(raw.shape[-1]).to(raw)
        stiffness = self.pull / ((raw - self.default).square() + _SOFT**2).sqrt().clamp(min=float(first))
        gradient = 2 * (slopes @ errors[..., None])[..., 0] + stiffness * (raw - self.default)
        curvature = 2 * slopes @ slopes.mT + stiffness.diag_embed()
        moves = torch.stack([torch.linalg.solve(curvature + damping * eye, gradient) for damping in _DAMPINGS], 1)
        moves = moves.nan_to_num().clamp(-_LONGEST_MOVE, _LONGEST_MOVE) * raw.new_tensor([[1], [0.7]])
        tried = (raw[:, None] - moves).clamp(-_FURTHEST, _FURTHEST)
        tried, outcomes = torch.cat([raw[:, None], tried], 1), torch.cat([errors[:, None], self.errors(tried)], 1)
        best = range(len(raw)), self.total(tried, outcomes).argmin(1)
        return tried[best], outcomes[best]


class Found(NamedTuple):
    """The raw values that play a note's steady part best, and all its controls."""

    raw: Tensor
    controls: dict[str, Tensor]


def _starts(objective: _Objective, guess: Tensor) -> tuple[Tensor, Tensor]:
    """The two most promising points of a scan through a guess, and their errors.

    The scan is a fine one along a delicate control, or else a wide one along the first. The two lie apart, since a
    soft and a hard breath can sound much alike.
    """
    space = objective.space
    axis, raw = space.delicate or 0, guess.repeat(_SCAN + 1, 1)
    offsets = torch.linspace(-1, 1, _SCAN).to(raw)
    raw[1:, axis] = guess[axis] + _FINE_REACH * offsets if space.delicate is not None else _SCAN_REACH * offsets
    errors = objective.errors(raw)
    promises = objective.promise(raw, errors)
    if not objective.attempts.instrument.dies_away:  # then a cold start may settle into another motion, and keep to it
        cold_errors = objective.errors(raw, cold=True)
        cold_promises = objective.promise(raw, cold_errors)
        if cold_promises.min() < promises.min():
            objective.cold, errors, promises = True, cold_errors, cold_promises
    first = promises.argmin()
    is_near = (raw[:, axis] - raw[first, axis]).abs() < _APART * (raw[2, axis] - raw[1, axis])
    best = torch.stack([first, promises.masked_fill(is_near, torch.inf).argmin()])
    return raw[best], errors[best]


@torch.no_grad()
def fit_note(
    instrument: Waveguide, note: Note, space: SearchSpace, steps: int, seed: int, guess: Tensor, absolute_level: bool
) -> Found:
    """Two starts descend on 0.2 s, and the better goes on alone, last on the whole steady part."""
    objective = _Objective(NoteSimulator(instrument, note, seed, PAPER_FRAMES), space, absolute_level)
    raw, errors = _starts(objective, guess)
    slopes = None
    for step in range(steps - _LAST_STEPS):
        before, slopes = objective.total(raw, errors), objective.slopes(raw, errors)
        raw, errors = objective.step(raw, errors, slopes, first=not step)
        totals = objective.total(raw, errors)
        if step + 1 >= _SHARED_STEPS:
            best = totals.argmin()[None]
            raw, errors, slopes = raw[best], errors[best], slopes[best]
            if totals[best] > _SETTLED * before[best]:
                break
    best = objective.total(raw, errors).argmin()[None]
    raw, slopes = raw[best], objective.slopes(raw[best], errors[best]) if slopes is None else slopes[best]

    objective = _Objective(NoteSimulator(instrument, note, seed), space, absolute_level, objective.cold)
    if space.has_evens and (even_db := even_gains(objective.attempts, space.controls(raw), objective.cold)) is not None:
        objective.fixed["even_db"] = even_db[None]
    errors = objective.errors(raw)
    for _ in range(min(steps, _LAST_STEPS)):
        raw, errors = objective.step(raw, errors, slopes)
    evens = {"even_db": objective.fixed.get("even_db", raw.new_full((1, BANDS), NONE_DB))[0]} if space.has_evens else {}
    return Found(raw[0], space.controls(raw[0]) | evens)
