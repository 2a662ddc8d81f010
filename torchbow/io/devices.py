"""Microphones and MIDI ports, through sounddevice and mido. A device that goes away raises ``OSError``."""

import queue
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

import mido
import numpy as np

from torchbow.accompaniment.accompanist import Event
from torchbow.alignment.following import Arrival, AudioFollower, MidiFollower
from torchbow.features.resampling import ANALYSIS_HOP, ANALYSIS_RATE, HOP_SAMPLES
from torchbow.io.midi import SUSTAIN

Listen = Callable[[float], list[Arrival]]

_INSTALL = "install torchbow[live], and on Linux the PortAudio and ALSA libraries"
_LOST = 1.0  # seconds without a sign of life


def _sounddevice() -> ModuleType:
    try:
        import sounddevice
    except (ImportError, OSError):
        raise ValueError(f"live audio is not available; {_INSTALL}") from None
    return sounddevice


def _port_names(direction: str) -> list[str]:
    try:
        return getattr(mido, f"get_{direction}_names")()
    except (ImportError, OSError, SystemError):
        raise ValueError(f"live MIDI is not available; {_INSTALL}") from None


def _microphone_names() -> list[str]:
    return [device["name"] for device in _sounddevice().query_devices() if device["max_input_channels"]]


def describe_devices() -> Iterator[str]:
    """A line for each option that names a device."""
    finders = {
        "--microphone": _microphone_names,
        "--midi-in": lambda: _port_names("input"),
        "--midi-out": lambda: _port_names("output"),
    }
    for option, find in finders.items():
        try:
            yield f"{option}: {', '.join(map(repr, find())) or 'none found'}"
        except ValueError as error:
            yield f"{option}: {error}"


def _chosen(wanted: str | None, names: list[str], option: str) -> str:
    """The one device whose name is, or contains, the wanted one."""
    matches = [name for name in names if name == wanted] or [
        name for name in names if (wanted or "").lower() in name.lower()
    ]
    if len(set(matches)) != 1:
        raise ValueError(f"choose one device with {option} from: {', '.join(map(repr, names)) or 'none found'}")
    return matches[0]


@contextmanager
def midi_output(name: str | None) -> Iterator[Callable[[Event], None]]:
    with mido.open_output(_chosen(name, _port_names("output"), "--midi-out")) as port:

        def send(event: Event) -> None:
            fields = (
                {"control": SUSTAIN, "value": event.value}
                if event.kind == "pedal"
                else {"note": event.pitch, "velocity": event.value}
            )
            try:
                port.send(mido.Message("control_change" if event.kind == "pedal" else f"note_{event.kind}", **fields))
            except Exception as error:  # each back end has errors of its own
                raise OSError(f"the MIDI output was lost ({error})") from error

        try:
            yield send
        finally:
            with suppress(Exception):
                port.reset()


@contextmanager
def midi_input(name: str, follower: MidiFollower) -> Iterator[Listen]:
    name, checked = _chosen(name, _port_names("input"), "--midi-in"), 0.0
    with mido.open_input(name) as port:

        def listen(now: float) -> list[Arrival]:
            nonlocal checked
            if now - checked > _LOST:  # an unplugged port just falls silent
                checked = now
                if name not in _port_names("input"):
                    raise OSError(f"the MIDI input {name!r} was lost")
            keys = (message.note for message in port.iter_pending() if message.type == "note_on" and message.velocity)
            return [arrival for key in keys if (arrival := follower.step(now, key))]

        yield listen


@contextmanager
def microphone(name: str | None, follower: AudioFollower) -> Iterator[Listen]:
    """The first channel at 48 kHz, which every sound card has, brought down to the follower's rate."""
    sounddevice, blocks = _sounddevice(), queue.SimpleQueue[np.ndarray]()
    device = name and _chosen(name, _microphone_names(), "--microphone")
    lowpass, past, heard = np.sinc(np.arange(-24, 25) * 0.3) * np.hanning(49) * 0.3, np.zeros(48), 0.0

    def receive(samples: np.ndarray, *_: Any) -> None:
        blocks.put(samples[:, 0].copy())

    def listen(now: float) -> list[Arrival]:
        nonlocal past, heard
        arrivals = []
        while not blocks.empty():
            past, heard = np.r_[past[-48:], blocks.get()], now
            arrivals.append(follower.step(np.convolve(past, lowpass, "valid")[::3]))
        if now - heard > _LOST:
            raise OSError("the microphone was lost")
        # The follower counts samples. Its newest one was played a moment ago, by the stream's latency.
        offset = now - stream.latency - follower.steps * ANALYSIS_HOP
        return [arrival._replace(time=arrival.time + offset) for arrival in arrivals if arrival]

    options = {"samplerate": 3 * ANALYSIS_RATE, "blocksize": 3 * HOP_SAMPLES, "channels": 1, "latency": "low"}
    try:
        stream = sounddevice.InputStream(device=device, callback=receive, **options)
    except sounddevice.PortAudioError as error:
        raise ValueError(f"the microphone cannot be opened ({error}); choose another with --microphone") from None
    with stream:
        yield listen
