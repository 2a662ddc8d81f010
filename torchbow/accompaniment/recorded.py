"""The accompanist on a recording, which it hears no sooner than it would live."""

from collections.abc import Iterable, Iterator
from itertools import count
from typing import TYPE_CHECKING

from torch import Tensor

from torchbow._internal.tensors import Progress, with_progress
from torchbow.accompaniment.accompanist import HOP, Accompanist, Event
from torchbow.alignment import Arrival, AudioFollower, MidiFollower
from torchbow.features.resampling import ANALYSIS_HOP, HOP_SAMPLES
from torchbow.music.notes import Notes
from torchbow.music.pedals import as_rows

if TYPE_CHECKING:
    from pretty_midi import PrettyMIDI

Hearing = Iterable[tuple[float, Arrival | None]]
"""The moments at which a follower took something in, with what it made of it."""

_BLOCK_HOPS = 200
_CODA = 600.0  # the most seconds that the part goes on after the input


def hear_notes(follower: MidiFollower, played: Notes) -> Iterator[tuple[float, Arrival | None]]:
    for onset, _, pitch, _ in played[played.order()].rows():
        yield onset, follower.step(onset, pitch)


def hear_audio(
    follower: AudioFollower, audio: Tensor, progress: Progress | None = None
) -> Iterator[tuple[float, Arrival | None]]:
    """``audio`` is at 16 kHz."""
    for start in with_progress(range(0, len(audio) // HOP_SAMPLES, _BLOCK_HOPS), progress):
        block = audio[start * HOP_SAMPLES : (start + _BLOCK_HOPS) * HOP_SAMPLES].cpu().numpy()
        for hop, arrival in enumerate(follower.steps_through(block), start + 1):
            yield hop * ANALYSIS_HOP, arrival


def play_along(accompanist: Accompanist, hearing: Hearing) -> Iterator[Event]:
    """Step the accompanist through a recording, and on to the end of its part unless it is left waiting."""
    ticks = (k * HOP for k in count())
    now = next(ticks)
    for time, arrival in hearing:
        while now < time - 1e-9:
            yield from accompanist.step(now)
            now = next(ticks)
        if arrival:
            yield from accompanist.step(time, [arrival])
    end = now + _CODA
    while not accompanist.finished and not accompanist.waiting and now < end:
        yield from accompanist.step(now)
        now = next(ticks)
    yield from accompanist.release(now + accompanist.latency + HOP)


def performed(events: Iterable[Event]) -> tuple[Notes, Tensor]:
    """Events as notes, and as rows of time and pedal position."""
    rows, pedal, held = [], [], {}
    for time, kind, pitch, value in events:
        if kind == "pedal":
            pedal.append((time, value))
        elif kind == "on":
            held[pitch] = [time, time, pitch, value]
            rows.append(held[pitch])
        elif pitch in held:
            held.pop(pitch)[1] = time
    return Notes.from_rows(rows), as_rows(pedal)


def to_pretty_midi(events: Iterable[Event]) -> "PrettyMIDI":
    """What an accompanist played, with its pedal.

    Args:
        events: From :meth:`Accompanist.step`, in order.

    Returns:
        One piano, with its sustain pedal.

    Example:
        >>> from torchbow import accompaniment
        >>> events = [accompaniment.Event(0.0, "on", 60, 80), accompaniment.Event(1.0, "off", 60, 0)]
        >>> accompaniment.to_pretty_midi(events).get_end_time()
        1.0
    """
    notes, pedal = performed(events)
    return notes.to_pretty_midi(pedal=pedal)
