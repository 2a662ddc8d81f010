"""When the accompanist expects each place in the score, given what has been heard of the soloist.

A clock works on the plan: the accompanist's own time for each place, in seconds, as if playing alone.
"""

import math

import numpy as np

# Deviations that a second of the plan adds: to the time, to a passing change of pace, and to the lasting pace.
_DRIFT, _SWAY, _WANDER = 0.03, 0.05, 0.02
_SWAY_SECONDS, _JITTER = 0.6, 0.028
_PAUSE = 0.25  # seconds of lateness beyond which the soloist has paused, and not slowed down
_FORGETTING = 0.1
_SIZE_TO_DEVIATION, _MOST_SURPRISE = 1.25, 3  # a Gaussian's deviation over its mean size; and in deviations
_FASTEST, _SLOWEST = 0.2, 5  # of the pace, in seconds for each of the plan
_PAUSE_DOUBT = 10  # times its square, so that a pause moves the time and not the pace


class TrackingClock:
    """A Kalman filter on the soloist's time and pace along the plan, which also learns how predictable they are."""

    def __init__(self, pace: float, spread: float = 0.05) -> None:
        self.state = np.array([0.0, 0.0, pace])
        self.cov = np.diag([0.0, _SWAY**2, spread**2])
        self.at = 0.0
        self.surprise = 0.0  # the running size of the errors, in standard deviations

    def restart(self, planned: float, time: float) -> None:
        self.state[:2], self.at = (time, 0.0), planned
        self.cov[0], self.cov[:, 0] = 0, 0
        self.cov[0, 0] = _JITTER**2

    def time_of(self, planned: float) -> float:
        ahead = planned - self.at
        return float(self.state[0] + self.state[1] * self._swayed(ahead) + self.state[2] * ahead)

    @staticmethod
    def _swayed(ahead: float) -> float:
        return ahead if ahead < 0 else -_SWAY_SECONDS * math.expm1(-ahead / _SWAY_SECONDS)

    def _predicted(self, planned: float, freedom: float) -> tuple[np.ndarray, np.ndarray]:
        ahead = max(planned - self.at, 0)
        kept = math.exp(-ahead / _SWAY_SECONDS)
        step = np.array([[1, self._swayed(ahead), ahead], [0, kept, 0], [0, 0, 1]])
        noise = np.diag([_DRIFT**2 * ahead + freedom**2, _SWAY**2 * (1 - kept**2), _WANDER**2 * ahead])
        return step @ self.state, step @ self.cov @ step.T + noise

    def doubt(self, planned: float, freedom: float) -> float:
        """The error to expect at a place, in seconds, from this soloist so far."""
        return self.surprise * math.sqrt(self._predicted(planned, freedom)[1][0, 0] + _JITTER**2)

    def hear(self, planned: float, time: float, freedom: float, independence: float) -> None:
        """The soloist reached a place. ``freedom`` is how far the way there invites rubato, in seconds."""
        self.state, self.cov = self._predicted(planned, freedom)
        error, self.at = time - self.state[0], max(planned, self.at)
        spread = math.sqrt(self.cov[0, 0] + _JITTER**2)
        self.surprise += _FORGETTING * (min(_SIZE_TO_DEVIATION * abs(error) / spread, _MOST_SURPRISE) - self.surprise)
        if abs(error) > min(_MOST_SURPRISE * spread, _PAUSE):
            self.cov[0, 0] += error**2 * (_PAUSE_DOUBT if abs(error) > _PAUSE else 1)
        gain = self.cov[0] / (self.cov[0, 0] + _JITTER**2)
        self.state += (1 - independence) * gain * error
        self.state[2] = min(max(self.state[2], _FASTEST), _SLOWEST)
        self.cov -= np.outer(gain, self.cov[0])

    def pass_beat(self, planned: float, following: float) -> None:
        """The accompaniment has reached a beat. This clock has no use for that."""


class PaperClock(TrackingClock):
    """The beat controller of eq. 16 to 18, a beat at a time: what the soloist adds to the plan.

    The controller is linear, so its answer to the soloist can be kept apart from its expression.
    """

    def __init__(self, pace: float, alpha: float, beta: float) -> None:
        super().__init__(pace)
        self.alpha, self.beta, self.pace = alpha, beta, pace
        self.beat, self.beat_time, self.span = 0.0, 0.0, 1.0  # the last beat that was passed
        self.extra = self.change = self.gap = 0.0
        self.ahead: list[tuple[float, float, float]] = []  # what the soloist has reached before the accompaniment

    def restart(self, planned: float, time: float) -> None:
        self.beat, self.beat_time, self.change, self.gap = planned, time, 0.0, 0.0
        self.ahead = []

    def _change(self) -> float:
        return self.alpha * self.gap + self.beta * self.change

    def time_of(self, planned: float) -> float:
        pace = max(self.pace + (self.extra + self._change()) / self.span, _FASTEST)
        return self.beat_time + (planned - self.beat) * pace

    def doubt(self, planned: float, freedom: float) -> float:
        return 0.0

    def hear(self, planned: float, time: float, freedom: float, independence: float) -> None:
        if planned > self.beat + 1e-6:
            self.ahead.append((planned, time, independence))
        elif planned > self.beat - 1e-6:
            if time - self.beat_time > _PAUSE and independence < 0.5:  # the paper has no fermatas
                self.restart(planned, time)
            self.gap = (1 - independence) * (time - self.beat_time)

    def pass_beat(self, planned: float, following: float) -> None:
        if planned > self.beat + 1e-6:
            self.beat_time = self.time_of(planned)
            self.beat = planned
            self.change = self._change()
            self.extra += self.change
            self.span = following - planned
            self.gap = 0.0
            reached, self.ahead = self.ahead, []
            for place, time, independence in reached:
                self.hear(place, time, 0.0, independence)
