"""What a score's marks and controllers ask of the player: of each note's terms, and of each frame."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.expression.rendering.ornaments import ORNAMENTS, ornament
from torchbow.expression.rendering.player.strokes import Strokes
from torchbow.expression.rendering.player.terms import Terms
from torchbow.expression.rendering.strings import must_be_open
from torchbow.expression.rendering.timing import marks_of
from torchbow.music.controllers import PLAIN_VELOCITY
from torchbow.music.notation import Mark
from torchbow.music.notes import Score
from torchbow.synth.controls import FRAME_RATE

_HAIRPIN_STEP = 16  # of velocity, as from mf to f: what a hairpin without a goal does
_ACCENT_DB, _ACCENT_SECONDS, _ACCENT_ATTACK = 6.0, 0.15, 0.02
_OWN_DYNAMICS = 0.35
_SLUR_DIP_DB, _BOW_DIP_DB, _REPEAT_DIP_DB = 2.0, 8.0, 10.0  # at most in a slur; at least otherwise
_GLISSANDO = 0.6  # the share of its note in which a glissando moves
_MODULATED_CENTS = 50.0  # of the vibrato, at the top of the modulation wheel
_DRAWN_VIBRATO = 3  # turns of a bend, from which it is a vibrato already
_TIMBRES = (  # a mark, and what it adds to the level, the brightness and the warmth
    (Mark.MUTED, -4.0, -3.0, 0.0),
    (Mark.HARMONIC, -2.0, -5.0, 6.0),
)


class Written(NamedTuple):
    """What the score adds to the player's curves, each ``(cells,)``.

    Attributes:
        gain_db: From velocities, hairpins, accents and controllers.
        semitones: From bends and ornaments.
        brightness: In dB an octave.
        warmth: In dB.
        vibrato_cents: The depth that a controller sets, or NaN.
        steady: True where no finger is on the string, which so holds its pitch.
        plucked: True for pizzicato.
    """

    gain_db: Tensor
    semitones: Tensor
    brightness: Tensor
    warmth: Tensor
    vibrato_cents: Tensor
    steady: Tensor
    plucked: Tensor


def unstopped(score: Score, open_strings: Sequence[int]) -> Tensor:
    """The notes on open strings, and the harmonics."""
    return must_be_open(score.notes, open_strings) | (marks_of(score) & (Mark.OPEN_STRING | Mark.HARMONIC) != 0)


def own_dynamics(score: Score) -> float:
    """How much of the player's own changes of level stays. Where the score has dynamics, those must be heard."""
    is_marked = len(score.notes.velocities.unique()) > 1 or score.dynamics or "gain_db" in score.controllers
    return _OWN_DYNAMICS if is_marked else 1.0


def marked_terms(terms: Terms, strokes: Strokes, score: Score, steady: Tensor, slides: bool) -> Terms:
    """The player's terms within what the marks allow. ``steady`` is :func:`unstopped`."""

    def each(values: Tensor) -> Tensor:
        return values[strokes.sources].to(terms.level.device)

    marks, steady = each(marks_of(score)), each(steady)
    bends = score.bends or [torch.zeros(0, 2)] * len(score)
    bent, wavy = each(torch.tensor([(len(bend) > 0, _turns(bend) >= _DRAWN_VIBRATO) for bend in bends])).T
    slurs, intervals, joined, lengths = (
        x.to(marks.device) for x in (strokes.slurs, strokes.intervals, strokes.joined, strokes.lengths)
    )
    gliding = (marks & Mark.GLISSANDO != 0).roll(1) & joined
    dip = terms.dip.clamp(max=_SLUR_DIP_DB).where((slurs > 0) | gliding, terms.dip)
    dip = dip.clamp(min=_BOW_DIP_DB).where((slurs < 0) & ~gliding, dip)
    may_slide = slides & strokes.may_slide.to(marks.device) & ~(steady | steady.roll(1) | bent | bent.roll(1))
    return terms._replace(
        level=terms.level * own_dynamics(score),
        attack=terms.attack.clamp(max=_ACCENT_ATTACK).where(marks & (Mark.ACCENT | Mark.MARCATO) != 0, terms.attack),
        intonation=terms.intonation * ~(steady | bent),
        vibrato_depth=terms.vibrato_depth * ~(steady | wavy | (marks & (ORNAMENTS | Mark.PIZZICATO) != 0)),
        dip=dip.clamp(min=_REPEAT_DIP_DB).where(joined & (intervals == 0), dip),
        slide=(_GLISSANDO * lengths.roll(1) / FRAME_RATE).where(
            gliding, terms.slide * (may_slide & (marks & (Mark.PIZZICATO | Mark.TREMOLO) == 0))
        ),
    )


