"""From rolls of frames, onsets and velocities to notes."""

import torch
from torch import Tensor, nn

from torchbow._internal.tensors import local_maxima, windows
from torchbow.music.notes import Notes
from torchbow.music.rolls import LOWEST_KEY, Rolls

SHORTEST_FRAMES = 2  # of a note, and between two notes of one key

_NEIGHBOURS, _SAME_TIME, _SAME_HAND = 24, 0.7, 6.0  # notes to either side; seconds; semitones
_PULL = 0.4  # of the way to the neighbours' velocity


def decode_notes(rolls: Rolls, hop: float, onset_level: float, frame_level: float) -> tuple[Notes, Tensor]:
    """A note begins at each peak of the onsets, and lasts while its key sounds and is not struck again.

    With the notes come the logits of each one's peak, of the peak's sides, and of its key just after it.
    """
    frame, onset = (nn.functional.pad(roll.T.float(), (1, 3)) for roll in rolls[:2])
    velocity = nn.functional.pad(rolls.velocity.T.float(), (1, 3), "replicate")
    struck = local_maxima(onset, SHORTEST_FRAMES) & (onset > onset_level)
    keys, starts = struck.nonzero().T

    times = torch.arange(frame.shape[1], dtype=torch.int32)
    silent = (frame < frame_level) & (frame.roll(-1, 1) < frame_level)
    next_end = times.where(silent | struck, len(times)).flip(1).cummin(1).values.flip(1)
    offsets = (next_end[keys, starts + SHORTEST_FRAMES] - 1.5).double() * hop

    before, peak, after = (onset[keys, starts + step] for step in (-1, 0, 1))
    centres = starts - 1 + ((after - before) / (before + peak + after)).double()
    onsets = centres.clamp(min=0) * hop

    velocities = velocity[keys[:, None], starts[:, None] + torch.arange(-1, 2)].mean(-1)
    velocities = (127 * _among_neighbours(onsets, keys, velocities)).round().long().clamp(1, 127)
    strengths = peak, (before + after) / 2, frame[keys, starts + SHORTEST_FRAMES]
    return Notes(onsets, offsets, keys + LOWEST_KEY, velocities), torch.stack(strengths, -1).logit(1e-3)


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
