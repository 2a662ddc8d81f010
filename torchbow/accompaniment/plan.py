"""The accompaniment as it would be played alone, and what it means for each of the soloist's chords."""

import copy
from typing import Literal, NamedTuple

import numpy as np
import torch

from torchbow.accompaniment.controller import BeatController, Degrees
from torchbow.accompaniment.extraction import Expression
from torchbow.music.notes import Score, chord_numbers, top_line

Kind = Literal["off", "pedal", "beat", "chord", "on"]

_ORDER = {"off": 0, "pedal": 1, "beat": 2, "chord": 3, "on": 4}
_FREEDOM = 0.45  # of a beat's departure from the usual length, as a deviation
_SHORTEST_BEAT = 0.02  # of its usual length
_SHORTEST_NOTE = 0.02  # seconds
_SAME_BEAT = 0.01
_FOURTH_OR_FIFTH = 5, 7


class Cue(NamedTuple):
    """Something to do at ``planned`` seconds of the plan, which belongs to ``beat`` of the score.

    A note has its pitch, its velocity and its number in the part; the pedal has its position as ``value``. A
    beat, whose ``value`` is the planned time of the next, and a chord only mark their places.
    """

    planned: float
    beat: float
    kind: Kind
    pitch: int = 0
    value: float = 0.0
    note: int = -1


class Plan(NamedTuple):
    """The cues in order. The arrays have an entry for each chord of the soloist's.

    Attributes:
        cues: What to do.
        beat_times: Planned time of each whole beat.
        beats: Where the soloist's chord is written.
        planned: When the plan expects it.
        freedom: Seconds by which it may differ between takes, beyond the usual.
        awaited: Whether a fermata or a cadence comes before it.
        independence: At that place.
    """

    cues: list[Cue]
    beat_times: np.ndarray
    beats: np.ndarray
    planned: np.ndarray
    freedom: np.ndarray
    awaited: np.ndarray
    independence: np.ndarray


@torch.no_grad()
def make_plan(solo: Score, expression: Expression, degrees: Degrees, controller: BeatController) -> Plan:
    score, notes, lengths = expression.score, expression.notes, expression.global_lengths
    independence, _, _, within = (x.numpy() for x in degrees.each_beat(lengths))
    if not all(((x >= 0) & (x <= 1)).all() for x in degrees.each_beat(lengths)):
        raise ValueError("independence and the degrees of expression lie between 0 and 1")
    alone = torch.full_like(lengths, torch.nan).index_fill(0, torch.tensor(0), 0)
    on_cpu = copy.deepcopy(controller).cpu()
    steps = (
        on_cpu(alone, lengths, expression.local_lengths, degrees).diff().maximum(_SHORTEST_BEAT * lengths[:-1]).numpy()
    )
    steps = np.r_[steps, [steps[-1]] * (max(int(solo.end_beats.max()) - len(steps), 0) + 2)]
    beat_times = np.r_[0, steps.cumsum()]

    def at(values: np.ndarray, beats: np.ndarray) -> np.ndarray:
        return values[beats.astype(int).clip(0, len(values) - 1)]

    def timed(places: np.ndarray) -> np.ndarray:
        return np.interp(places, np.arange(len(beat_times)), beat_times) + places.clip(max=0) * steps[0]

    starts, ends = score.beats.numpy(), score.end_beats.numpy()
    share = at(within, starts)
    onsets = timed(starts + share * (notes.onsets.numpy() - starts))  # eq. 15
    offsets = np.maximum(timed(ends + share * (notes.offsets.numpy() - ends)), onsets + _SHORTEST_NOTE)
    firsts = np.flatnonzero(np.diff(chord_numbers(score.notes.onsets).numpy(), prepend=-1))
    places = np.maximum.accumulate([np.sort(chord)[(len(chord) - 1) // 2] for chord in np.split(onsets, firsts[1:])])

    def expected(beats: np.ndarray) -> np.ndarray:
        """Off the beat, the soloist is taken to lean as the accompanist's chords do."""
        known = np.union1d(starts[firsts], np.arange(len(beat_times)))
        leaning = np.zeros(len(known))
        leaning[np.searchsorted(known, starts[firsts])] = places - timed(starts[firsts])
        return np.maximum.accumulate(timed(beats) + np.interp(beats, known, leaning))

    whole = np.arange(np.ceil(starts[0]), np.ceil(ends.max()))
    cues = [Cue(time, beat, "chord") for time, beat in zip(places, starts[firsts])]
    cues += [Cue(time, beat, "beat", value=beat_times[int(beat) + 1]) for time, beat in zip(expected(whole), whole)]
    cues += [Cue(float(timed(beat)), beat, "pedal", value=value) for beat, value in expression.pedal.numpy()]
    for k, (_, _, pitch, velocity) in enumerate(notes.rows()):
        cues.append(Cue(onsets[k], starts[k], "on", pitch, velocity, k))
        end = min(ends[k], np.interp(offsets[k], beat_times, np.arange(len(beat_times))))
        cues.append(Cue(offsets[k], end, "off", pitch, note=k))

    line = solo[top_line(solo.notes)]
    beats, usual = line.beats.numpy(), float(lengths.median())
    rubato = (expression.local_lengths.abs() + (lengths - usual).clamp(min=0)).numpy()
    freedom = _FREEDOM * np.diff(np.interp(beats, np.arange(len(rubato) + 1), np.r_[0, rubato.cumsum()]), prepend=0)
    awaited = np.zeros(len(beats) + 1, bool)
    awaited[np.searchsorted(beats, np.array(solo.fermatas + score.fermatas) - 1e-6)] = True
    awaited = awaited[:-1] | (False if expression.rehearsed else _after_cadence(line, score))
    return Plan(sorted_cues(cues), beat_times, beats, expected(beats), freedom, awaited, at(independence, beats))


def sorted_cues(cues: list[Cue]) -> list[Cue]:
    return sorted(cues, key=lambda cue: (round(cue.planned, 6), _ORDER[cue.kind]))


def _after_cadence(line: Score, part: Score) -> np.ndarray:
    """The soloist's notes that follow what looks like the end of a phrase, where players breathe or hold.

    That is a note under which nothing moves, and which is long, or else is reached by a step down over a leap
    of a fourth or fifth in the bass.
    """
    beats = line.beats.numpy()
    pitches = line.notes.pitches.numpy()
    starts = part.beats.numpy()
    lengths, places = np.diff(beats), np.searchsorted(starts, beats - _SAME_BEAT)
    first = np.searchsorted(starts, starts[np.clip(places - 1, 0, None)])
    bass = part.notes.pitches.numpy()[places.clip(max=len(starts) - 1)]
    still = np.searchsorted(starts, beats[:-1] + _SAME_BEAT) == places[1:]
    leap = np.isin((bass - part.notes.pitches.numpy()[first]) % 12, _FOURTH_OR_FIFTH)[:-1]
    falls = np.isin(np.diff(pitches, prepend=0), (-1, -2))[:-1]
    typical = np.median(lengths) if len(lengths) else 1.0
    return np.r_[False, still & ((lengths >= 2 * typical) | (lengths >= typical) & leap & falls)]