def _turns(bend: Tensor) -> int:
    if len(bend) <= _DRAWN_VIBRATO:
        return 0
    directions = bend[:, 1].diff().sign()
    return int(directions[directions != 0].diff().count_nonzero())


def written_curves(strokes: Strokes, score: Score, steady: Tensor) -> Written:
    owners, frames = strokes.cells
    notes, ages = strokes.sources[owners], strokes.ages / FRAME_RATE
    marks = marks_of(score)[notes]
    seconds = (score.notes.offsets - score.notes.onsets).clamp(min=1e-6)
    fractions = ((frames.double() / FRAME_RATE - score.notes.onsets[notes]) / seconds[notes]).clamp(0, 1 - 1e-6)

    def controlled(curves: Sequence[Tensor], idle: float) -> Tensor:
        return _stepped(curves, notes + fractions, idle)

    accents = _ACCENT_DB * (marks & (Mark.ACCENT | Mark.MARCATO) != 0) * (1 - ages / _ACCENT_SECONDS).clamp(min=0)
    velocities = _velocities(strokes, score, fractions).clamp(min=1)
    timbre = sum(torch.tensor(changes) * (marks[:, None] & mark != 0) for mark, *changes in _TIMBRES)
    gain_db, brightness, warmth = torch.as_tensor(timbre).T
    gain_db = gain_db + 40 * (velocities / PLAIN_VELOCITY).log10() + accents
    return Written(
        gain_db=gain_db + controlled(score.controllers.get("gain_db", ()), 0),
        semitones=_ornaments(strokes, score) + controlled(score.bends, 0),
        brightness=brightness + controlled(score.controllers.get("brightness", ()), 0),
        warmth=warmth,
        vibrato_cents=_MODULATED_CENTS * controlled(score.controllers.get("modulation", ()), math.nan),
        steady=steady[notes],
        plucked=marks & Mark.PIZZICATO != 0,
    )


def _stepped(curves: Sequence[Tensor], places: Tensor, idle: float) -> Tensor:
    """Each note's steps at ``places``, which are a note's index plus a fraction of its length."""
    if not curves:
        return torch.full(places.shape, idle)
    first = torch.tensor([[0, idle]], dtype=torch.float64)
    rows = torch.cat([torch.cat([first, steps]) + first.new_tensor([k, 0]) for k, steps in enumerate(curves)])
    return rows[torch.searchsorted(rows[:, 0].contiguous(), places, right=True) - 1, 1].float()


def _velocities(strokes: Strokes, score: Score, fractions: Tensor) -> Tensor:
    """Each cell's. Within a note, a hairpin moves towards the next note's velocity, or else by its own step."""
    owners = strokes.cells.notes
    own, starts, ends = (x[strokes.sources] for x in (score.notes.velocities, score.beats, score.end_beats))
    to_next = own.diff(append=own[-1:]) * strokes.joined.roll(-1)
    beats, velocities = starts[owners] + fractions * (ends - starts)[owners], own[owners].float()
    firsts = torch.nn.functional.pad(strokes.lengths.cumsum(0), (1, 0)).tolist()
    spans = [
        (mark, starts.clamp(min=mark.beat), ends.clamp(max=mark.end_beat))
        for mark in score.dynamics
        if mark.end_beat > mark.beat
    ]
    counts = sum((last > first).long() for _, first, last in spans)
    for hairpin, first, last in spans:
        step = _HAIRPIN_STEP * (1 if hairpin.text == "crescendo" else -1) / (hairpin.end_beat - hairpin.beat)
        changes = to_next.where((counts == 1) & (to_next * step > 0), step * (last - first))
        for k in (last > first).nonzero()[:, 0].tolist():
            cells = slice(firsts[k], firsts[k + 1])
            velocities[cells] += changes[k] * ((beats[cells] - first[k]) / (last[k] - first[k])).clamp(0, 1)
    return velocities


def _ornaments(strokes: Strokes, score: Score) -> Tensor:
    semitones = torch.zeros(int(strokes.lengths.sum()))
    marks, lengths = marks_of(score)[strokes.sources], strokes.lengths
    under_another = _under_another(strokes)
    for k in ((marks & ORNAMENTS != 0) & ~under_another).nonzero()[:, 0].tolist():
        assert score.notation
        upper, lower = score.notation.neighbours[strokes.sources[k]].tolist()
        semitones[int(lengths[:k].sum()) :][: lengths[k]] = ornament(int(marks[k]), upper, lower, int(lengths[k]))
    return semitones


def _under_another(strokes: Strokes) -> Tensor:
    """A chord's marks are those of all its notes, but only its top is ornamented."""
    owners, frames = strokes.cells
    highest = torch.zeros(int(strokes.stops.max()), dtype=torch.long)
    highest = highest.scatter_reduce(0, frames, strokes.pitches[owners], "amax")
    return highest[strokes.stops - 1] > strokes.pitches
