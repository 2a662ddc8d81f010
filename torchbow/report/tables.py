"""A performance as the columns of its three CSV files."""

import torch
from torch import Tensor

from torchbow.expression.analysis import Performance


def performance_tables(played: Performance) -> dict[str, dict[str, Tensor]]:
    notes, split, nothing = played.notes, played.split, torch.zeros(0)
    beats, onsets, curve = played.tempo or (nothing, nothing, (nothing,) * 4)
    return {
        "notes.csv": {
            "onset": notes.onsets,
            "offset": notes.offsets,
            "pitch": notes.pitches,
            **played.details._asdict(),
        },
        "loudness.csv": {
            "time": played.times,
            "loudness": played.loudness,
            "dynamics": split.dynamics,
            "articulation": split.articulation,
            "dynamics_low": split.low,
            "dynamics_high": split.high,
            "primitive": split.primitives.argmax(-1).where(played.sounding, -1),
        },
        "tempo.csv": dict(zip(("beat", "onset", "intended", "bpm", "slip", "pause"), (beats, onsets, *curve))),
    }
