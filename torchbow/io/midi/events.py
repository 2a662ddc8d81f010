"""The bytes of a standard MIDI file as timed events, forgiving the faults that sequencers leave."""

import struct
import warnings
from typing import NamedTuple

NOTE_OFF, NOTE_ON, CONTROLLER, PROGRAM, PRESSURE, WHEEL = 0x80, 0x90, 0xB0, 0xC0, 0xD0, 0xE0
TRACK_NAME, END_OF_TRACK, TEMPO, TIME_SIGNATURE, KEY_SIGNATURE = 0x03, 0x2F, 0x51, 0x58, 0x59
HEADER_REACH = 200  # bytes of wrapping, such as RIFF, that may come before the header

_SYSEX, _ESCAPE, _META = 0xF0, 0xF7, 0xFF
_SYSTEM_BYTES = {0xF1: 1, 0xF2: 2, 0xF3: 1}
_TRACK, _LAST_EVENT = b"MTrk", b"\xff\x2f\x00"
_DAMAGED = "is cut short, or is not MIDI; export it again"
_CHUNK_HEADER, _FILE_HEADER = 8, 14  # bytes
_STATUS = 0x80  # the bit that no data byte has


class Message(NamedTuple):
    tick: int
    kind: int
    channel: int
    first: int
    second: int


class Meta(NamedTuple):
    tick: int
    kind: int
    data: bytes


class Track(NamedTuple):
    messages: list[Message]
    metas: list[Meta]
    last_tick: int


def read_tracks(data: bytes) -> tuple[int, list[Track]]:
    """The header's division of time, and the tracks. Chunks of other kinds are skipped."""
    start = data.find(b"MThd", 0, HEADER_REACH)
    if start < 0 or len(data) < start + _FILE_HEADER:
        raise ValueError(_DAMAGED)
    kind, announced, division = struct.unpack_from(">HHh", data, start + _CHUNK_HEADER)
    tracks, at = [], start
    while (at := _next_track(data, at)) >= 0:
        try:
            track, at = _track(data, at)
        except IndexError:
            raise ValueError(_DAMAGED) from None
        tracks.append(track)
    if not tracks:
        raise ValueError(_DAMAGED)
    if not division:
        raise ValueError("has no clock; export it again")
    if kind == 2 and sum(bool(track.messages) for track in tracks) > 1:
        raise ValueError("is MIDI of type 2, with several separate pieces; export one as type 0 or 1")
    if len(tracks) < announced:
        warnings.warn(f"the MIDI file announces {announced} tracks and holds {len(tracks)}", stacklevel=2)
    return division, tracks


def _chunk_end(data: bytes, at: int) -> int:
    return at + _CHUNK_HEADER + int.from_bytes(data[at + 4 : at + _CHUNK_HEADER])


def _next_track(data: bytes, at: int) -> int:
    """Follow the chunks' lengths while they make sense, and then search."""
    while data[at : at + 4] != _TRACK and data[at : at + 4].isalnum() and _chunk_end(data, at) <= len(data):
        end = _chunk_end(data, at)
        if end < len(data) and not data[end : end + 4].isalnum():
            break
        at = end
    return data.find(_TRACK, at)


def _number(data: bytes, at: int) -> tuple[int, int]:
    """A quantity of up to four bytes with seven bits each, and the place after it."""
    value = 0
    for place in range(at, at + 4):
        value = value << 7 | data[place] & 0x7F
        if data[place] < _STATUS:
            return value, place + 1
    raise ValueError(_DAMAGED)


def _track(data: bytes, at: int) -> tuple[Track, int]:
    """A track ends at its announced length if another begins there, and else at its end-of-track event."""
    end = _chunk_end(data, at)
    plausible = end == len(data) or data[end : end + 4] == _TRACK
    trusted = plausible and data.endswith(_LAST_EVENT, 0, end) and data.find(_LAST_EVENT + _TRACK, at, end) < 0
    messages, metas = [], []
    tick = running = 0
    at += _CHUNK_HEADER
    while not (plausible and at == end):
        delta, at = _number(data, at)
        tick += delta
        status = running
        if data[at] >= _STATUS:
            status, at = data[at], at + 1
        if status == _META:
            length, body = _number(data, at + 1)
            metas.append(Meta(tick, data[at], data[body : body + length]))
            at = body + length
            if metas[-1].kind == END_OF_TRACK and not trusted:
                break
        elif status in (_SYSEX, _ESCAPE):
            at = sum(_number(data, at))
        elif status > _SYSEX:
            at += _SYSTEM_BYTES.get(status, 0)
        elif status:
            running, kind = status, status & 0xF0
            length = 1 if kind in (PROGRAM, PRESSURE) else 2
            messages.append(Message(tick, kind, status & 0x0F, min(data[at], 127), min(data[at + length - 1], 127)))
            at += length
        else:
            raise ValueError(_DAMAGED)
    return Track(messages, metas, tick), at
