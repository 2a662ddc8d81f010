"""The grid search of Terasawa, Berger and Smith (2005, section 4)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.fitting.waveguide.steady_notes import MFCC_STATISTICS, PAPER_FRAMES, Note, NoteSimulator
from torchbow.synth.waveguide.base import Waveguide

DISTANCES = ("mean", "deviation", "both")

_BATCH = 50  # points of the grid at a time


class Grid(NamedTuple):
    """The values of the two controls by name, and the distances of eq. 1 to 3 at each pair, ``(3, 20, 10)``."""

    axes: dict[str, Tensor]
    distances: Tensor

    def best(self, distance: str) -> dict[str, Tensor]:
        """The lowest point of one of ``DISTANCES``, moved along each axis to the foot of a parabola (section 4.2)."""
        table = self.distances[DISTANCES.index(distance)]
        row, column = divmod(int(table.argmin()), table.shape[1])
        found = {}
        for (name, axis), line, k in zip(self.axes.items(), (table[:, column], table[row]), (row, column)):
            found[name] = axis[k]
            if 0 < k < len(axis) - 1:
                a, b, c = line[k - 1 : k + 2]
                found[name] = axis[k] + (axis[1] - axis[0]) * (a - c) / (2 * (a - 2 * b + c)).clamp(min=1e-12)
        return found


@torch.no_grad()
def search_grid(instrument: Waveguide, note: Note, seed: int) -> Grid:
    """Try 20 pressures, or bow forces, with 10 noise gains."""
    axes = {name: torch.linspace(*limits, device=note.steady.device) for name, limits in instrument.grid.items()}
    attempts = NoteSimulator(instrument, note, seed, PAPER_FRAMES)
    pairs = torch.cartesian_prod(*axes.values())
    statistics = torch.cat(
        [attempts.mfcc_statistics(attempts(**dict(zip(axes, block.T)))) for block in pairs.split(_BATCH)]
    )
    means, deviations = (statistics - attempts.target[:MFCC_STATISTICS]).square().unflatten(-1, (2, -1)).sum(-1).T
    both = means / means.max() + deviations / deviations.max()
    return Grid(axes, torch.stack([means, deviations, both]).unflatten(-1, [len(axis) for axis in axes.values()]))
