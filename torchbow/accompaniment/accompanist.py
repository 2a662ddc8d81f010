"""The engine that plays a part with a soloist, on a recording or live."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from torchbow.accompaniment.clocks import PaperClock, TrackingClock
from torchbow.accompaniment.controller import BeatController, Degrees
from torchbow.accompaniment.extraction import Expression
from torchbow.accompaniment.plan import Cue, make_plan
from torchbow.accompaniment.rehearsal import rehearsed
from torchbow.alignment.score_following.base import Arrival, first_chord
from torchbow.music.midi_objects import AnyNotes, AnyScore, as_notes, as_score

HOP = 0.005
"""The longest that may pass between two steps."""

_SURE, _PATIENCE = 0.06, 3.0  # seconds of doubt that are no reason to wait, and seconds of waiting for each one more
_RUN_ON = 0.12  # seconds that the part goes on past a note of the soloist's that has not been heard
_STALE = 0.12  # a note that the soloist has left this far behind is not played
_GIVE_UP = 5.0  # seconds of waiting after which the keys are released
_LEAP = 4  # chords; more than this at once is a skip
_MOST_LATENCY, _SLOWEST_BPM, _FASTEST_BPM = 2, 10, 600
_KNOWN_PACE, _UNKNOWN_PACE = 0.05, 0.25  # deviations of the opening pace
_EARLY = 0.05  # seconds by which the part's notes may lean ahead of the soloist's chord, and still belong to it
_SAME_BEAT = 1e-3
_LEADS = 0.5  # the independence from which the part no longer waits or catches up


class Event(NamedTuple):
    """To sound at ``time``: a key goes ``"on"`` with a velocity or ``"off"``, or the ``"pedal"`` moves to a value."""

    time: float
    kind: Literal["on", "off", "pedal"]
    pitch: int
    value: int


class Accompanist:
    """Plays a part in its own way, in time with a soloist. Call :meth:`step` every 5 ms.

    It follows Bun, Horiuchi and Kuroiwa's accompanist, whose expression comes from a human performance.

    Args:
        solo: The soloist's part.
        expression: The accompanist's part and the way to play it.
        degrees: Independence, and how much of each kind of expression to play.
        bpm: The opening tempo, if not that of the expression.
        latency: Seconds by which every event is decided before it sounds.
        method: ``"paper"`` keeps time by the beat controller alone.
        controller: The beat controller, if its coefficients were fitted.
        rehearsals: Earlier takes of this soloist, as played notes or as aligned by ``align``.
        start: The beat at which to begin. What the part has between it and the soloist's entry is played at once.

    Attributes:
        log: ``(beat, time)`` of each beat and chord that has been played.
        arrivals: What has been heard of the soloist.

    Example:
        >>> from torchbow import accompaniment, alignment, io, music
        >>> _, _, solo = io.load_example()
        >>> bass = music.Score.from_notes(music.Notes.from_rows([(0, 1, 50), (1, 2, 45)]))
        >>> accompanist = accompaniment.Accompanist(solo, accompaniment.written_expression(bass))
        >>> arrival = alignment.MidiFollower(solo).step(3.0, 62)
        >>> events = accompanist.step(3.0, [arrival]) + accompanist.step(3.005)
        >>> [(event.kind, event.pitch) for event in events]
        [('on', 50)]
    """

    def __init__(
        self,
        solo: AnyScore,
        expression: Expression,
        *,
        degrees: Degrees | None = None,
        bpm: float | None = None,
        latency: float = 0.0,
        method: Literal["default", "paper"] = "default",
        controller: BeatController | None = None,
        rehearsals: Sequence[AnyNotes] = (),
        start: float = 0.0,
    ) -> None:
        tempo_is_sane = bpm is None or _SLOWEST_BPM <= bpm <= _FASTEST_BPM
        if method not in ("default", "paper") or not 0 <= latency <= _MOST_LATENCY or not tempo_is_sane:
            raise ValueError(
                f"need the method default or paper, a latency from 0 to {_MOST_LATENCY} s, "
                f"and a tempo from {_SLOWEST_BPM} to {_FASTEST_BPM} bpm"
            )
        solo, controller = as_score(solo), controller or BeatController()
        plan = make_plan(solo, expression, degrees or Degrees(), controller)
        self.plan = plan = rehearsed(plan, solo, list(map(as_notes, rehearsals))) if rehearsals else plan
        self._first = first_chord(plan.beats, start)
        planned_bpm = self._planned_bpm(plan.beats[self._first])
        pace = planned_bpm / bpm if bpm else 1.0
        self.bpm = bpm or planned_bpm
        self.latency = latency
        self.catches_up = method == "default"
        self.clock = (
            TrackingClock(pace, _KNOWN_PACE if bpm or rehearsals else _UNKNOWN_PACE)
            if method == "default"
            else PaperClock(pace, controller.alpha.item(), controller.beta.item())
        )
        self.log: list[tuple[float, float]] = []
        self.arrivals: list[Arrival] = []
        from_start = (k for k, cue in enumerate(plan.cues) if not start or cue.beat >= start - _SAME_BEAT)
        self._cursor = next(from_start, len(plan.cues))
        self._next = self._first  # the soloist's chord
        self._wait = math.inf
        self._last = 0.0  # the time of the last cue
        self._held: dict[int, int] = {}  # pitch to note
        self._pedal, self._started = 0, False
        self._times = [cue.planned for cue in plan.cues]

    def _planned_bpm(self, beat: float) -> float:
        """Over four beats from ``beat`` on."""
        times = self.plan.beat_times
        beats = np.array([min(beat, len(times) - 2), min(beat + 4, len(times) - 1)])
        return float(60 * np.diff(beats)[0] / np.diff(np.interp(beats, np.arange(len(times)), times))[0])

    @property
    def beat(self) -> float:
        """The place in the score that was played last."""
        return self.log[-1][0] if self.log else float(self.plan.beats[self._first])

    @property
    def tempo(self) -> float:
        """Quarter notes a minute at that place."""
        planned = float(np.interp(self.beat, np.arange(len(self.plan.beat_times)), self.plan.beat_times))
        return self._planned_bpm(self.beat) / (self.clock.time_of(planned + 1) - self.clock.time_of(planned))

    @property
    def finished(self) -> bool:
        return self._cursor == len(self.plan.cues)

    @property
    def waiting(self) -> bool:
        """Whether nothing more will be played until the soloist is heard."""
        return not self.finished and self._due(self.plan.cues[self._cursor]) == math.inf

    def step(self, now: float, arrivals: Iterable[Arrival] = ()) -> list[Event]:
        """Take in what a follower has heard, and decide what sounds ``latency`` later.

        Args:
            now: In seconds, on the follower's clock.
            arrivals: Those since the last step.

        Returns:
            The keys and pedal moves that are now due.
        """
        soonest, events = now + self.latency, []
        if not self._started and not self.finished:
            # An introduction begins at once. Without one, the first note waits for the soloist.
            self._started, self._last = True, soonest
            self.clock.restart(self._times[self._cursor], soonest)
        for arrival in arrivals:
            events += self._hear(arrival, soonest)
        while not self.finished and (due := self._due(self.plan.cues[self._cursor])) < soonest + HOP:
            self._last = max(due, soonest, self._last)
            events += self._play(self.plan.cues[self._cursor], self._last)
            self._cursor += 1
        if soonest - self._last > _GIVE_UP and self.waiting:
            events += self.release(soonest)
        return events

    def release(self, time: float) -> list[Event]:
        """Lift every key and the pedal."""
        events = [Event(time, "off", pitch, 0) for pitch in self._held]
        if self._pedal:
            events.append(Event(time, "pedal", 0, 0))
        self._held, self._pedal = {}, 0
        return events

    def _hear(self, arrival: Arrival, soonest: float) -> list[Event]:
        plan, chord, events = self.plan, arrival.chord, []
        planned = plan.planned[chord]
        if self.arrivals and 0 <= chord - self._next < _LEAP:
            self.clock.hear(planned, arrival.time, plan.freedom[self._next : chord + 1].sum(), plan.independence[chord])
        else:
            self.clock.restart(planned, arrival.time)
            if chord != self._first or self.arrivals:
                events = self.release(max(soonest, self._last))
                self._cursor = bisect_left(self._times, planned - _EARLY)
        self.arrivals.append(arrival)
        self._next = chord + 1
        if self._next < len(plan.beats):
            doubt = self.clock.doubt(plan.planned[self._next], plan.freedom[self._next])
            self._wait = math.inf if plan.awaited[self._next] else _PATIENCE * max(doubt - _SURE, 0)
        return events

    def _follows(self, chord: int) -> bool:
        """Whether the soloist has been heard, and leads at this chord."""
        return bool(self.arrivals) and self.plan.independence[chord] < _LEADS

    def _due(self, cue: Cue) -> float:
        """When a cue should sound; infinite while it waits for the soloist."""
        plan, chord = self.plan, self._next
        due = self.clock.time_of(cue.planned)
        if self.catches_up and self._follows(chord - 1) and cue.beat <= self.arrivals[-1].beat + _SAME_BEAT:
            due = min(due, self.arrivals[-1].time + cue.planned - plan.planned[chord - 1])
        if chord == len(plan.beats) or cue.beat < plan.beats[chord] - _SAME_BEAT:
            return due
        if self.arrivals and not self._follows(chord):
            return due
        beyond = cue.beat > plan.beats[chord] + _SAME_BEAT
        overdue = beyond and cue.planned - plan.planned[chord] > _RUN_ON + self.latency
        return math.inf if overdue else due + self._wait

    def _play(self, cue: Cue, time: float) -> list[Event]:
        if cue.kind in ("beat", "chord"):
            if not self.log or self.log[-1][0] != cue.beat:
                self.log.append((float(cue.beat), time))
            if cue.kind == "beat":
                self.clock.pass_beat(cue.planned, cue.value)
            return []
        if cue.kind == "pedal":
            self._pedal = round(cue.value)
            return [Event(time, "pedal", 0, self._pedal)]
        behind = self._follows(self._next - 1) and cue.beat < self.plan.beats[self._next - 1] - _SAME_BEAT
        if cue.kind == "on" and behind and cue.planned < self.plan.planned[self._next - 1] - _STALE:
            return []
        ends = cue.pitch in self._held and (cue.kind == "on" or self._held[cue.pitch] == cue.note)
        events = [Event(time, "off", cue.pitch, 0)] if ends else []
        if cue.kind == "on":
            self._held[cue.pitch] = cue.note
            return [*events, Event(time, "on", cue.pitch, round(cue.value))]
        if ends:
            del self._held[cue.pitch]
        return events
