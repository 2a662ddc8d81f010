"""A score as the chords that a performance passes through, and the ways from one to another."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torchbow.hearing.network import PITCHES
from torchbow.hearing.offline import keys_of
from torchbow.music.notation import Mark
from torchbow.music.notes import Notes, Score, chord_numbers

SKIP = -7.0  # the log weight of dropping one chord
_MOST_SKIPS = 3
_SHORTCUT = -2.0  # of leaving out a repeat, or an interlude of the other parts
OVERLAP = 0.06  # seconds by which a note may last into the next chord without belonging to it
_INTERLUDE = 0.9  # seconds of rest from which the other parts' chords count as steps of their own
_MOST_KEYS = 6
_OTHERS_SKIP = 0.4  # of SKIP, for one of the other parts' chords, which are often too soft to hear


class Chords(NamedTuple):
    """Chord 0 has no notes, and holds whatever comes before the first. Tables of keys are padded with -1.

    Attributes:
        starting: The keys that begin in each chord, ``(chords, keys)``.
        sounding: Those that sound in it.
        beside: Whether the other parts play each key before the next chord, ``(chords, pitches)``.
        under: Their keys that sound as it begins, but for its own.
        own: False for a chord of the other parts, during a rest.
        trilled: Whether it has a trill, whose upper notes count as sounding.
        following: The chords that may come next, ``(chords, ways)``. One past the last is the end.
        weights: The log weight of each of those ways.
        lengths: The written seconds that each takes.
        of_note: Each note's first chord.
        last_of_note: And its last.
    """

    starting: ndarray
    sounding: ndarray
    beside: ndarray
    under: ndarray
    own: ndarray
    trilled: ndarray
    following: ndarray
    weights: ndarray
    lengths: ndarray
    of_note: ndarray
    last_of_note: ndarray


def score_chords(score: Score, shift: int = 0) -> Chords:
    """The chords of a score that sounds ``shift`` semitones higher than written."""
    others = _other_notes(score)
    interludes = others[_in_rests(score.notes, others.notes)]
    firsts = [_chord_starts(part.notes) for part in (score, interludes)]
    times = np.r_[-np.inf, score.notes.onsets.numpy()[firsts[0]], interludes.notes.onsets.numpy()[firsts[1]]]
    order = times.argsort(kind="stable")
    beats = np.r_[-np.inf, score.beats.numpy()[firsts[0]], interludes.beats.numpy()[firsts[1]]][order]
    times, own = times[order], order <= len(firsts[0])

    of_note, last_of_note = _extents(score.notes, times)
    starting, sounding = _rolls(score.notes, of_note, last_of_note, shift, len(times))
    first, last = _extents(others.notes, times)
    their_starts, beside = _rolls(others.notes, first, last, shift, len(times))
    on_time = first + (others.notes.onsets.numpy() - times[first] > OVERLAP)
    _, under = _rolls(others.notes, on_time, np.maximum(last, on_time - 1), shift, len(times))
    starting[~own], sounding[~own] = their_starts[~own], beside[~own]
    trills = score.notation.marks.numpy() & Mark.TRILL != 0 if score.is_notated and score.notation else of_note < 0
    trilled = np.isin(np.arange(len(times)), of_note[trills])
    for step in (1, 2):
        sounding[of_note[trills], keys_of(score.notes.pitches + shift + step).numpy()[trills]] = True
    seconds = np.diff(times[1:], prepend=times[1], append=max(float(score.notes.offsets.max()), times[-1]))
    ways = _ways(own, seconds, repeat_shortcuts(score, beats))
    return Chords(
        _listed(starting),
        _listed(sounding),
        beside,
        _listed(under & ~sounding),
        own,
        trilled,
        *ways,
        of_note,
        last_of_note,
    )


def _other_notes(score: Score) -> Score:
    """The other parts as one."""
    parts = [score[:0], *score.others]
    notes = Notes(*map(torch.cat, zip(*(vars(part.notes).values() for part in parts))))
    joined = Score(notes, torch.cat([part.beats for part in parts]), torch.cat([part.end_beats for part in parts]))
    return joined[notes.order()]


def _in_rests(notes: Notes, others: Notes) -> torch.Tensor:
    """Which of the others begin in a long rest of the part, or before or after it."""
    following = torch.searchsorted(notes.onsets, others.onsets + OVERLAP)
    ends = notes.offsets.maximum(notes.onsets + OVERLAP)
    rest_start = torch.cat([torch.tensor([-torch.inf]), ends.cummax(0).values])[following]
    rest_end = torch.cat([notes.onsets, torch.tensor([torch.inf])])[following]
    return (others.onsets >= rest_start - OVERLAP / 2) & (rest_end - rest_start > _INTERLUDE)


def _chord_starts(notes: Notes) -> ndarray:
    return np.flatnonzero(np.diff(chord_numbers(notes.onsets).numpy(), prepend=-1))


def _extents(notes: Notes, times: ndarray) -> tuple[ndarray, ndarray]:
    first = times.searchsorted(notes.onsets.numpy(), "right") - 1
    return first, np.maximum(times.searchsorted(notes.offsets.numpy() - OVERLAP) - 1, first)


def _rolls(notes: Notes, first: ndarray, last: ndarray, shift: int, count: int) -> tuple[ndarray, ndarray]:
    """Which keys begin, and which sound, in each chord."""
    keys = keys_of(notes.pitches + shift).numpy()
    begun, ended = np.zeros((2, count + 1, PITCHES), np.int16)
    np.add.at(begun, (first, keys), 1)
    np.add.at(ended, (last + 1, keys), 1)
    return begun[:-1] > 0, (begun - ended).cumsum(0, dtype=np.int16)[:-1] > 0


def _listed(roll: ndarray) -> ndarray:
    """The highest keys of each chord."""
    return np.ascontiguousarray(-np.sort(-np.where(roll, np.arange(PITCHES), -1))[:, :_MOST_KEYS])


def repeat_shortcuts(score: Score, beats: ndarray) -> list[tuple[int, int]]:
    """Pairs of chords between which a player leaves out a repeat, a first ending, or a da capo."""
    bars, passes = score.bars, defaultdict(list)
    for k, bar in enumerate(bars):
        passes[bar.printed].append(k)
    following = [bar.printed for bar in bars[1:]] + [-1]
    lines = beats.searchsorted(np.array([bar.end_beat for bar in bars]) - 1e-6).tolist()  # the chord after each bar
    shortcuts = set()
    for k, bar in enumerate(bars):
        later = [j for j in passes[bar.printed] if j > k][:_MOST_SKIPS]
        exits = [j for j in later if following[j] != following[k]]
        if 0 <= following[k] <= bar.printed:
            exits.append(next(j for j in range(k + 1, len(bars)) if not 0 <= following[j] <= bar.printed))
        shortcuts |= {(lines[k] - 1, lines[j]) for j in exits}
    return sorted(shortcuts)


def _ways(own: ndarray, seconds: ndarray, shortcuts: list[tuple[int, int]]) -> tuple[ndarray, ndarray, ndarray]:
    """Each chord leads to the next few, over an interlude, and along its shortcuts."""
    count = len(own)
    ahead = np.arange(count)[:, None] + np.arange(1, _MOST_SKIPS + 2)
    owners = np.r_[np.flatnonzero(own), count]
    next_own = owners[owners.searchsorted(np.arange(count + 1), "right").clip(max=len(owners) - 1)]
    following = np.c_[ahead, next_own[:-1]].clip(max=count)
    dropped = np.r_[0, np.where(own, 1.0, _OTHERS_SKIP).cumsum()]
    weights = SKIP * (dropped[following] - dropped[1:, None])
    weights[:, -1] = np.where(own, _SHORTCUT, 2 * SKIP)
    elapsed = np.r_[0, seconds.cumsum()]
    lengths = elapsed[following] - elapsed[:-1, None]
    lengths[:, -1] = 0  # whoever plays alone may not count the rest out
    weights[next_own[:-1] == np.arange(1, count + 1), -1] = -np.inf

    extra = defaultdict(set)
    for source, target in shortcuts:
        last_own = owners[owners.searchsorted(source, "right") - 1]
        extra[source].add(target)
        extra[last_own].add(next_own[target - 1])
    more = np.full((count, max(map(len, extra.values()), default=0)), -1)
    for source, targets in extra.items():
        more[source, : len(targets)] = sorted(targets)
    tables = np.c_[following, more], np.c_[weights, np.full(more.shape, _SHORTCUT)], np.c_[lengths, 0 * more]
    following, weights, lengths = map(np.ascontiguousarray, tables)
    return following, weights, lengths
