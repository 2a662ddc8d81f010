"""From rolls to notes, and to the pedal."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchbow._internal.tensors import local_maxima, windows
from torchbow.music.notes import Notes
from torchbow.music.rolls import LOWEST_KEY, Rolls

SHORTEST_FRAMES = 2  # of a note, and between two notes of one key

_NEIGHBOURS, _SAME_TIME, _SAME_HAND = 24, 0.7, 6.0  # notes to either side; seconds; semitones
_PULL = 0.4  # of the way to the neighbours' velocity
_RELEASED, _PRESSED = 0.4, 0.25  # the probabilities from which a key is let go, and the pedal is down
_LAG = 0.5  # frames by which both come after their rolls show them; chosen, like those, on ENSTDkAm


def decode_notes(rolls: Rolls, hop: float, onset_level: float, frame_level: float) -> tuple[Notes, Tensor]:
    """A note begins at each peak of the onsets, and lasts while its key sounds and is not struck again.

    With the notes come the logits of each one's peak, of the peak's sides, and of its key just after it.
    """
    frame, onset = (nn.functional.pad(roll.T.float(), (1, 3)) for roll in rolls[:2])
    velocity = nn.functional.pad(rolls.velocity.T.float(), (1, 3), "replicate")
    struck = local_maxima(onset, SHORTEST_FRAMES) & (onset > onset_level)
    keys, starts = struck.nonzero().T

    silent = (frame < frame_level) & (frame.roll(-1, 1) < frame_level)
    offsets = (_next_marked(silent | struck)[keys, starts + SHORTEST_FRAMES] - 1.5).double() * hop

    before, peak, after = (onset[keys, starts + step] for step in (-1, 0, 1))
    centres = starts - 1 + ((after - before) / (before + peak + after)).double()
    onsets = centres.clamp(min=0) * hop

    velocities = velocity[keys[:, None], starts[:, None] + torch.arange(-1, 2)].mean(-1)
    velocities = (127 * _among_neighbours(onsets, keys, velocities)).round().long().clamp(1, 127)
    strengths = peak, (before + after) / 2, frame[keys, starts + SHORTEST_FRAMES]
    return Notes(onsets, offsets, keys + LOWEST_KEY, velocities), torch.stack(strengths, -1).logit(1e-3)


def until_released(notes: Notes, release: Tensor, hop: float) -> Notes:
    """Notes cut at the first peak of their key's ``release`` ``(frames, 88)``, if it comes before their end."""
    hazard = nn.functional.pad(release.T, (0, SHORTEST_FRAMES))
    is_peak = local_maxima(hazard, SHORTEST_FRAMES) & (hazard > _RELEASED)
    peaks = _next_marked(is_peak)[notes.pitches - LOWEST_KEY, (notes.onsets / hop).round().long() + 1]
    return replace(notes, offsets=notes.offsets.minimum((peaks.double() + _LAG) * hop))


def _next_marked(marks: Tensor) -> Tensor:
    """For each cell of ``(keys, frames)``, the first marked frame from there on; without one, the number of frames."""
    times = torch.arange(marks.shape[1], dtype=torch.int32)
    return times.where(marks, len(times)).flip(1).cummin(1).values.flip(1)


def decode_pedal(down: Tensor, hop: float) -> Tensor:
    """Rows of seconds and 127 or 0, from the probability ``(frames,)`` that it is down. It lifts by the end."""
    is_down = windows(down, 1).mean(-1) > _PRESSED
    steps = nn.functional.pad(is_down.long(), (1, 1)).diff()
    frames = steps.nonzero()[:, 0]
    times = (frames.double() + _LAG).clamp(max=len(down) - _LAG) * hop
    return torch.stack([times, 127.0 * (steps[frames] > 0)], 1)


def _among_neighbours(onsets: Tensor, keys: Tensor, velocities: Tensor) -> Tensor:
    """Velocities drawn towards those of the same hand at the same time.

    A room makes some keys louder than others, while a player strikes neighbouring notes much alike.
    """
    if not len(onsets):
        return velocities
    order = onsets.argsort()
    near = order[windows(torch.arange(len(order)), _NEIGHBOURS)]
    times, steps = onsets[near] - onsets[order, None], keys[near] - keys[order, None]
    is_new = near.diff(prepend=near[:, :1] - 1) != 0  # the windows repeat the first and last notes
    weights = torch.exp(-times.abs() / _SAME_TIME - (steps / _SAME_HAND).square() / 2).float() * is_new
    local = (weights * velocities[near]).sum(-1) / weights.sum(-1)
    return velocities.lerp(local[order.argsort()], _PULL)
