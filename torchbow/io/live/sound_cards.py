"""A microphone and a loudspeaker through sounddevice, at their own rates and by their own clocks.

A device that goes away raises ``OSError``. Times are those of ``time.perf_counter``.
"""

import math
import queue
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from time import perf_counter, sleep
from typing import Any

import numpy as np
from numpy import ndarray

from torchbow._internal.checks import warn
from torchbow.accompaniment.accompanist import Event
from torchbow.alignment import Arrival, AudioFollower
from torchbow.features.resampling import ANALYSIS_RATE, HOP_SAMPLES
from torchbow.io.live.devices import LOST_SECONDS, Direction, chosen, sound_cards, sounddevice
from torchbow.synth.realtime.piano import LivePiano

_OPTIONS: dict[Direction, str] = {"input": "--microphone", "output": "--speaker"}
_OUTPUT_LATENCY = 0.03  # seconds: the least, which lets the interpreter be busy elsewhere
_USUAL_LATENCY = 0.02
_LONGEST_LATENCY = 1.0  # a timestamp further off than this is of a host that gives none
_ZERO_CROSSINGS, _PASSBAND = 8, 0.9
_METER_FALL_DB = 20.0  # a second
_SILENCE_DB = -90.0


def _card(wanted: str | None, direction: Direction) -> tuple[int, dict[str, Any]]:
    cards = sound_cards(direction)
    default = sounddevice().default.device[direction == "output"]
    if wanted is None and default in cards:
        return default, cards[default]
    index = chosen(wanted or "", {k: card["name"] for k, card in cards.items()}, _OPTIONS[direction])
    return index, cards[index]


@contextmanager
def _running(direction: Direction, **options: Any) -> Iterator[Any]:
    module = sounddevice()
    try:
        stream = (module.InputStream if direction == "input" else module.OutputStream)(dtype="float32", **options)
        stream.start()
    except module.PortAudioError as error:
        raise ValueError(
            f"the audio {direction} cannot be opened ({error}); choose another with {_OPTIONS[direction]}"
        ) from None
    try:
        yield stream
    finally:
        with suppress(module.PortAudioError):
            stream.close()


def _latency_of(stream: Any) -> float:
    """Some hosts report nonsense: JACK gives a day for a port that is no hardware."""
    return stream.latency if 0 <= stream.latency < _LONGEST_LATENCY else _USUAL_LATENCY


def _gap(stamp: float, now: float, otherwise: float) -> float:
    """Seconds between a callback and its block's first sample."""
    return abs(stamp - now) if stamp and now and abs(stamp - now) < _LONGEST_LATENCY else otherwise


class _Resampler:
    """From any rate to hops at the analysis rate, by a windowed sinc."""

    def __init__(self, rate: float) -> None:
        self._step = rate / ANALYSIS_RATE
        self._cutoff = _PASSBAND / max(self._step, 1)
        self._reach = math.ceil(_ZERO_CROSSINGS / self._cutoff)
        self._samples, self._place = np.zeros(self._reach, np.float32), float(self._reach)

    def hops(self, block: ndarray) -> Iterator[ndarray]:
        self._samples = np.concatenate([self._samples, block])
        while self._place + HOP_SAMPLES * self._step + self._reach < len(self._samples):
            places = self._place + self._step * np.arange(HOP_SAMPLES)
            taps = places.astype(int)[:, None] + np.arange(1 - self._reach, self._reach + 1)
            distances = (taps - places[:, None]).astype(np.float32)
            window = np.cos(distances * np.float32(np.pi / 2 / self._reach)) ** 2
            used = int(self._place + HOP_SAMPLES * self._step) - self._reach
            hop = (self._samples[taps] * np.sinc(distances * self._cutoff) * window).sum(1) * self._cutoff
            self._samples = self._samples[used:]
            self._place = self._place + HOP_SAMPLES * self._step - used
            yield hop


