"""Changing a fit's dynamics and articulation, each without the other."""

from typing import TypeVar

import torch
from torch import Tensor

from torchbow._internal.tensors import interpolate
from torchbow.expression.analysis import Performance, analyze
from torchbow.ops import diagonal_band, dtw
from torchbow.synth.learned.fit import CompactFit
from torchbow.synth.violin.fit import ViolinFit

Fit = TypeVar("Fit", ViolinFit, CompactFit)

_BAND_NOTES = 100
_MOST_COST, _STEP_COST = 3, 0.1  # in semitones: of two notes that differ, and of any step, which favours the diagonal
_LAST_RING = 0.1  # seconds


def _analyze_fit(fit: ViolinFit | CompactFit) -> Performance:
    performance = analyze(fit.with_room(None).render(), fit.sample_rate)
    if not len(performance.times):
        raise ValueError("the fit has no notes, so it has neither dynamics nor articulation")
    return performance


def _with_gain(fit: Fit, times: Tensor, gain_db: Tensor) -> Fit:
    gain_db = interpolate(fit.times.cpu().double(), times, gain_db).to(fit.controls.level_db)
    return fit.each_string(lambda string: string._replace(level_db=string.level_db + gain_db))


def widen_dynamics(fit: Fit, factor: float) -> Fit:
    """Multiply the dynamics' range in dB round their mean.

    Args:
        fit: A violin fit or a compact fit.
        factor: 0 flattens the dynamics, and 2 doubles their contrasts.

    Returns:
        A new fit, of the same class.

    Example:
        >>> from torchbow import expression, io
        >>> _, _, score = io.load_example()
        >>> bolder = expression.widen_dynamics(expression.play_score(score[:5]), 2)
    """
    played = _analyze_fit(fit)
    heard = played.split.dynamics[played.sounding]
    return _with_gain(fit, played.times[played.sounding], (factor - 1) * (heard - heard.mean()))


def exchange_articulation(fit: Fit, other: ViolinFit | CompactFit) -> Fit:
    """Give each note the loudness shape that it has in another take of the same music.

    The timing, the dynamics and the timbre stay. A note can be cut shorter, but not held into its own rest.

    Args:
        fit: The violin fit or compact fit to change.
        other: The take whose articulation it gets.

    Returns:
        A new fit, of the same class as ``fit``.

    Example:
        >>> from torchbow import expression, io
        >>> _, _, score = io.load_example()
        >>> dolce, marcato = (expression.play_score(score[:5], manner) for manner in ("dolce", "marcato"))
        >>> expression.exchange_articulation(dolce, marcato).length == dolce.length
        True
    """
    ours, theirs = _analyze_fit(fit), _analyze_fit(other)
    band = diagonal_band(len(ours.notes), len(theirs.notes), _BAND_NOTES)
    intervals = [played.notes.pitches - played.notes.pitches.median() for played in (ours, theirs)]
    cost = (intervals[0][:, None] - intervals[1][band]).abs().clamp(max=_MOST_COST) + _STEP_COST
    partners = band.gather(1, dtw(cost, band=band).alignment.argmax(-1, keepdim=True))[:, 0]

    def slots(played: Performance) -> Tensor:
        """Each note from its onset to just before the next, ``(notes, 2)``."""
        last = (played.notes.offsets[-1:] + _LAST_RING).clamp(max=played.times[-1])
        ends = torch.cat([played.notes.onsets[1:] - 1e-3, last])
        return torch.stack([played.notes.onsets, ends], 1)

    there = interpolate(ours.times, slots(ours).flatten(), slots(theirs)[partners].flatten())
    wanted = interpolate(there, theirs.times, theirs.split.articulation)
    gain_db = (wanted - ours.split.articulation).clamp(max=12)
    return _with_gain(fit, ours.times, gain_db.where(ours.sounding, gain_db.clamp(max=0)))
