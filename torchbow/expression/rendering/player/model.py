"""The player: both steps, between a score and an instrument's controls."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchbow._internal.saved import from_bytes, restore_module, shipped_path
from torchbow.expression.rendering.marks import marked_terms, own_dynamics, unstopped, written_curves
from torchbow.expression.rendering.player.controls import RING, controls_of
from torchbow.expression.rendering.player.curves import CurveModel, Curves
from torchbow.expression.rendering.player.manners import get_manner
from torchbow.expression.rendering.player.strokes import Strokes, as_written, context_of, strokes_of
from torchbow.expression.rendering.player.takes import Take
from torchbow.expression.rendering.player.terms import USUAL_DEPTH, TermModel, Terms
from torchbow.expression.rendering.strings import on_two_strings
from torchbow.expression.rendering.timing import sounding_offsets, with_fermatas
from torchbow.music.midi_objects import AnyScore, as_score
from torchbow.music.notes import Score
from torchbow.synth.controls import FRAME_RATE, InstrumentControls

KIND, VERSION = "player", 1

FRAMES_AFTER = 2 * RING  # the last note
_BOW_CHANGE = 5  # frames between two notes, up to which there is no rest
_GIVEN_SPREAD = 0.4
_MOST_CENTS = 14.0  # by which the player is ever out of tune


class Player(nn.Module):
    """A score to an instrument's controls, in two learned steps, as in MIDI-DDSP (Wu and colleagues 2022).

    The first draws each note's terms from its context: level, attack, release, intonation, vibrato, brightness, and
    how it joins the note before. The second draws the curves within each note. A new one is untrained: take the
    shipped one from ``io.load_player``, or a recording's from :func:`learn_player`.

    Args:
        width: Units of its networks' layers.

    Example:
        >>> from torchbow import io
        >>> _, _, score = io.load_example()
        >>> controls = io.load_player()(score, manner="dolce")
        >>> controls.f0_hz.ndim
        2
    """

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.width = width
        self.terms, self.curves = TermModel(width), CurveModel(width)

    def forward(
        self,
        score: AnyScore,
        *,
        level_db: float = -24.0,
        manner: str | None = None,
        open_strings: Sequence[int] = (),
        wind: bool = False,
        variation: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> InstrumentControls:
        """Play a score. Gradients reach the player's parameters and the score's ``terms``.

        Args:
            score: The notes, with their marks, controllers and terms.
            level_db: The RMS level of a usual mezzo forte.
            manner: ``"dolce"``, ``"marcato"`` or ``"feroce"``.
            open_strings: Their MIDI numbers, from the lowest up.
            wind: Breathe, and never slide.
            variation: Multiplies all that is random. At 0, each note is the likeliest.
            generator: A CPU generator.

        Returns:
            Controls of 100 frames a second, each ``(strings, frames)``. There are two strings if notes overlap.
        """
        score, setting = as_score(score), get_manner(manner)
        if not len(score):
            raise ValueError("need a score with notes")
        score, like = with_fermatas(score[:]), self.terms.habits
        notes = replace(score.notes, offsets=sounding_offsets(score, breathes=wind, held=setting.held))
        strokes = as_written(strokes_of(on_two_strings(notes), notes.pitches).closed_up(_BOW_CHANGE), score)
        context, steady = context_of(strokes).to(like), unstopped(score, open_strings)

        terms = self.terms(context, strokes.pitches, variation, generator)
        terms = terms._replace(intonation=_MOST_CENTS * (terms.intonation / _MOST_CENTS).tanh())
        terms = setting.applied(marked_terms(terms, strokes, score, steady, slides=not wind))
        terms, usual_db = _as_given(terms, strokes, score, level_db)
        spreads = like.new_tensor(_spreads(score))
        curves = self.curves(strokes, context, terms, variation * spreads, generator)

        written, frames = written_curves(strokes, score, steady), _frames(score, strokes)
        if "level" in score.terms:  # a level that is given already holds the note's dynamics
            given = score.terms["level"].isfinite()[strokes.sources[strokes.cells.notes]]
            written = written._replace(gain_db=written.gain_db * ~given)
        controls = controls_of(strokes, terms._replace(level=terms.level + usual_db), curves, written, frames)
        return controls._replace(noisiness=controls.noisiness + setting.noisiness_db)

    def _loss(self, take: Take) -> tuple[Tensor, Tensor]:
        """Of the two steps."""
        like = self.terms.habits
        strokes = Strokes(*(x.cpu() for x in take.strokes))
        terms, curves = Terms(*(x.to(like) for x in take.terms)), Curves(*(x.to(like) for x in take.curves))
        context = context_of(strokes).to(like)
        return self.terms.loss(context, strokes.pitches, terms), self.curves.loss(strokes, context, terms, curves)

    def _to_saved(self) -> dict[str, Any]:
        return {"kind": KIND, "version": VERSION, "options": {"width": self.width}, "weights": dict(self.state_dict())}

    @classmethod
    def _from_saved(cls, saved: dict[str, Any]) -> Self:
        return restore_module(saved, cls)


def shipped_player(*, wind: bool = False) -> Player:
    name = "wind_player.pt" if wind else "string_player.pt"
    return Player._from_saved(from_bytes(shipped_path("checkpoints", name).read_bytes()))


def usual_level_db(score: Score, otherwise: float) -> Tensor:
    """Where a score gives most notes their level, the others keep to those."""
    levels = score.terms.get("level", torch.zeros(0))
    return levels.nanmedian() if 2 * levels.isfinite().sum() > len(score) else torch.tensor(otherwise)


def _as_given(terms: Terms, strokes: Strokes, score: Score, level_db: float) -> tuple[Terms, Tensor]:
    """With the score's own terms, and the level from which all levels count."""
    given = {
        name: values.to(terms.level)[strokes.sources.to(terms.level.device)] for name, values in score.terms.items()
    }
    usual_db = usual_level_db(score, level_db).to(terms.level)
    if "level" in given:
        given["level"] = given["level"] - usual_db
    if "vibrato_rate" in given:  # a rate asks for a vibrato
        depth = terms.vibrato_depth.where(terms.vibrato_depth > 0, USUAL_DEPTH) * (given["vibrato_rate"] > 0)
        terms = terms._replace(vibrato_depth=terms.vibrato_depth.where(given["vibrato_rate"].isnan(), depth))
    chosen = {name: values.where(values.isfinite(), getattr(terms, name)) for name, values in given.items()}
    return terms._replace(**chosen), usual_db


def _spreads(score: Score) -> list[float]:
    """How much of each curve's chance stays. What the score asks for must be heard through it."""
    kept = {name: _GIVEN_SPREAD for name in ("depth", "rate") if f"vibrato_{name}" in score.terms}
    return [own_dynamics(score) if name == "level" else kept.get(name, 1.0) for name in Curves._fields]


def _frames(score: Score, strokes: Strokes) -> int:
    return max(int(strokes.stops.max()), math.ceil(float(score.notes.offsets.max()) * FRAME_RATE)) + FRAMES_AFTER
