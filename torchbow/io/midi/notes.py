"""From the messages of one MIDI channel to its notes."""

from collections import defaultdict, deque

from torchbow.io.midi.events import CONTROLLER, NOTE_OFF, NOTE_ON, Message

_SILENCERS = {120, 123, 124, 125, 126, 127}  # all sound off, all notes off, and the changes of mode that imply it

Row = tuple[int, int, int, int]  # start tick, end tick, pitch, velocity


def channel_notes(messages: list[Message], last_tick: int) -> list[Row]:
    rows: list[Row] = []
    keys: dict[int, list[Message]] = defaultdict(list)
    for message in messages:
        if message.kind in (NOTE_ON, NOTE_OFF):
            keys[message.first].append(message)
        elif message.kind == CONTROLLER and message.first in _SILENCERS:
            rows += (row for events in keys.values() for row in _key_notes(events, message.tick))
            keys.clear()
    rows += (row for events in keys.values() for row in _key_notes(events, last_tick))
    return sorted(rows, key=lambda row: row[0])


def _key_notes(events: list[Message], last_tick: int) -> list[Row]:
    """The notes of one key. A release ends the oldest note, unless that one's own release is missing."""
    strikes = [event.kind == NOTE_ON and event.second > 0 for event in events]
    ends = _unreleased(events, strikes, last_tick)
    held: deque[int] = deque()
    for k, event in enumerate(events):
        if strikes[k] and k not in ends:
            held.append(k)
        elif not strikes[k] and held:
            ends[held.popleft()] = event.tick
    return [(events[k].tick, end, events[k].first, events[k].second) for k, end in sorted(ends.items())]


def _unreleased(events: list[Message], strikes: list[bool], last_tick: int) -> dict[int, int]:
    """The end of each note that no release follows: at once if its release came just before it, else at the next."""
    waiting: list[int] = []
    ends, stray_tick = {}, -1
    for k, event in enumerate(events):
        if not strikes[k]:
            stray_tick = -1 if waiting else event.tick
            del waiting[-1:]
        elif event.tick == stray_tick and all(strikes[k + 1 : k + 2]):
            ends[k], stray_tick = event.tick, -1
        else:
            waiting.append(k)
    for k in waiting:
        ends[k] = next((events[later].tick for later in range(k + 1, len(events)) if strikes[later]), last_tick)
    return ends
