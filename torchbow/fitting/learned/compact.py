"""Fits that go through a learned instrument: the compact one, and the full one in a room."""

import torch
from torch import Tensor

from torchbow._internal.tensors import Progress, spans, sub_progress, with_progress
from torchbow.fitting.adam import Adam, descend
from torchbow.fitting.learned.examples import LEAD_FRAMES, Examples, InstrumentLoss, examples_of, initial_instrument
from torchbow.fitting.learned.learning import STEPS, learn
from torchbow.fitting.violin.strings import StringAnalysis
from torchbow.synth.controls import InstrumentControls
from torchbow.synth.learned.instrument import Instrument
from torchbow.synth.reverb import Room
from torchbow.synth.violin.model import ViolinControls
from torchbow.synth.violin.string_fit import C

ROUNDS = 60

_PASSAGE_FRAMES = 600
_AHEAD_FRAMES = 40  # after a passage, in which the room still tells of it
# About how far each control moves in a step: the pitch as a ratio, the attack from 0 to 1, and the others in dB.
_RATES = 8e-4, 0.5, 0.15, 0.8, 0.05, 0.5, 0.3, 0.3
_TIMBRE_COST, _JITTER_COST = 2e-4, 2e-3  # dB of error for a change of one step's size, and for one between two frames
# A room makes every partial flutter, which the timbre should not follow.
_ROOM_RATES, _ROOM_JITTER_COST = (1.4e-3, 0.7, 0.12, 0.2, 0.02, 0.2, 0.1, 0.1), 6e-3
_SHARED_RATE = 0.6  # of its first learning rates, at which the instrument goes on learning

_EARLY_FRAMES, _FAINT_ROOM_DB = 1, -12.0  # how late early reflections make the playing seem, in all but a faint room

_DETAIL_STEPS, _DETAIL_RATE_DB = 15, 0.7
_DETAIL_COST = 0.25  # dB of error for each dB that the partials stray from the instrument's, on average


@torch.enable_grad()
def fit_compactly(
    analysed: StringAnalysis, room: bool, rounds: int, progress: Progress | None
) -> tuple[InstrumentLoss, Examples]:
    """An instrument, with the controls of each string that make it sound most like the recording."""
    examples = examples_of(analysed)
    objective = InstrumentLoss(initial_instrument(analysed, examples, room=room), examples)
    learn(objective, examples, STEPS, sub_progress(progress, 0, 0.5))
    with torch.no_grad():
        start = objective.dried(examples.controls)
    passages = spans(len(examples.measured), _PASSAGE_FRAMES)
    rates, jitter_cost = (_ROOM_RATES, _ROOM_JITTER_COST) if room else (_RATES, _JITTER_COST)
    changes = start.f0_hz.new_zeros(len(start), *start.f0_hz.shape)
    parts = [changes[..., span].clone() for span in passages]
    own = [Adam([(part, 1.0)], rounds) for part in parts]
    shared = Adam([(value, _SHARED_RATE * rate) for value, rate in objective.learning_rates()], rounds * len(passages))
    for _ in with_progress(range(rounds), sub_progress(progress, 0.5, 1)):
        for span, part, adam in zip(passages, parts, own):
            wider = span.start - LEAD_FRAMES, span.stop + _AHEAD_FRAMES
            excerpt = Examples(start, examples.measured).excerpt(*wider)
            before = changes[..., max(wider[0], 0) : span.start]
            after = changes[..., span.stop : wider[1]]
            moved = torch.nn.functional.pad(torch.cat([before, part, after], -1), (max(-wider[0], 0), 0))
            cost = _TIMBRE_COST * part[2:].square().mean() + jitter_cost * moved.diff().square().mean()
            distance = objective.of_dry(excerpt._replace(controls=_moved(excerpt.controls, moved, rates)))
            descend(distance + cost + objective.penalty(), adam, shared)
            changes[..., span] = part.detach()
    controls = _moved(start, changes, rates)
    return objective, examples._replace(controls=controls._replace(attack=controls.attack.clamp(0, 1)))


def undo_early_reflections(strings: C, room: Room | None) -> C:
    """Reflections that arrive within the analysis window count as direct sound, and so delay what is fitted."""
    if room is None or room.level_db.mean() < _FAINT_ROOM_DB:
        return strings
    return strings.over_frames(lambda x: torch.cat([x[_EARLY_FRAMES:], *[x[-1:]] * _EARLY_FRAMES])[: len(x)])


def _moved(start: InstrumentControls, changes: Tensor, rates: tuple[float, ...]) -> InstrumentControls:
    pitch, *others = (change * rate for change, rate in zip(changes, rates))
    return InstrumentControls(start.f0_hz * pitch.exp(), *(value + change for value, change in zip(start[1:], others)))


@torch.enable_grad()
def with_detail(objective: InstrumentLoss, examples: Examples) -> ViolinControls:
    """The violin model's own controls, with what the instrument missed of each partial.

    Straying has a cost, since much of what a partial does in a room is the room's own flutter.
    """
    instrument: Instrument = objective.instrument
    parts = []
    for span in spans(len(examples.measured), _PASSAGE_FRAMES):
        excerpt = examples.excerpt(span.start - LEAD_FRAMES, span.stop + _AHEAD_FRAMES)
        with torch.no_grad():
            plain = instrument.expanded(excerpt.controls)
        detail = torch.zeros_like(plain.playing_db)
        adam = Adam([(detail, _DETAIL_RATE_DB)], _DETAIL_STEPS)
        for _ in range(_DETAIL_STEPS):
            bands = objective.spectrogram(plain._replace(playing_db=plain.playing_db + detail))
            cost = _DETAIL_COST * (detail.square().mean() / 10 + detail.diff(dim=-2).square().mean())
            descend(objective.of_bands(bands, excerpt.measured) + cost, adam)
        fitted = plain._replace(playing_db=plain.playing_db + detail.detach())
        parts.append([control[:, LEAD_FRAMES : LEAD_FRAMES + span.stop - span.start] for control in fitted])
    return ViolinControls(*(torch.cat(pieces, 1) for pieces in zip(*parts)))
