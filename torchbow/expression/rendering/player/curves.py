"""The second step: from each note's terms to the course of its level, pitch, timbre and vibrato.

A network gives each note the weights of a few fixed shapes, which add up to a curve's mean and to its spread. The
attack and the release are ramps of a fixed depth, so that they do what they say.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbow.expression.rendering.player.noise import DEVIATION, SmoothNoise, laplace_loss
from torchbow.expression.rendering.player.strokes import CONTEXT_FEATURES, Strokes
from torchbow.expression.rendering.player.terms import TERMS, Terms, encoded
from torchbow.synth.controls import FRAME_RATE


class Curves(NamedTuple):
    """Each ``(cells,)``, a row for each frame of each stroke, against that stroke's terms.

    Attributes:
        level: dB.
        pitch: Semitones, without the vibrato.
        brightness: dB an octave.
        depth: The vibrato's, less 1 as a factor.
        rate: The same for its rate.
        noisiness: dB, against the instrument's usual noise.
    """

    level: Tensor
    pitch: Tensor
    brightness: Tensor
    depth: Tensor
    rate: Tensor
    noisiness: Tensor


CURVES = len(Curves._fields)
_UNITS = 4.0, 0.1, 1.0, 0.3, 0.1, 5.0
_DECAYS = 1.5, 4.0, 12.0, 35.0  # frames from a note's start or end
_SHAPES = 2 * len(_DECAYS) + 3
_WIDTHS = 0.8, 1.6, 4.0, 10.0, 25.0  # frames
# How much of each curve's measured noise, at each of those widths, is the player's. The rest is the room's flutter, the
# instrument's own fluctuation or an error of measurement, and would be heard twice.
_OWN_NOISE = (0.2, 0.3, 0.5, 0.7, 0.9), (0.8,) * 5, (0,) * 5, (1,) * 5, (0.7,) * 5, (0,) * 5
_ATTACK_DB, _RELEASE_DB = 12.0, 10.0  # that the level rises over the attack, and falls over the release
_WIDEST = 0.7  # the logarithm of the greatest spread, in units
_FURTHEST = 3.0  # units of a term, beyond which the curves stay as they are
_NEIGHBOURING = [Terms._fields.index(name) for name in ("level", "dip")]


class CurveModel(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        inputs = CONTEXT_FEATURES + TERMS + 2 * len(_NEIGHBOURING)
        self.network = nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.weights = nn.Linear(width, 2 * CURVES * _SHAPES)
        self.noise = SmoothNoise(CURVES, _WIDTHS)
        nn.init.zeros_(self.weights.weight)
        nn.init.zeros_(self.weights.bias)

    def predict(self, strokes: Strokes, context: Tensor, terms: Terms) -> tuple[Tensor, Tensor]:
        """The means, and the logarithms of their mean absolute errors, each ``(cells, CURVES)``."""
        known = terms._replace(  # as a recording shows them, so that nothing is taken from a term that plays no part
            vibrato_rate=terms.vibrato_rate.where(terms.vibrato_depth > 0, math.nan),
            dip=terms.dip.where(strokes.joined.to(context.device), math.nan),
            attack=torch.full_like(terms.attack, math.nan),
            release=torch.full_like(terms.release, math.nan),
            slide=terms.slide.where(terms.slide > 0, math.nan),
        )
        codes = encoded(Terms(*(term.nan_to_num(0) for term in known))) * torch.stack(known, -1).isfinite()
        codes, joined = codes.clamp(-_FURTHEST, _FURTHEST), strokes.joined.to(context)[:, None]
        near = codes[:, _NEIGHBOURING]
        inputs = torch.cat(
            [context, codes, (near.roll(1, 0) - near) * joined, near.roll(-1, 0) * joined.roll(-1, 0)], -1
        )
        weights = self.weights(self.network(inputs)).to(context.dtype).unflatten(-1, (2 * CURVES, _SHAPES))
        owners = strokes.cells.notes.to(context.device)
        total = context.new_zeros(len(owners), 2 * CURVES)
        for shape, weight in zip(_shapes(strokes, context), weights.unbind(-1)):
            total = total + shape[:, None] * weight.index_select(0, owners)
        ramps = pad(_ramps_db(strokes, terms)[:, None] / _UNITS[0], (0, CURVES - 1))
        return total[:, :CURVES] + ramps, total[:, CURVES:]

    def forward(
        self, strokes: Strokes, context: Tensor, terms: Terms, variation: Tensor, generator: torch.Generator | None
    ) -> Curves:
        """A draw. ``variation`` ``(CURVES,)`` multiplies each curve's spread."""
        means, log_scales = self.predict(strokes, context, terms)
        noise = self.noise(len(means), means.new_tensor(_OWN_NOISE), generator)
        codes = means + variation * DEVIATION * log_scales.clamp(max=_WIDEST).exp() * noise
        return Curves(*(codes * codes.new_tensor(_UNITS)).T)

    def loss(self, strokes: Strokes, context: Tensor, terms: Terms, curves: Curves) -> Tensor:
        """The negative log-likelihood of a frame, and the misfit of the correlation between frames."""
        means, log_scales = self.predict(strokes, context, terms)
        losses, residuals = laplace_loss(torch.stack(curves, -1) / means.new_tensor(_UNITS), means, log_scales)
        return losses.sum(-1).mean() + self.noise.loss(residuals, strokes.cells.notes.to(means.device))


def _times(strokes: Strokes, like: Tensor) -> tuple[Tensor, Tensor]:
    """Each cell's frames since the start of its stroke, and until its end."""
    return strokes.ages.to(like), (strokes.lengths[strokes.cells.notes] - strokes.ages).to(like)


def _shapes(strokes: Strokes, like: Tensor) -> list[Tensor]:
    """A constant, a slope, an arch, and decays from both ends."""
    since, until = _times(strokes, like)
    angle = math.pi * (since + 0.5) / (since + until)
    decays = [(-time / frames).exp() for time in (since, until) for frames in _DECAYS]
    return [torch.ones_like(angle), angle.cos(), (2 * angle).cos(), *decays]


def _ramps_db(strokes: Strokes, terms: Terms) -> Tensor:
    """In a slur the bow goes on, so a ramp is no deeper than the dip that it leads to or from."""
    owners, joined = strokes.cells.notes.to(terms.level.device), strokes.joined.to(terms.level.device)
    dips = terms.dip.nan_to_num(math.inf).where(joined, math.inf)
    sides = (terms.attack, dips.clamp(max=_ATTACK_DB)), (terms.release, dips.roll(-1).clamp(max=_RELEASE_DB))
    total = torch.zeros_like(owners, dtype=dips.dtype)
    for (seconds, depths), time in zip(sides, _times(strokes, dips)):
        frames = 1 + FRAME_RATE * seconds.nan_to_num(0).index_select(0, owners)
        total = total - depths.index_select(0, owners) * (1 - time / frames).clamp(min=0) ** 1.5
    return total
