"""Following audio: the streaming ear, under the same beam search as whole recordings get."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy import ndarray

from torchbow.alignment.chords import score_chords
from torchbow.alignment.evidence import LiveEvidence
from torchbow.alignment.score_following.base import (
    Arrival,
    chord_beats,
    first_chord,
    on_the_clock_of,
    surroundings,
    written_period,
)
from torchbow.alignment.search.live import Leader, TransposingSearch
from torchbow.alignment.search.weights import Jumps
from torchbow.features.resampling import ANALYSIS_HOP, ANALYSIS_RATE, HOP_SAMPLES
from torchbow.hearing.network import LOWEST_PITCH
from torchbow.hearing.stream import EarStream
from torchbow.music.midi_objects import AnyScore, as_score

_JUMPS = Jumps(after_stop=-12.0, in_flow=-26.0, reach=64.0)
_SHIFTS = {0: 0.0, -1: -4.0, 1: -8.0, -2: -12.0, 2: -12.0}  # semitones from the score, and the log weight of each
_SURE_NEAR, _SURE_FAR, _NEAR = 0.5, 0.97, 2
_RETRY_FRAMES = 80  # after which a step back is a new try, and not the follower's own second thought
_CLEAR_FRAMES = 3  # in which its pitch must be clear for the first note to count, or one after a jump
_ENCORE = 4  # chords in a row that show a new start after the end, where the accompaniment may be playing out
_TRACE = -2.0  # the logit of its pitch under which no note is reported, however due it is
_SPEAKING = 2  # frames from a note's first trace to where it speaks
_LOST_FRAMES = 150
_STOP_FRAMES = 50  # of silence, after which the soloist may go on anywhere
_DUE_CHORDS, _TWIN = 12, 0.75  # ahead of the last arrival; and the share of keys that a twin passage has in common
_OWN_ATTACK = -0.03, 0.09  # seconds around one of the accompaniment's notes in which its attack reaches the microphone
_OWN_RING = 0.3  # seconds that it is heard after its end
_AUDIBLE = 0.3  # the share of its keys that must be heard, or it is not in the room
_AUDIBILITY_STEP = 0.01  # the weight of one frame in that share
_OWN_NOTES = 64  # that are remembered


class AudioFollower:
    """Follows audio at 16 kHz, 160 samples a step, at any level: one voice, double stops or a piano.

    An arrival is dated to the note's onset, and comes within about ``delay`` seconds of it. The tuning may lie
    anywhere within two semitones of the score, and may drift.

    Args:
        score: The soloist's part. Each repeat may be taken or not.
        bpm: About how fast it will go, if not as written.
        start: The beat at which the soloist means to begin.
        accompaniment: What else may reach the microphone, if not the score's other parts.

    Attributes:
        lost: Whether the sound of the last seconds fits no place in the score.

    Example:
        >>> from torchbow import alignment, io
        >>> audio, _, score = io.load_example(sample_rate=16000)
        >>> follower = alignment.AudioFollower(score)
        >>> [arrival.beat for arrival in follower.steps_through(audio[:24000].numpy()) if arrival]
        [0.0, 1.0, 1.5, 2.0]
    """

    delay = 0.07

    def __init__(
        self, score: AnyScore, *, bpm: float | None = None, start: float = 0.0, accompaniment: AnyScore | None = None
    ) -> None:
        score = as_score(score)
        self.beats = chord_beats(score)
        if accompaniment is not None:
            score = replace(score, others=(on_the_clock_of(score, as_score(accompaniment)),))
        self.position = first_chord(self.beats, start)
        self.steps = 0
        self.lost = False
        chords = {shift: score_chords(score, shift) for shift in _SHIFTS}
        self._positions = chords[0].own.cumsum() - 1
        period = written_period(score)
        pace = math.log(60 / bpm / period) if bpm and period else math.nan
        self._chord = origin = int(self._positions.searchsorted(self.position))
        self._search = TransposingSearch(chords, _SHIFTS, _JUMPS, origin, pace)
        self._ear, self._evidence = EarStream(tuning=None), LiveEvidence()
        EarStream(tuning=None).push(np.ones(ANALYSIS_RATE, np.float32))  # the first call of each operation is slow
        self._offset: float | None = None
        self._frame = self._misfit = self._clear = self._silence = 0
        self._surroundings = surroundings(chords[0].starting[:, 0])
        self._plays_on = False  # whether the soloist has not stopped since the last arrival
        self._begun = -1
        self._run = range(0)
        self._audibility = 1.0
        self._own: deque[list[float]] = deque(maxlen=_OWN_NOTES)  # key, start and end of each

    def expect(self, time: float, pitch: int, sounding: bool) -> None:
        """Say that the accompaniment begins or ends a note at ``time``, so that it is not taken for the soloist."""
        for note in self._own:
            if note[0] == pitch - LOWEST_PITCH:
                note[2] = min(note[2], time)
        if sounding:
            self._own.append([pitch - LOWEST_PITCH, time, math.inf])

    def step(self, samples: ndarray) -> Arrival | None:
        """Take in the next 10 ms.

        Args:
            samples: ``(160,)``.

        Returns:
            The soloist's arrival at a chord, or None if no new one has begun.
        """
        if len(samples) != HOP_SAMPLES:
            raise ValueError(f"a step is {HOP_SAMPLES} samples at 16 kHz, not {len(samples)}; cut the blocks to that")
        return next(self.steps_through(np.asarray(samples)), None)

    def steps_through(self, samples: ndarray) -> Iterator[Arrival | None]:
        """What :meth:`step` says for each 10 ms of a longer block. It is faster, and hears nothing sooner."""
        if self._offset is None:
            self._offset = float(np.mean(samples[:HOP_SAMPLES]))  # or it would be a click, louder than faint playing
        heard = self._ear.push(samples.astype(np.float32) - self._offset)
        frames = zip(*(logits.numpy() for logits in heard))
        for _ in range(len(samples) // HOP_SAMPLES):
            self.steps += 1
            due = self._ear.frames_after(self.steps * HOP_SAMPLES) - self._frame
            arrivals = [self._hear(*frame) for frame in islice(frames, due)]
            yield next(filter(None, reversed(arrivals)), None)

    def _hear(self, sounding: ndarray, starting: ndarray, onset: float) -> Arrival | None:
        own = self._own_keys(sounding)
        struck = [key for key, age in own if age < _OWN_ATTACK[1]]
        evidence = self._evidence.of(sounding, starting, onset, [key for key, _ in own], struck)
        if self._frame in self._ear.wraps:
            self._search.renumber(self._ear.wraps[self._frame])
        leader = self._search.step(evidence, self._frame)
        self._frame += 1
        self._silence = 0 if sounding.max() > 0 else self._silence + 1
        self._plays_on &= self._silence < _STOP_FRAMES
        if self._plays_on and (due := self._due_twin(leader.chord)) is not None:
            self._search.leading.move(leader.chord, due)
            leader = leader._replace(chord=due, jumped=False)
        self._misfit = min(max(self._misfit + (1 if leader.misfit else -2), 0), 2 * _LOST_FRAMES)
        self.lost = self._misfit > _LOST_FRAMES
        keys = self._search.leading.chords.sounding[leader.chord]
        own_pitch = sounding[keys[keys >= 0]].max(initial=-math.inf)
        self._clear = self._clear + 1 if own_pitch > 0 else 0
        return self._arrival(leader) if own_pitch > _TRACE else None

    def _own_keys(self, sounding: ndarray) -> list[tuple[int, float]]:
        """The accompaniment's keys that may sound now, with their ages. None if it is not heard, as with headphones."""
        now = self._frame * ANALYSIS_HOP
        own = [
            (int(key), now - start) for key, start, end in self._own if start + _OWN_ATTACK[0] < now < end + _OWN_RING
        ]
        fresh = [key for key, age in own if _OWN_ATTACK[1] < age < 2 * _OWN_ATTACK[1] and 0 <= key < len(sounding)]
        if fresh:
            self._audibility += _AUDIBILITY_STEP * (float((sounding[fresh] > 0).mean()) - self._audibility)
        return own if self._audibility > _AUDIBLE else []

    def _due_twin(self, chord: int) -> int | None:
        """If the search has gone far away: a chord just ahead of the last arrival, in much the same passage."""
        following = self._search.leading.chords.following[self._chord]
        if -_NEAR <= chord - self._chord < _DUE_CHORDS or chord in following:
            return None
        likeness = (self._surroundings[self._chord :][:_DUE_CHORDS] == self._surroundings[chord]).mean(1)
        return self._chord + int(likeness.argmax()) if likeness.max() >= _TWIN else None

    def _arrival(self, leader: Leader) -> Arrival | None:
        position, search = int(self._positions[leader.chord]), self._search.leading
        if not leader.sounding or not search.chords.own[leader.chord] or leader.begun < 0:
            return None
        ahead = position - self.position
        if -_NEAR <= ahead <= 0 and (leader.begun - self._begun < _RETRY_FRAMES or not (ahead or leader.jumped)):
            return None
        expected = 0 < ahead <= _NEAR or leader.chord in search.chords.following[self._chord]
        if leader.chance < (_SURE_NEAR if expected else _SURE_FAR):
            return None
        if self._clear < _CLEAR_FRAMES and (self._begun < 0 or not expected):
            return None
        if not expected and self.position >= len(self.beats) - 1 and not self._has_gone_on(position):
            return None
        self.position, self._chord, self._begun = position, leader.chord, leader.begun
        self._plays_on = True
        return Arrival(position - 1, float(self.beats[position - 1]), (leader.begun + _SPEAKING) * ANALYSIS_HOP)

    def _has_gone_on(self, position: int) -> bool:
        """Note a place that was heard, and say whether enough have followed one another."""
        continues = 0 <= position - self._run.stop + 1 <= _NEAR
        self._run = range(self._run.start if continues and self._run else position, position + 1)
        return len(self._run) >= _ENCORE
