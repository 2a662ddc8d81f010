"""The first step: from each note in its context to the terms in which ``analyze`` speaks of it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow.expression.rendering.player.noise import DEVIATION, SmoothNoise, laplace_loss
from torchbow.expression.rendering.player.strokes import CONTEXT_FEATURES


class Terms(NamedTuple):
    """Each ``(strokes,)``, and NaN where it is not known.

    Attributes:
        level: dB over the player's usual note.
        attack: Seconds.
        release: Seconds.
        intonation: Cents.
        vibrato_rate: Hz.
        vibrato_depth: Cents to either side; 0 without vibrato.
        brightness: dB an octave.
        dip: dB by which the sound falls just before the note: little in a slur, and more at a change of bow.
        slide: Seconds in which the pitch glides from the note before; 0 without a slide.
    """

    level: Tensor
    attack: Tensor
    release: Tensor
    intonation: Tensor
    vibrato_rate: Tensor
    vibrato_depth: Tensor
    brightness: Tensor
    dip: Tensor
    slide: Tensor


class _Scale(NamedTuple):
    """How a term becomes a number near zero. With a ``floor``, it is the logarithm of the term plus that floor."""

    usual: float
    unit: float
    floor: float | None = None

    def encoded(self, term: Tensor) -> Tensor:
        if self.floor is None:
            return (term - self.usual) / self.unit
        return ((term.clamp(min=0) + self.floor) / (self.usual + self.floor)).log() / self.unit

    def decoded(self, code: Tensor) -> Tensor:
        if self.floor is None:
            return self.usual + self.unit * code
        return ((self.usual + self.floor) * (self.unit * code).exp() - self.floor).clamp(min=0)


USUAL_RATE, USUAL_DEPTH = 6.4, 15.0  # of the vibrato, in Hz and cents
_SCALES = {
    "level": _Scale(0, 5),
    "attack": _Scale(0.06, 0.7, 0.02),
    "release": _Scale(0.06, 0.7, 0.02),
    "intonation": _Scale(0, 10),
    "vibrato_rate": _Scale(USUAL_RATE, 0.15, 0.1),
    "vibrato_depth": _Scale(USUAL_DEPTH, 0.4, 1),
    "brightness": _Scale(0, 1),
    "dip": _Scale(8, 0.5, 5),
    "slide": _Scale(0.06, 0.5, 0.01),
}
TERMS = len(Terms._fields)
OPTIONAL = [Terms._fields.index(name) for name in ("vibrato_depth", "slide")]  # a note has these or not
_PITCHES = 128
_WIDTHS = 0.2, 1.0, 4.0, 12.0  # notes
# How much of a measured spread is the player's, where the rest is the room's or an error of measurement.
_OWN_NOISE = {"intonation": 0.5, "vibrato_rate": 0.7, "brightness": 0.4}
_FURTHEST = 2.5  # deviations that a draw may lie from its mean


def encoded(terms: Terms) -> Tensor:
    """``(strokes, TERMS)``."""
    return torch.stack([_SCALES[name].encoded(term) for name, term in terms._asdict().items()], -1)


class TermModel(nn.Module):
    """Each term's mean and spread, and the odds of a vibrato and of a slide.

    Attributes:
        habits: What sets one player apart, ``(3, TERMS)``: a shift of each mean, and the logarithms of factors on the
            context's effect and on the spread.
        leanings: The same for the log odds.
        resonances: By pitch, the level that the instrument and the room add.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        layers = nn.Linear(CONTEXT_FEATURES, width), nn.SiLU(), nn.Linear(width, 2 * TERMS + len(OPTIONAL))
        self.network = nn.Sequential(*layers)
        self.noise = SmoothNoise(TERMS, _WIDTHS)
        self.resonances = nn.Embedding.from_pretrained(torch.zeros(_PITCHES, 1), freeze=False)
        self.habits = nn.Parameter(torch.zeros(3, TERMS))
        self.leanings = nn.Parameter(torch.zeros(len(OPTIONAL)))

    def predict(self, context: Tensor, pitches: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The encoded means, the logarithms of their mean absolute errors, and the log odds."""
        means, log_scales, logits = self.network(context).to(context.dtype).split([TERMS, TERMS, len(OPTIONAL)], -1)
        shift, log_gain, log_spread = self.habits
        resonances = nn.functional.pad(self.resonances(pitches.to(context.device)), (0, TERMS - 1))
        return shift + log_gain.exp() * means + resonances, log_scales + log_spread, logits + self.leanings

    def move(self, name: str, usual: float) -> None:
        """Shift a term by as much as ``usual`` lies from its scale's centre."""
        self.habits[0, Terms._fields.index(name)] = _SCALES[name].encoded(torch.tensor(usual))

    def forward(self, context: Tensor, pitches: Tensor, variation: float, generator: torch.Generator | None) -> Terms:
        """A draw. ``variation`` multiplies each term's spread."""
        means, log_scales, logits = self.predict(context, pitches)
        own = means.new_tensor([[_OWN_NOISE.get(name, 1.0)] for name in Terms._fields])
        noise = _FURTHEST * (self.noise(len(context), own, generator) / _FURTHEST).tanh()
        codes = means + variation * DEVIATION * log_scales.exp() * noise
        terms = Terms(*(scale.decoded(code) for scale, code in zip(_SCALES.values(), codes.T)))
        chances = 0.5 + min(variation, 1) * (torch.rand(logits.shape, generator=generator).to(logits) - 0.5)
        vibrates, slides = (chances < logits.sigmoid()).T
        return terms._replace(vibrato_depth=terms.vibrato_depth * vibrates, slide=terms.slide * slides)

    def loss(self, context: Tensor, pitches: Tensor, terms: Terms) -> Tensor:
        """The negative log-likelihood of a note, and the misfit of the correlation between notes."""
        means, log_scales, logits = self.predict(context, pitches)
        values, codes = torch.stack(terms, -1)[:, OPTIONAL], encoded(terms)
        codes[:, OPTIONAL] = codes[:, OPTIONAL].where(values > 0, math.nan)
        losses, residuals = laplace_loss(codes, means, log_scales)
        choices = nn.functional.binary_cross_entropy_with_logits(logits, (values > 0).to(logits), reduction="none")
        total = losses.sum() + (choices * values.isfinite()).sum()
        return total / len(context) + self.noise.loss(residuals, torch.zeros_like(terms.level))
