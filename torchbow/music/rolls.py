"""Piano rolls: notes as ``(frames, 88)`` tables."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.music.notes import Notes
from torchbow.music.pedals import Pedalled, presses

LOWEST_KEY, KEYS = 21, 88


class Rolls(NamedTuple):
    """Each ``(..., frames, 88)`` and from 0 to 1: that a key sounds, that it is struck, and its velocity over 127."""

    frame: Tensor
    onset: Tensor
    velocity: Tensor


class EndRolls(NamedTuple):
    """How notes end, from 0 to 1. An event is a peak, like an onset.

    Attributes:
        release: ``(..., frames, 88)``: that a key which is down is let go.
        damping: Likewise, that a note which sounds is damped.
        pedal: ``(..., frames)``: that the sustain pedal is down.
        lift: Likewise, that it lifts.
    """

    release: Tensor
    damping: Tensor
    pedal: Tensor
    lift: Tensor


def _peaks(times: Tensor, events: Tensor, hop: float) -> Tensor:
    """Triangles ``(frames, events)`` that reach zero two frames from their event."""
    return (4 / 3 - (times - events).abs() / (1.5 * hop)).clamp(0, 1).float()


def _by_key(values: Tensor, notes: Notes) -> Tensor:
    keys = (notes.pitches - LOWEST_KEY).expand(len(values), -1)
    return torch.zeros(len(values), KEYS).scatter_reduce_(1, keys, values, "amax")


def _within(notes: Notes, start: float, stop: float) -> Notes:
    on_keyboard = (notes.pitches >= LOWEST_KEY) & (notes.pitches < LOWEST_KEY + KEYS)
    return notes[on_keyboard & (notes.offsets > start) & (notes.onsets < stop)]


def piano_rolls(notes: Notes, frames: int, hop: float, start: float = 0.0) -> Rolls:
    """Notes as frames from ``start`` on. An onset is a triangle that reaches zero two frames from its time."""
    times = start + hop * torch.arange(frames, dtype=torch.float64)[:, None]
    notes = _within(notes, start - hop, start + hop * (frames + 1))
    sounding = ((times >= notes.onsets - hop / 2) & (times < notes.offsets.maximum(notes.onsets + hop / 2))).float()
    onset = _peaks(times, notes.onsets, hop)
    # Near an onset the velocity is the new note's, even while the last one on that key still sounds.
    struck, held = (_by_key(mask * notes.velocities / 127, notes) for mask in (onset > 0, sounding))
    return Rolls(_by_key(sounding, notes), _by_key(onset, notes), struck.where(struck > 0, held))


def end_rolls(played: Pedalled, frames: int, hop: float, start: float = 0.0) -> EndRolls:
    """As :func:`piano_rolls`. A release or a damping is a hazard, and so is NaN where there is no note to end."""
    times = start + hop * torch.arange(frames, dtype=torch.float64)[:, None]

    def hazard(notes: Notes) -> Tensor:
        notes = _within(notes, start - 2 * hop, start + hop * (frames + 1))
        is_open = (times >= notes.onsets) & (times < notes.offsets + 2 * hop)
        return _by_key(_peaks(times, notes.offsets, hop), notes).where(_by_key(is_open.float(), notes) > 0, torch.nan)

    downs, lifts = presses(played.pedal, torch.inf)
    is_down = ((times >= downs) & (times < lifts)).any(-1)
    lift = torch.cat([_peaks(times, lifts, hop), torch.zeros(frames, 1)], 1).amax(-1)
    return EndRolls(hazard(played.keys), hazard(played.sounding), is_down.float(), lift)
