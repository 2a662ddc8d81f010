"""A human accompanist's three kinds of expression (Bun, Horiuchi and Kuroiwa, section 3.1 and the appendix)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbow._internal.tensors import interpolate, windows
from torchbow.alignment.symbolic import match_notes
from torchbow.music.midi_objects import AnyNotes, AnyScore, as_notes, as_score
from torchbow.music.notes import Notes, Score, chord_numbers
from torchbow.music.pedals import as_rows

_AVERAGE = (0.1, 0.2, 0.4, 0.2, 0.1)  # eq. 9
_OUTLIER = 0.007  # of the median beat; a lone beat that is a fifth longer reaches it
_LEAST_GAP = 0.005  # seconds between two chords that give a tempo
_LONG_BEAT = 1.2  # of the median of its neighbours, from which a beat may be an outlier


@dataclass(frozen=True)
class Expression:
    """One way to play a part. Beats are quarter notes, and beat ``n`` runs from ``n`` to ``n + 1``.

    Attributes:
        score: The part.
        global_lengths: The slowly changing length of each beat in seconds (eq. 9), ``(beats,)``.
        local_lengths: What each beat adds to that (eq. 12).
        outliers: The beats that were held so long that the global tempo ignores them.
        notes: The part's notes with their velocities, timed in beats as they were placed within them (eq. 14).
        pedal: Rows of beat and pedal position.
        start: When beat 0 fell in the performance, in seconds.
        rehearsed: False if all this comes from the score alone.
    """

    score: Score
    global_lengths: Tensor
    local_lengths: Tensor
    outliers: Tensor
    notes: Notes
    pedal: Tensor
    start: float
    rehearsed: bool = True

    @property
    def beat_times(self) -> Tensor:
        """When each beat, and the end of the last, fell in the performance."""
        return self.start + torch.nn.functional.pad((self.global_lengths + self.local_lengths).cumsum(0), (1, 0))


def natural_observation(values: Tensor, *, order: int = 8, degree: int = 2, weight: float = 0.5) -> Tensor:
    """The filter ``Γ^(M - m) Λ^m`` of eq. A3 to A6, centred so that it answers at the beat itself."""
    taps = torch.ones(1, dtype=values.dtype)
    for now, before in [(1 - weight, weight)] * (order - degree) + [(weight, -weight)] * degree:
        taps = now * torch.nn.functional.pad(taps, (0, 1)) + before * torch.nn.functional.pad(taps, (1, 0))
    return windows(values, order // 2) @ taps.flip(0)


def _extended(x: Tensor, known_x: Tensor, known_y: Tensor) -> Tensor:
    """Interpolation that goes on beyond the ends at the mean slope."""
    slope = (known_y[-1] - known_y[0]) / (known_x[-1] - known_x[0])
    return interpolate(x, known_x, known_y) + slope * (x - x.clamp(known_x[0], known_x[-1]))


def _beat_times(beats: Tensor, times: Tensor, score: Score) -> Tensor:
    return _extended(torch.arange(math.ceil(float(score.end_beats.max())) + 2).double(), beats, times)


def written_expression(score: AnyScore, pedal: Tensor | None = None) -> Expression:
    """The part as written: its tempo marks are the global tempo.

    Args:
        score: The part.
        pedal: Rows of seconds and a position from 0 to 127. By default, the printed pedal.

    Returns:
        An expression without any rubato.

    Example:
        >>> from torchbow import accompaniment, io
        >>> _, _, score = io.load_example()
        >>> round(accompaniment.written_expression(score).global_lengths[0].item(), 2)
        0.5
    """
    score = as_score(score)
    if pedal is None and score.pedal:
        pedal = as_rows(score.pedal)
    beats, order = torch.cat([score.beats, score.end_beats]).sort()
    times = torch.cat([score.notes.onsets, score.notes.offsets])[order]
    if not len(score) or beats[-1] <= beats[0]:
        raise ValueError("the part has no notes with a length")
    grid = _beat_times(beats, times, score)
    notes = Notes(score.beats, score.end_beats, score.notes.pitches, score.notes.velocities)
    lengths = grid.diff()
    return Expression(
        score, lengths, 0 * lengths, lengths < 0, notes, _pedal_in_beats(pedal, grid), float(grid[0]), False
    )


def _pedal_in_beats(pedal: Tensor | None, grid: Tensor) -> Tensor:
    pedal = as_rows([]) if pedal is None else pedal
    return torch.stack([interpolate(pedal[:, 0], grid, torch.arange(len(grid)).double()), pedal[:, 1]], 1)


def extract_expression(played: AnyNotes, score: AnyScore, *, pedal: Tensor | None = None) -> Expression:
    """Take the expression from a performance of a part, which needs no alignment.

    A note that was left out is put in where it is written. Notes that are not in the score are dropped.

    Args:
        played: The performance, in seconds.
        score: The part as written.
        pedal: Its sustain pedal, as rows of seconds and a position from 0 to 127.

    Returns:
        The tempo, the lengths of the beats and the timing within them.

    Raises:
        ScoreMismatch: If the performance is of something else.

    Example:
        >>> from torchbow import accompaniment, io
        >>> _, _, score = io.load_example()
        >>> slower = accompaniment.extract_expression(score.stretched(1.2).notes, score)
        >>> round(slower.global_lengths.mean().item(), 1)
        0.6
    """
    played, score = as_notes(played), as_score(score)
    played = played[played.order()]
    partners = match_notes(played, score)
    found, chords = partners >= 0, chord_numbers(score.notes.onsets)
    groups = (chords[found].unique_consecutive(return_counts=True)[1]).tolist()
    beats, times = (
        torch.stack([x.median() for x in values.split(groups)])
        for values in (score.beats[found], played.onsets[partners[found]])
    )
    rising = times > torch.cat([times[:1] - 1, times.cummax(0).values[:-1] + _LEAST_GAP])
    if rising.sum() < 2:
        raise ValueError("the performance needs two chords or more to have a tempo")
    grid = _beat_times(beats[rising], times[rising], score)

    lengths, whole = grid.diff(), torch.arange(len(grid)).double()
    long = lengths > _LONG_BEAT * windows(lengths, 3).median(-1).values
    outliers = long & (natural_observation(lengths) < -_OUTLIER * lengths.median())
    weights = windows(~outliers, 2) * torch.tensor(_AVERAGE).double() + 1e-12
    smooth = (windows(lengths, 2) * weights).sum(-1) / weights.sum(-1)

    theirs = played[partners.clamp(min=0)]
    onsets = _extended(theirs.onsets, grid, whole).where(found, score.beats)
    offsets = _extended(theirs.offsets, grid, whole).where(found, score.end_beats)
    velocities = interpolate(score.beats, score.beats[found], theirs.velocities[found].double()).round().long()
    notes = Notes(onsets, offsets, score.notes.pitches, theirs.velocities.where(found, velocities))
    return Expression(score, smooth, lengths - smooth, outliers, notes, _pedal_in_beats(pedal, grid), float(grid[0]))
