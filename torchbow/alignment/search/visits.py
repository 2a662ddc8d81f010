"""The table of visits: a row for each chord that any token has been in, which points to the visit before it."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchbow.ops.compiling import kernel

CHORD, START, BEFORE, END_BEFORE, BY_JUMP = range(5)
NO_VISIT = -1


class Path(NamedTuple):
    """Each chord that was visited: its first frame, the frame after its own sound, and whether a jump led to it."""

    chords: ndarray
    starts: ndarray
    ends: ndarray
    jumped: ndarray


def empty_visits(rows: int) -> ndarray:
    return np.empty((rows, BY_JUMP + 1), np.int32)


def path_to(visits: ndarray, visit: int, end: int) -> Path:
    """The path that leads to a visit, whose sound ends at the frame ``end``."""
    rows = []
    while visit != NO_VISIT:
        chord, start, visit, end_before, jumped = visits[visit].tolist()
        rows.append((chord, start, end, jumped))
        end = end_before
    chords, starts, ends, jumped = np.array(rows[::-1], dtype=np.int64).reshape(-1, 4).T
    return Path(chords, starts, ends, jumped > 0)


@kernel
def forget_dead_ends(visits: ndarray, living: ndarray) -> tuple[int, ndarray]:
    """Keep only the visits that lead to ``living`` ones. Returns how many they are, and each visit's new number."""
    numbers = np.full(len(visits) + 1, NO_VISIT)  # the last is that of NO_VISIT itself
    for visit in living:
        while visit != NO_VISIT and numbers[visit] == NO_VISIT:
            numbers[visit] = visit
            visit = visits[visit, BEFORE]
    kept = 0
    for visit in range(len(visits)):
        if numbers[visit] != NO_VISIT:
            for field in range(visits.shape[1]):
                visits[kept, field] = visits[visit, field]
            visits[kept, BEFORE] = numbers[visits[kept, BEFORE]]
            numbers[visit] = kept
            kept += 1
    return kept, numbers
