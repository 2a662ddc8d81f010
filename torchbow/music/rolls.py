"""Piano rolls: notes as ``(frames, 88)`` tables."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.music.notes import Notes

LOWEST_KEY, KEYS = 21, 88


class Rolls(NamedTuple):
    """Each ``(..., frames, 88)`` and from 0 to 1: that a key sounds, that it is struck, and its velocity over 127."""

    frame: Tensor
    onset: Tensor
    velocity: Tensor


def piano_rolls(notes: Notes, frames: int, hop: float, start: float = 0.0) -> Rolls:
    """Notes as frames from ``start`` on. An onset is a triangle that reaches zero two frames from its time."""
    times = start + hop * torch.arange(frames, dtype=torch.float64)[:, None]
    on_keyboard = (notes.pitches >= LOWEST_KEY) & (notes.pitches < LOWEST_KEY + KEYS)
    notes = notes[on_keyboard & (notes.offsets > start - hop) & (notes.onsets < start + hop * (frames + 1))]
    sounding = ((times >= notes.onsets - hop / 2) & (times < notes.offsets.maximum(notes.onsets + hop / 2))).float()
    onset = (4 / 3 - (times - notes.onsets).abs() / (1.5 * hop)).clamp(0, 1).float()
    keys = (notes.pitches - LOWEST_KEY).expand(frames, -1)

    def by_key(values: Tensor) -> Tensor:
        return torch.zeros(frames, KEYS).scatter_reduce_(1, keys, values, "amax")

    # Near an onset the velocity is the new note's, even while the last one on that key still sounds.
    struck, held = (by_key(mask * notes.velocities / 127) for mask in (onset > 0, sounding))
    return Rolls(by_key(sounding), by_key(onset), struck.where(struck > 0, held))


def with_pedal(notes: Notes, pedal: Tensor) -> Notes:
    """Notes that last until the pedal lifts or their key is struck again. ``pedal`` is rows of time and position."""
    if not len(notes) or not len(pedal):
        return notes
    times, down = pedal[:, 0].contiguous(), pedal[:, 1] >= 64
    lifts = torch.cat([times[~down], times[-1:].maximum(notes.offsets.max())])
    last = torch.searchsorted(times, notes.offsets.contiguous(), right=True) - 1
    offsets = lifts[torch.searchsorted(lifts, notes.offsets.contiguous())].where(
        (last >= 0) & down[last], notes.offsets
    )
    order = (notes.pitches * 1e6 + notes.onsets).argsort()
    again = notes.onsets[order].roll(-1).where(notes.pitches[order].diff(append=torch.tensor([-1])) == 0, torch.inf)
    offsets[order] = offsets[order].minimum(again)
    return replace(notes, offsets=offsets)
