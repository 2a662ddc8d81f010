"""MIDI ports, through mido. One that goes away raises ``OSError``."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import mido

from torchbow.accompaniment.accompanist import Event
from torchbow.alignment import Arrival, MidiFollower
from torchbow.io.live.devices import LOST_SECONDS, Direction, chosen, port_names
from torchbow.io.midi.files import DRUM_CHANNEL, SUSTAIN

Listen = Callable[[float], list[Arrival]]


def _opened(wanted: str, direction: Direction, option: str) -> tuple[str, Any]:
    names = port_names(direction)
    name = names[chosen(wanted, names, option)]
    try:
        return name, getattr(mido, f"open_{direction}")(name)
    except (OSError, SystemError) as error:
        raise ValueError(f"the MIDI port {name!r} cannot be opened ({error}); choose another with {option}") from None


@contextmanager
def midi_output(name: str) -> Iterator[Callable[[Event], None]]:
    with _opened(name, "output", "--midi-out")[1] as port:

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


def _unnumbered(name: str) -> str:
    """On Windows a name ends with the port's place in the list, which changes when another is unplugged."""
    return re.sub(r" \d+$", "", name)


@contextmanager
def midi_input(name: str, follower: MidiFollower) -> Iterator[Listen]:
    (name, opened), checked = _opened(name, "input", "--midi-in"), 0.0
    with opened as port:

        def listen(now: float) -> list[Arrival]:
            nonlocal checked
            if now - checked > LOST_SECONDS:  # an unplugged port just falls silent
                checked = now
                if _unnumbered(name) not in map(_unnumbered, port_names("input").values()):
                    raise OSError(f"the MIDI input {name!r} was lost")
            struck = (message for message in port.iter_pending() if message.type == "note_on" and message.velocity)
            keys = (message.note for message in struck if message.channel != DRUM_CHANNEL)
            return [arrival for key in keys if (arrival := follower.step(now, key))]

        yield listen
