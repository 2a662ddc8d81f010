"""Alignments and performances as the columns of their CSV files."""

import math

import torch
from torch import Tensor

from torchbow.alignment import Alignment, Played
from torchbow.expression.analysis import Performance
from torchbow.expression.notes.temperaments import Temperament, intonation_errors
from torchbow.music.metre import notated
from torchbow.music.notes import Notes, Score

Table = dict[str, Tensor | list[float]]


def _timing(notes: Notes) -> Table:
    return {"onset": notes.onsets, "offset": notes.offsets, "pitch": notes.pitches}


def _places(score: Score) -> dict[str, Tensor]:
    """Quarter notes from the score's zero, the printed bar, and the beat within it."""
    notation = notated(score).notation
    assert notation
    return {"beat": score.beats, "bar": notation.bar_numbers, "beat_in_bar": notation.beats_in_bar}


def alignment_table(found: Alignment, score: Score) -> Table:
    return {**_timing(found.notes), "confidence": found.confidence, **_places(score)}


def played_table(played: Played, score: Score) -> Table:
    places = _places(score[played.written])
    return {**_timing(played.notes), **places, "confidence": played.confidence, "attempt": played.attempts + 1}


def _tempo_table(played: Performance) -> Table:
    names = "beat", "onset", "intended", "bpm", "slip", "pause", "bar", "beat_in_bar"
    if not played.tempo or not played.score:
        return dict.fromkeys(names, torch.zeros(0))
    (beats, onsets, curve), places = played.tempo, _places(played.score)
    written, order = places["beat"].sort()
    rows = order[torch.searchsorted(written, beats)]
    return dict(zip(names, (beats, onsets, *curve, places["bar"][rows], places["beat_in_bar"][rows])))


def performance_tables(played: Performance, temperament: Temperament = "equal") -> dict[str, Table]:
    split, unknown = played.split, torch.full_like(played.notes.onsets, torch.nan)
    places = _places(played.score) if played.score else dict.fromkeys(("beat", "bar", "beat_in_bar"), unknown)
    attempts = {} if played.attempts is None else {"attempt": played.attempts + 1}
    assert played.brightness is not None and played.played_pitches is not None and played.unevenness is not None
    judged: Table = {
        "brightness": played.brightness,
        "played_pitch": [pitch if math.isnan(pitch) else int(pitch) for pitch in played.played_pitches.tolist()],
        "intonation_error": intonation_errors(played, temperament),
        "unevenness": played.unevenness,
    }
    return {
        "notes.csv": {**_timing(played.notes), **played.details._asdict(), **places, **attempts, **judged},
        "loudness.csv": {
            "time": played.times,
            "loudness": played.loudness,
            "dynamics": split.dynamics,
            "articulation": split.articulation,
            "dynamics_low": split.low,
            "dynamics_high": split.high,
            "primitive": split.primitives.argmax(-1).where(played.sounding, -1),
        },
        "tempo.csv": _tempo_table(played),
    }
