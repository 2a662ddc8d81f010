"""What a piano's pedals do to the lengths of its notes. A pedal is rows of seconds and a position from 0 to 127."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.music.notes import Notes, Score

DOWN = 64  # the position from which a pedal holds


class Pedalled(NamedTuple):
    """Notes that end with their keys, the same notes ending with their sound, and the sustain pedal."""

    keys: Notes
    sounding: Notes
    pedal: Tensor


def as_rows(moves: Sequence[tuple[float, float]]) -> Tensor:
    return torch.tensor(moves, dtype=torch.float64).reshape(-1, 2)


def presses(pedal: Tensor, end: float) -> tuple[Tensor, Tensor]:
    """When a pedal goes down, and when it lifts. One that never does, lifts at its last move or at ``end``."""
    steps = (pedal[:, 1] >= DOWN).long().diff(prepend=torch.zeros(1, dtype=torch.long))
    downs, lifts = pedal[steps > 0, 0], pedal[steps < 0, 0]
    return downs, torch.cat([lifts, pedal[-1:, 0].clamp(min=end)])[: len(downs)]


def until_struck_again(notes: Notes) -> Notes:
    order = (notes.pitches * 1e6 + notes.onsets).argsort()
    is_repeated = notes.pitches[order].diff(append=torch.tensor([-1])) == 0
    again = notes.onsets[order].roll(-1).where(is_repeated, torch.inf)
    return replace(notes, offsets=notes.offsets.minimum(again[order.argsort()]))


def with_sostenuto(notes: Notes, pedal: Tensor) -> Notes:
    """This pedal holds only the notes whose keys are down as it is pressed."""
    offsets = notes.offsets
    for down, lift in zip(*presses(pedal, float(offsets.max()))):
        is_caught = (notes.onsets <= down) & (notes.offsets > down)
        offsets = offsets.maximum(lift).where(is_caught, offsets)
    return replace(notes, offsets=offsets)


def with_pedal(notes: Notes, pedal: Tensor, sostenuto: Tensor | None = None) -> Notes:
    """Notes that last until the pedals lift or their key is struck again."""
    sostenuto = as_rows([]) if sostenuto is None else sostenuto
    if not len(notes) or not len(pedal) + len(sostenuto):
        return notes
    offsets, end = with_sostenuto(notes, sostenuto).offsets, float(notes.offsets.max())
    downs, lifts = presses(pedal, end)
    if len(downs):
        last = torch.searchsorted(downs.contiguous(), offsets.contiguous(), right=True) - 1
        offsets = offsets.maximum(lifts[last]).where(last >= 0, offsets)
    return until_struck_again(replace(notes, offsets=offsets))


def joined_pedal(pedals: Sequence[Tensor]) -> Tensor:
    """Several channels' pedals as one, which is as far down as the lowest of them."""
    used = [pedal for pedal in pedals if len(pedal)]
    if len(used) < 2:
        return used[0] if used else as_rows([])
    times = torch.cat([pedal[:, 0] for pedal in used]).unique()
    lasts = [torch.searchsorted(pedal[:, 0].contiguous(), times, right=True) - 1 for pedal in used]
    positions = torch.stack([pedal[last, 1] * (last >= 0) for pedal, last in zip(used, lasts)])
    return torch.stack([times, positions.amax(0)], 1)


def pedalled(parts: Sequence[Score]) -> Pedalled:
    """All parts together, each under its own pedals."""
    each = [with_pedal(part.notes, as_rows(part.pedal), as_rows(part.sostenuto)) for part in parts]
    keys = Notes.from_rows(row for part in parts for row in part.notes.rows())
    sounding = replace(keys, offsets=torch.cat([notes.offsets for notes in each]))
    order = keys.order()
    return Pedalled(keys[order], sounding[order], joined_pedal([as_rows(part.pedal) for part in parts]))
