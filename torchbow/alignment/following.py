"""Following a soloist through a score as the playing arrives.

Both followers filter a banded hidden Markov model over the score's chords, into which a little
probability leaks everywhere, so that they find their place again after a skip or a repeat. They run on
NumPy and the HMM's CPU kernel: a step is too small to be worth a tensor.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torchbow.features.resampling import ANALYSIS_RATE, HOP_SAMPLES
from torchbow.music.midi_objects import AnyScore, as_score
from torchbow.music.notes import Score, chord_numbers, top_line
from torchbow.ops.hmm.kernels import filter_step
from torchbow.pitch.salience import CombSalience


class Arrival(NamedTuple):
    """The soloist reached chord number ``chord`` of the score, which lies at ``beat``, at ``time``."""

    chord: int
    beat: float
    time: float


class _Follower:
    """Position 0 is before the first chord, and position ``k + 1`` is chord ``k``."""

    def __init__(self, score: Score, bpm: float | None) -> None:
        if not len(score):
            raise ValueError("the score has no notes")
        self.numbers = chord_numbers(score.notes.onsets).numpy() + 1
        self.beats = score.beats.numpy()[np.searchsorted(self.numbers, np.arange(1, self.numbers[-1] + 1))]
        self.lengths = np.r_[4, np.diff(self.beats), 4].clip(0.02)  # in beats, of each position
        self.period = 60 / bpm if bpm else float(score.notes.offsets.max() / score.end_beats.max().clamp(min=1e-3))
        self.position, self.since = 0, 0.0
        self.nearness = 1 / (np.abs(np.arange(-len(self.lengths), len(self.lengths))) + 8.0)

    def _leak(self) -> ndarray:
        """Where a lost soloist may be: anywhere, but rather nearby."""
        return self.nearness[len(self.lengths) - self.position :][: len(self.lengths)]

    def _arrive(self, position: int, time: float) -> Arrival:
        if position == self.position + 1 and self.position:
            ratio = (time - self.since) / (self.lengths[self.position] * self.period)
            self.period *= min(max(ratio, 0.6), 1.6) ** 0.25
        self.position, self.since = position, time
        return Arrival(position - 1, float(self.beats[position - 1]), time)


class MidiFollower(_Follower):
    """Follows key presses, chords included. It answers at the first key of a chord, without delay.

    Args:
        score: The soloist's part.
        bpm: About how fast it will go, if not as written.
    """

    delay = 0.0

    def __init__(self, score: AnyScore, *, bpm: float | None = None) -> None:
        score = as_score(score)
        super().__init__(score, bpm)
        keys = np.zeros((128, len(self.lengths)))
        keys[score.notes.pitches.numpy(), self.numbers] = 1
        near = (
            np.roll(keys, 1, 0)
            + np.roll(keys, -1, 0)
            + np.roll(keys, 2, 0)
            + np.roll(keys, -2, 0)
            + np.roll(keys, 1, 1)
        )
        self.likelihoods = keys / np.sqrt(keys.sum(0).clip(1)) + 0.004 + 0.02 * near.clip(max=1)
        self.belief, self.last = np.eye(1, len(self.lengths))[0], -np.inf
        before = np.r_[0, np.cumsum(self.lengths)][:-1]
        self.log_spans = np.log(np.stack([before - np.roll(before, k) for k in (1, 2, 3)]).clip(0.02))
        self._step(1.0, 60)  # loads the kernel before anyone is waiting

    def _step(self, gap: float, pitch: int) -> ndarray:
        """Keys close together belong to one chord; others move on, as far as the gap suggests."""
        timing = (np.log(min(max(gap, 1e-3), 1e3) / self.period) - self.log_spans) / 0.45
        onward = (0.03 + 1 / (1 + timing**2 / 3) ** 2) * np.array([[1.0], [0.02], [0.004]])
        stay = 0.015 + 3 / (1 + (min(gap, 1e3) / 0.04) ** 4)
        belief = np.empty_like(self.belief)
        gains = np.concatenate([np.full((1, len(belief)), stay), onward])
        filter_step(self.belief + 1e-5 * min(gap, 1) * self._leak(), gains, 0, self.likelihoods[pitch], belief)
        return belief

    def step(self, time: float, pitch: int) -> Arrival | None:
        """Take in one key press, and say if it begins a new chord."""
        self.belief, self.last = self._step(time - self.last, pitch), time
        best = int(self.belief.argmax())
        needed = 0.4 if 0 < best - self.position <= 2 else 0.85
        if best and self.belief[best] > needed and not -2 <= best - self.position <= 0:
            return self._arrive(best, time)
        return None


_TUNINGS = np.array([0, -4, -2, 2])  # in quarters of a semitone: A at 440, 415, 427 and 453 Hz
_MOST_CHAINED = 12000  # positions over all tunings, which keeps a step short
_WINDOWS = (512, 1024)
_SHARPNESS, _UNPITCHED, _DIP_DB = 9.0, 0.22, 7.0
_HAZARD, _LEAK = 0.004, 1e-9  # a frame: of moving on from any note but the present one, and of being lost
_LAG = 0.01  # seconds from an onset to the first frame that doubts the old note
_ON, _WRONG, _GAP = range(3)


class AudioFollower(_Follower):
    """Follows one voice in audio at 16 kHz, 160 samples a step, at any level.

    An arrival is dated to the note's onset, and comes within about ``delay`` seconds of it. A may lie
    anywhere from 415 to 453 Hz, but near 440 Hz for a score of more than 3,000 notes.

    Args:
        score: The soloist's part. Of a chord, the top note is followed.
        bpm: About how fast it will go, if not as written.
    """

    delay = 0.05

    def __init__(self, score: AnyScore, *, bpm: float | None = None) -> None:
        score = as_score(score)
        super().__init__(score, bpm)
        pitches = score.notes.pitches[top_line(score.notes)].clamp(24, 104).numpy()
        lowest = int(pitches.min()) - 3
        combs = CombSalience(torch.arange(lowest, int(pitches.max()) + 3, 0.25), HOP_SAMPLES, _WINDOWS)
        self.combs = [
            (
                np.hanning(size + 1)[:-1],
                combs.get_buffer(f"emphasis_{size}").numpy(),
                combs.get_buffer(f"combs_{size}").numpy(),
            )
            for size in _WINDOWS
        ]
        # A chain of three states a position for each tuning, end to end. Columns index one frame's likelihoods.
        size, count = self.combs[0][2].shape[1], len(self.lengths)
        tunings = _TUNINGS[: max(_MOST_CHAINED // count, 1)]
        self.columns = np.empty((len(tunings), count, 3), np.intp)
        self.columns[..., _ON], self.columns[..., _WRONG], self.columns[..., _GAP] = 0, size, size + 1
        self.columns[:, 1:, _ON] = 4 * (pitches - lowest) + tunings[:, None]
        self.repeated = np.r_[False, False, np.diff(pitches) == 0]
        self.belief = np.zeros(self.columns.shape)
        self.belief[:, 0, _GAP] = np.where(tunings, 0.01, 1)
        self.samples, self.steps, self.peak_db, self.recent_db = np.zeros(_WINDOWS[-1], np.float32), 0, -100.0, -100.0
        self.gains, self.rising = np.zeros((9, *self.columns.shape)), 0.0
        within = {(_ON, _WRONG): 1e-4, (_ON, _GAP): 0.02, (_WRONG, _ON): 1e-3, (_WRONG, _GAP): 0.02, (_GAP, _ON): 1e-3}
        for (source, target), gain in (within | {(state, state): 1.0 for state in range(3)}).items():
            self.gains[target - source + 2, :, :, target] = gain
        self._set_hazard(slice(1, None), _HAZARD)
        self._filtered(np.ones(size + 2))  # loads the kernel before anyone is waiting

    def _set_hazard(self, into: slice, hazard: float) -> None:
        """The chance in each frame of moving on to some positions. A repeated pitch needs a gap before it."""
        new_pitch = np.where(self.repeated[into], 0.003, 1.0)
        for source, share in ((_ON, new_pitch), (_WRONG, 1.0), (_GAP, 2.0)):
            self.gains[5 - source, :, into, _ON] = hazard * share
            self.gains[6 - source, :, into, _WRONG] = 0.02 * hazard * (source != _WRONG)
            self.gains[8 - source, :, into, _ON] = 1e-5
        self.gains[6:, :, 1, _ON] = 0  # nothing is skipped on the way from one tuning's chain to the next

    def _likelihoods(self) -> ndarray:
        """Of each pitch within a quarter of a semitone, of some other pitch, and of a gap."""
        samples, salience = self.samples - self.samples.mean(), np.zeros(self.combs[0][2].shape[1])
        for window, emphasis, combs in self.combs:
            loudness = (np.sqrt(np.abs(np.fft.rfft(samples[-len(window) :] * window))) * emphasis).astype(np.float32)
            salience += np.einsum("b,bp->p", loudness, combs) / (np.linalg.norm(loudness) + 1e-12)
        level_db = 10 * np.log10(np.square(samples[-2 * HOP_SAMPLES :]).mean() + 1e-16)
        self.peak_db, self.recent_db = max(self.peak_db - 0.002, level_db), max(self.recent_db - 0.5, level_db)
        faint = max(self.recent_db - _DIP_DB - level_db, self.peak_db - 35 - level_db, 0)
        salience = np.maximum(salience, np.maximum(np.roll(salience, 1), np.roll(salience, -1))) - 0.08 * min(faint, 10)
        return np.exp(_SHARPNESS * np.r_[salience, salience.max() - 0.18, _UNPITCHED])

    def _filtered(self, likelihoods: ndarray) -> ndarray:
        belief = np.empty_like(self.belief)
        filter_step(
            self.belief.ravel(), self.gains.reshape(9, -1), -2, likelihoods.take(self.columns).ravel(), belief.ravel()
        )
        return belief

    def step(self, samples: ndarray) -> Arrival | None:
        """Take in the next 10 ms, and say if a new note has begun."""
        if not self.steps:
            self.samples[:] = np.mean(samples)  # or a DC offset would be heard as a click, louder than faint playing
        self.samples, self.steps = np.r_[self.samples[HOP_SAMPLES:], samples].astype(np.float32), self.steps + 1
        now, following = self.steps * HOP_SAMPLES / ANALYSIS_RATE, slice(self.position + 1, self.position + 2)
        due = (now - self.since) / (self.lengths[self.position] * self.period) if self.position else 0.5
        self._set_hazard(following, 0.05 * min(due / 0.85, 1) ** 6 + 1e-5)
        self.belief[:, 1:, _ON] += np.outer(self.belief.reshape(len(self.belief), -1).sum(1), _LEAK * self._leak()[1:])
        self.belief = self._filtered(self._likelihoods())

        by_position = np.einsum("tp->p", self.belief.reshape(len(self.belief), -1)).reshape(-1, 3) @ np.ones(3)
        best = int(by_position.argmax())
        self.rising = now if by_position[self.position] > 0.9 else self.rising
        if best in (0, self.position) or by_position[best] < (0.7 if 0 < best - self.position <= 2 else 0.97):
            return None
        if best == self.position - 1:  # the last arrival was a mistake, which the accompanist need not hear of
            return None
        self._set_hazard(following, _HAZARD)
        return self._arrive(best, max(self.rising, now - 0.15) - _LAG)
