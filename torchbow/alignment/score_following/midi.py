"""Following key presses, by filtering a hidden Markov model over the few places where the soloist may be."""

from bisect import bisect_left
from collections import defaultdict, deque

import numpy as np
from numpy import ndarray

from torchbow.alignment.chords import repeat_shortcuts
from torchbow.alignment.score_following.base import Arrival, chord_beats, first_chord, passages, written_period
from torchbow.music.midi_objects import AnyScore, as_score
from torchbow.music.notation import Mark
from torchbow.music.notes import Score, chord_numbers, top_line

_ONWARD = np.array([1.0, 0.02, 0.004])  # weights of going on by one chord, two and three
_SHORTCUT = 0.3  # of leaving out a repeat
_FEWER_SHAKES = 0.3  # of leaving out any number of the notes of a trill that is written out
_SHAKE_BEATS, _CLOSING_NOTES = 0.17, 3  # the longest note of such a trill, and the most with which it closes
_TIMING_SPREAD, _UNTIMED = 0.45, 0.03  # of the logarithm of a gap, and the weight that any gap keeps
_TOGETHER, _STAY = 0.04, 0.015  # seconds between the keys of a chord, and the weight of a later one
_STRAY = 0.004  # the likelihood of any key
_NEAR, _ORNAMENT = 0.02, 0.5  # and of one near a written key, and one in its trill
_LEAK, _NEAR_CHORDS = 1e-5, 8.0  # a second's probability of being somewhere else, rather nearby
_NEW_PLACES, _MOST_PLACES = 24, 64
_SURE_NEAR, _SURE_FAR = 0.4, 0.85
_STOPPED = 1.5  # seconds beyond the expected, after which the soloist may begin anywhere
_TRILL_SLACK = 0.1  # how much sooner than due an ornament may end
_CUT_TRILL, _LONG_TRILL = 0.1, 0.3  # weights of ending sooner still, and of going on longer
_TEMPO_STEP = 0.25
_ORNAMENTS = Mark.TRILL | Mark.MORDENT | Mark.TURN
_END_BEATS, _SHORTEST_BEATS = 4, 0.02  # lengths: before the first chord and of the last, and of any
_SHORTEST_GAP, _LONGEST_GAP = 1e-3, 1e3  # seconds
_TEMPO_RATIOS = 0.6, 1.6  # beyond which a note's length is a slip or a pause
_CHORD_WEIGHT = 3  # of staying, for keys that come together
_ON_TIME_BEATS, _ON_TIME_SHARE = 1.0, 0.2  # how far from where the tempo leads a soloist who plays on may be
_RUN_KEYS = 3
_RUN_ODDS = 10.0  # by which each further key of a run makes its places likelier


