"""How well one set of notes matches another."""

import torch
from torch import Tensor

from torchbow.music.notes import Notes


def matched(found: Notes, true: Notes, tolerance: float = 0.05) -> Tensor:
    """For each found note, the index of the true one on its key within ``tolerance`` seconds, or -1.

    On a line, pairing greedily in order of time gives a largest matching.
    """
    places = [(notes.pitches * 1e6 + notes.onsets).sort() for notes in (found, true)]
    (ours, our_index), (theirs, their_index) = ([x.tolist() for x in pair] for pair in places)
    partners, k = [-1] * len(ours), 0
    for place, index in zip(ours, our_index):
        while k < len(theirs) and theirs[k] < place - tolerance:
            k += 1
        if k < len(theirs) and theirs[k] <= place + tolerance:
            partners[index], k = their_index[k], k + 1
    return torch.tensor(partners, dtype=torch.long)


def _sounding(notes: Notes, seconds: float) -> Tensor:
    frames = round(100 * seconds)
    changes = torch.zeros(frames + 1, 128, dtype=torch.int16)
    for times, sign in ((notes.onsets, 1), (notes.offsets, -1)):
        changes.index_put_(
            ((100 * times).round().long().clamp(0, frames), notes.pitches), changes.new_tensor(sign), True
        )
    return changes.cumsum(0, dtype=torch.int16) > 0


def match_counts(found: Notes, true: Notes, seconds: float) -> Tensor:
    """Hits, and found plus true, for 10 ms frames and for notes: ``(2, 2)``. Add them up, then take :func:`f1`."""
    ours, theirs = _sounding(found, seconds), _sounding(true, seconds)
    true = true[(true.onsets >= 0) & (true.onsets < seconds)]
    frames = [int((ours & theirs).sum()), int(ours.sum() + theirs.sum())]
    return torch.tensor([frames, [int((matched(found, true) >= 0).sum()), len(found) + len(true)]])


def f1(counts: Tensor) -> Tensor:
    """Frame and note F1."""
    return 2 * counts[:, 0] / counts[:, 1].clamp(min=1)