class Microphone:
    """Hands one channel, counted from 1, to a follower."""

    def __init__(self, name: str | None, channel: int, follower: AudioFollower) -> None:
        self._index, card = _card(name, "input")
        if not 1 <= channel <= card["max_input_channels"]:
            raise ValueError(
                f"{card['name']!r} has no channel {channel}; give --channel from 1 to {card['max_input_channels']}"
            )
        self._channel = channel
        self._follower = follower
        self._rate = card["default_samplerate"]
        self._blocks = queue.SimpleQueue[tuple[ndarray, float]]()
        self._resampler = _Resampler(self._rate)
        self._latency, self._overflows, self._samples = 0.0, 0, 0
        self._alive, self._zero = math.inf, math.nan  # when the last block came, and when the follower's time began
        self.level_db = _SILENCE_DB

    @contextmanager
    def listening(self) -> Iterator[None]:
        options = {"device": self._index, "samplerate": self._rate, "channels": self._channel, "latency": "low"}
        with _running("input", callback=self._receive, **options) as stream:
            self._latency, self._alive = _latency_of(stream), perf_counter()
            try:
                yield
            finally:
                if self._overflows:
                    warn(f"the microphone overflowed {self._overflows} times, and sound was lost; close other programs")

    def _receive(self, samples: ndarray, count: int, times: Any, status: Any) -> None:
        self._overflows += bool(status.input_overflow)
        age = _gap(times.inputBufferAdcTime, times.currentTime, max(self._latency, count / self._rate))
        self._blocks.put((samples[:, self._channel - 1].copy(), perf_counter() - age))

    def listen(self, now: float) -> list[Arrival]:
        """What was heard since the last call, on the clock that now reads ``now``."""
        start, arrivals = perf_counter() - now, []
        while not self._blocks.empty():
            block, captured = self._blocks.get()
            self._alive, self._zero = perf_counter(), captured - self._samples / self._rate
            self._samples += len(block)
            fallen = self.level_db - _METER_FALL_DB * len(block) / self._rate
            self.level_db = max(fallen, 20 * math.log10(float(block.std()) + 1e-9), _SILENCE_DB)
            arrivals += [self._follower.step(hop) for hop in self._resampler.hops(block)]
        if perf_counter() - self._alive > LOST_SECONDS and self._blocks.empty():
            raise OSError("the microphone was lost")
        return [arrival._replace(time=arrival.time + self._zero - start) for arrival in arrivals if arrival]

    def expect(self, event: Event, seconds_ahead: float) -> None:
        """Tell the follower of an event of the accompaniment that is about to sound."""
        if event.kind != "pedal" and self._samples:
            self._follower.expect(perf_counter() + seconds_ahead - self._zero, event.pitch, event.kind == "on")


class Speaker:
    """The built-in piano on an audio output.

    Attributes:
        latency: The least time from sending an event to its sound, known once it is playing.
    """

    def __init__(self, name: str | None, pitches: Iterable[int]) -> None:
        self._index, card = _card(name, "output")
        self._channels = min(card["max_output_channels"], 2)
        self._asked_latency = max(_OUTPUT_LATENCY, card.get("default_low_output_latency", 0.0))
        self._piano = LivePiano(pitches, round(card["default_samplerate"]))
        self.latency, self._underflows, self._alive = 0.0, 0, math.inf

    @contextmanager
    def playing(self) -> Iterator[None]:
        options = {"device": self._index, "samplerate": self._piano.sample_rate, "channels": self._channels}
        with _running("output", callback=self._fill, latency=self._asked_latency, **options) as stream:
            self.latency, self._alive = _latency_of(stream), perf_counter()
            try:
                yield
                end = perf_counter() + LOST_SECONDS
                while not self._piano.silent and perf_counter() < end:
                    sleep(_OUTPUT_LATENCY)
                sleep(self.latency)
            finally:
                if self._underflows > 1:  # the first block is often late
                    warn(f"the loudspeaker ran dry {self._underflows} times; close other programs")

    def _fill(self, samples: ndarray, count: int, times: Any, status: Any) -> None:
        self._alive = perf_counter()
        self._underflows = self._underflows + bool(status.output_underflow)
        sounds_at = self._alive + _gap(times.outputBufferDacTime, times.currentTime, self.latency)
        samples[:] = self._piano.render(sounds_at, count)[:, None]

    def send(self, event: Event, seconds_ahead: float) -> None:
        if perf_counter() - self._alive > LOST_SECONDS:
            raise OSError("the loudspeaker was lost")
        self._piano.play(perf_counter() + seconds_ahead, *event[1:])