class MidiFollower:
    """Follows key presses, chords and ornaments included. It answers at the first key of a chord, without delay.

    Position 0 is before the first chord, and position ``k + 1`` is chord ``k``.

    Args:
        score: The soloist's part. Each repeat may be taken or not.
        bpm: About how fast it will go, if not as written.
        start: The beat at which the soloist means to begin.

    Attributes:
        lost: Whether the last keys fit no place clearly.

    Example:
        >>> from torchbow import alignment, io
        >>> _, _, score = io.load_example()
        >>> follower = alignment.MidiFollower(score)
        >>> [follower.step(time, key).beat for time, key in [(3.0, 62), (3.5, 66), (3.8, 69)]]
        [0.0, 1.0, 1.5]
    """

    delay = 0.0

    def __init__(self, score: AnyScore, *, bpm: float | None = None, start: float = 0.0) -> None:
        score = as_score(score)
        self.beats = chord_beats(score)
        numbers = chord_numbers(score.notes.onsets).numpy() + 1
        self.period = 60 / bpm if bpm else written_period(score)
        self.position = first_chord(self.beats, start)
        self.since = -np.inf
        self.lost = False
        self._lengths = np.r_[_END_BEATS, np.diff(self.beats), _END_BEATS].clip(_SHORTEST_BEATS)  # of each position
        self._likelihoods, self._ornamented = _key_likelihoods(score, numbers)
        top_keys = np.r_[0, score.notes.pitches[top_line(score.notes)].numpy()]
        self._following, self._weights, self._spans = self._ways(score, _in_written_trills(top_keys, self._lengths))
        self._passages = passages(top_keys)
        self._places = _places_of_runs(score.notes.pitches.tolist(), numbers.tolist())
        self._at, self._belief = np.array([self.position]), np.ones(1)
        self._last, self._keys = -np.inf, deque[int](maxlen=_RUN_KEYS)
        self._plays_on = False  # whether the soloist has not stopped since the last arrival

    def _ways(self, score: Score, optional: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """For each position: those that may follow, their weights, and the beats to each.

        They are the next few, the next few beyond the ``optional`` ones, and the far side of a repeat.
        """
        count = len(self._lengths)
        steps = np.arange(len(_ONWARD))
        required = np.r_[np.flatnonzero(~optional), np.full(len(steps), count)]
        nearest = np.arange(count)[:, None] + 1 + steps
        beyond = required[required.searchsorted(nearest[:, :1]) + steps]
        ahead = np.c_[nearest, beyond]
        dropped = required.searchsorted(ahead.clip(max=count)) - required.searchsorted(nearest[:, :1])
        weights = _ONWARD[dropped] * np.where(ahead - nearest[:, :1] > dropped, _FEWER_SHAKES, 1)
        weights[:, len(steps) :] *= beyond > nearest[:, -1:]
        elapsed = np.r_[0, self._lengths.cumsum()]
        spans = elapsed[ahead.clip(max=count)] - elapsed[:-1, None]
        shortcut = np.full(count, count)
        for source, target in repeat_shortcuts(score, np.r_[-np.inf, self.beats]):
            shortcut[source] = min(shortcut[source], target)
        following = np.c_[ahead, shortcut]
        return (
            following.clip(max=count - 1),
            np.c_[weights, np.full(count, _SHORTCUT)] * (following < count),
            np.c_[spans, self._lengths],
        )

    def step(self, time: float, pitch: int) -> Arrival | None:
        """Take in one key press.

        Args:
            time: In seconds, on any clock.
            pitch: Its MIDI number.

        Returns:
            The soloist's arrival at a chord, or None if the key begins no new one.
        """
        gap = min(max(time - self._last, _SHORTEST_GAP), _LONGEST_GAP)
        self._last = time
        stopped = gap > _STOPPED + self._lengths[self.position] * self.period
        if stopped:
            self._keys.clear()
            self._plays_on = False
        self._keys.append(pitch)
        self._filter(gap, time, pitch)
        if self._plays_on and not self._is_onward(int(self._at[self._belief.argmax()])):
            self._prefer_the_due_place(time)
        best = int(self._at[self._belief.argmax()])
        chance = float(self._belief @ (self._passages[self._at] == self._passages[best]))
        self.lost = chance < _SURE_NEAR or self._likelihoods[pitch, best] == _STRAY
        onward = self._is_onward(best)
        if best and chance > (_SURE_NEAR if onward else _SURE_FAR) and (onward or not -2 <= best - self.position <= 0):
            return self._arrive(best, time)
        return None

    def _is_onward(self, position: int) -> bool:
        likely = self._following[self.position, self._weights[self.position] > _ONWARD[-1]]
        return position != self.position and position in likely.tolist()

    def _prefer_the_due_place(self, time: float) -> None:
        """If the last keys fit where the tempo leads, a twin passage far from there gives its belief to that place."""
        elapsed = (time - self.since) / self.period
        due, slack = self.beats[self.position - 1] + elapsed, _ON_TIME_BEATS + _ON_TIME_SHARE * elapsed
        best = self._belief.argmax()
        if abs(self.beats[self._at[best] - 1] - due) <= slack or 0 <= self.position - self._at[best] <= 2:
            return
        fitting = self._elsewhere()
        fitting = fitting[fitting >= self.position]
        misses = np.abs(self.beats[fitting - 1] - due)
        if len(fitting) and misses.min() <= slack:
            self._at[best] = fitting[misses.argmin()]

    def _filter(self, gap: float, time: float, pitch: int) -> None:
        """Keys close together belong to one chord; others move on, as far as the gap suggests."""
        at, ornamented = self._at, self._ornamented[self._at]
        gaps = np.where(ornamented & (at == self.position), min(max(time - self.since, gap), _LONGEST_GAP), gap)
        timing = np.log(gaps[:, None] / self.period / self._spans[at]) / _TIMING_SPREAD
        onward = (_UNTIMED + 1 / (1 + timing**2 / 3) ** 2) * self._weights[at]
        trilling = ornamented & (timing[:, 0] * _TIMING_SPREAD < -_TRILL_SLACK)
        onward[trilling] *= _CUT_TRILL
        stay = _STAY + _CHORD_WEIGHT / (1 + (gap / _TOGETHER) ** 4) + np.where(trilling, 1, _LONG_TRILL * ornamented)
        elsewhere = self._elsewhere()
        odds = _LEAK * min(gap, 1) * _RUN_ODDS ** (len(self._keys) - 1)
        leak = odds / (np.abs(elsewhere - self.position) + _NEAR_CHORDS)
        reached = np.concatenate([at, self._following[at].ravel(), elsewhere])
        weights = np.concatenate([self._belief * stay, (self._belief[:, None] * onward).ravel(), leak])
        places = np.array(sorted(set(reached.tolist())))
        belief = np.bincount(places.searchsorted(reached), weights)
        belief *= self._likelihoods[pitch, places]
        kept = belief.argsort()[-_MOST_PLACES:]
        self._at, self._belief = places[kept], belief[kept] / belief[kept].sum()

    def _elsewhere(self) -> ndarray:
        """The nearest places at which the score has the last keys in a row."""
        places = self._places.get(tuple(self._keys), [])
        middle = bisect_left(places, self.position)
        return np.array(places[max(middle - _NEW_PLACES // 2, 0) : middle + _NEW_PLACES // 2], dtype=np.int64)

    def _arrive(self, position: int, time: float) -> Arrival:
        if position == self.position + 1 and self.since > -np.inf:
            ratio = (time - self.since) / (self._lengths[self.position] * self.period)
            self.period *= min(max(ratio, _TEMPO_RATIOS[0]), _TEMPO_RATIOS[1]) ** _TEMPO_STEP
        self.position, self.since, self._plays_on = position, time, True
        return Arrival(position - 1, float(self.beats[position - 1]), time)


def _in_written_trills(keys: ndarray, lengths: ndarray) -> ndarray:
    """Which positions are the quick notes of a trill, after its first. A MIDI file spells out each of them."""
    quick = lengths < _SHAKE_BEATS
    step = np.abs(keys - np.roll(keys, 1))
    returns = (keys == np.roll(keys, 2)) | (np.roll(keys, 1) == np.roll(keys, -1))
    shaking = quick & np.roll(quick, 1) & returns & (step > 0) & (step <= 2)
    for _ in range(_CLOSING_NOTES):
        shaking |= quick & np.roll(shaking, 1)
    return shaking


def _key_likelihoods(score: Score, numbers: ndarray) -> tuple[ndarray, ndarray]:
    """Of each key at each position, ``(128, positions)``, and which positions have an ornament."""
    pitches = score.notes.pitches.numpy()
    keys, trilled = np.zeros((2, 128, numbers[-1] + 1))
    keys[pitches, numbers] = 1
    if score.is_notated and score.notation:
        marked = score.notation.marks.numpy() & _ORNAMENTS != 0
        trilled[pitches[marked], numbers[marked]] = 1
    near, in_trill = (sum(np.roll(table, step, 0) for step in (-2, -1, 1, 2)) for table in (keys, trilled))
    beside = _NEAR * (near + np.roll(keys, 1, 1)).clip(max=1) + _ORNAMENT * np.clip(in_trill, 0, 1)
    return keys / np.sqrt(keys.sum(0).clip(1)) + _STRAY + beside, trilled.any(0)


def _places_of_runs(pitches: list[int], numbers: list[int]) -> dict[tuple[int, ...], list[int]]:
    """For each run of one to three keys, the positions at which it ends. A chord's keys may come in any order."""
    chords = defaultdict(list)
    for pitch, number in zip(pitches, numbers):
        chords[number].append(pitch)
    places = defaultdict(list)
    for number, chord in chords.items():
        recent = [(key, k) for k in range(number - 2, number + 1) for key in chords.get(k, [])[-4:]]

        def before(key: int, k: int, recent: list[tuple[int, int]] = recent) -> list[tuple[int, int]]:
            return [(other, j) for other, j in recent if j == k - 1 or (j == k and other != key)]

        runs: set[tuple[int, ...]] = {(key,) for key in chord}
        for key in chord[-4:]:
            for second, k in before(key, number):
                runs |= {(second, key), *((first, second, key) for first, _ in before(second, k))}
        for run in runs:
            places[run].append(number)
    return places
