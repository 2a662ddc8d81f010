"""Telling vibrato from melody in a pitch curve."""

from itertools import pairwise

import torch
from torch import Tensor

from torchbow._tensors import runs, windows
from torchbow.music.units import hz_to_midi


def note_spans(pitch: Tensor, voiced: Tensor, frame_rate: float) -> list[tuple[int, int]]:
    """First and end frame of each stretch of steady pitch. A running median hides vibrato and keeps steps."""
    found, radius = [], max(round(0.09 * frame_rate), 1)
    for start, stop in runs(voiced):
        steady = windows(pitch[start:stop], radius).median(-1).values
        near = windows(steady, max(round(0.02 * frame_rate), 1))
        stepping = runs((near[:, -1] - near[:, 0]).abs() > 0.55)
        moves = pitch[start:stop].diff(prepend=pitch[start : start + 1]).abs()
        cuts = sorted({0, stop - start, *(a + int(moves[a:b].argmax()) for a, b in stepping)})
        found += [(start + a, start + b) for a, b in pairwise(cuts)]
    return found


def split_vibrato(f0_hz: Tensor, voiced: Tensor, frame_rate: float) -> tuple[Tensor, Tensor]:
    """The melody as MIDI numbers and the vibrato in semitones, which add up to the pitch ``(frames,)``."""
    pitch, radius = hz_to_midi(f0_hz), max(round(0.2 * frame_rate), 1)
    vibrato = torch.zeros_like(pitch)
    kernel = torch.hann_window(2 * radius + 1, periodic=False).to(pitch)[None, None]
    for start, stop in note_spans(pitch, voiced, frame_rate):
        offset = (pitch[start:stop] - pitch[start:stop].median()).clamp(-1, 1)  # further out is a slide
        total, weight = torch.conv1d(torch.stack([offset, torch.ones_like(offset)])[:, None], kernel, padding=radius)[
            :, 0
        ]
        vibrato[start:stop] = offset - total / weight
    return pitch - vibrato, vibrato
