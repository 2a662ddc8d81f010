"""Standard MIDI files."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import mido
import numpy as np
import torch
from torch import Tensor

from torchbow.io import formats
from torchbow.io.files import PathLike, blaming, existing_file, writing
from torchbow.io.midi import events as smf
from torchbow.io.midi.events import Message, Meta, Track
from torchbow.io.midi.notes import channel_notes
from torchbow.io.text import decode_text
from torchbow.music import controllers
from torchbow.music.controllers import Move, setting, steered
from torchbow.music.keyswitches import without_keyswitches
from torchbow.music.metre import barred
from torchbow.music.notes import SOSTENUTO, SUSTAIN, Notes, Score
from torchbow.music.parts import merged
from torchbow.music.pedals import Pedalled, as_rows, joined_pedal, pedalled

DRUM_CHANNEL = 9
_MASTERS = {0: 1, 15: -1}  # the channels that can head an MPE zone, and the side on which its members lie
_TICKS_PER_SECOND = 2000
_DEFAULT_TEMPO = 500_000  # microseconds a beat
_SHORTEST_BEAT = 6  # as a power of two: a 64th note
_DROP_FRAME, _DROP_FRAME_RATE = 29, 30000 / 1001  # how a header says it, and frames a second
_PEDALS = SUSTAIN, SOSTENUTO, controllers.RESET
_SHORTEST_NOTE = 0.002  # seconds


class _Song(NamedTuple):
    """A file's tracks, and its tempo map as knots."""

    tracks: list[Track]
    ticks: np.ndarray
    seconds: np.ndarray
    beats: np.ndarray

    def at(self, ticks: Iterable[int], clock: np.ndarray) -> Tensor:
        return torch.from_numpy(np.interp(list(ticks), self.ticks, clock).round(9))

    def signatures(self, kind: int) -> dict[float, bytes]:
        found = [meta for meta in _metas(self.tracks, kind) if len(meta.data) >= 2]
        return dict(zip(self.at((meta.tick for meta in found), self.beats).tolist(), (meta.data for meta in found)))


def _metas(tracks: list[Track], kind: int) -> Iterator[Meta]:
    return (meta for track in tracks for meta in track.metas if meta.kind == kind)


def _read(path: Path) -> _Song:
    division, tracks = smf.read_tracks(path.read_bytes())
    tempi = {meta.tick: int.from_bytes(meta.data[:3]) for meta in _metas(tracks, smf.TEMPO) if len(meta.data) >= 3}
    changes = {0: _DEFAULT_TEMPO} | tempi
    ticks = np.array([*sorted(changes), max(track.last_tick for track in tracks) + 1])
    seconds_a_beat = np.array([max(changes[tick], 1) / 1e6 for tick in ticks[:-1]])
    if division > 0:
        seconds = np.diff(ticks) / division * seconds_a_beat
    else:  # SMPTE: frames a second in the high byte, ticks a frame in the low one
        frames = -(division >> 8)
        seconds = np.diff(ticks) / (_DROP_FRAME_RATE if frames == _DROP_FRAME else frames) / max(division & 0xFF, 1)
    return _Song(tracks, ticks, np.r_[0, seconds.cumsum()], np.r_[0, (seconds / seconds_a_beat).cumsum()])


def _channels(track: Track) -> dict[int, list[Message]]:
    channels = defaultdict(list)
    for message in track.messages:
        channels[message.channel].append(message)
    return dict(sorted(channels.items()))


def _has_notes(messages: list[Message]) -> bool:
    return any(message.kind == smf.NOTE_ON and message.second for message in messages)


def midi_parts(path: Path) -> list[Score]:
    """Each channel of each track that has notes, but for the drums, and each MPE zone as one part.

    A track without notes may steer them, and a pedal holds its channel in every track.
    """
    song = _read(path)
    tracks = [_channels(track) for track in song.tracks]
    steering: dict[int, list[Message]] = defaultdict(list)
    for channel, messages in (item for channels in tracks for item in channels.items() if not _has_notes(item[1])):
        steering[channel] += [message for message in messages if message.kind != smf.NOTE_ON]
    pedals = _pedal_moves(song)
    conductors = [channels for channels in tracks if not any(map(_has_notes, channels.values()))]
    shared_zones = {channel: zone for channels in conductors for channel, zone in _zones(song, channels).items()}
    grouped: dict[tuple[int, int], list[Score]] = defaultdict(list)
    for number, (track, channels) in enumerate(zip(song.tracks, tracks), 1):
        names = (decode_text(meta.data.strip(b"\0 ")).strip() for meta in _metas([track], smf.TRACK_NAME))
        name, own_zones = next(names, "") or f"track {number}", _zones(song, channels)
        zones = shared_zones | own_zones
        playing = [k for k, messages in channels.items() if (k != DRUM_CHANNEL or k in zones) and _has_notes(messages)]
        alone = len({zones[k].master if k in zones else k for k in playing}) == 1
        for channel in playing:
            messages = sorted(steering[channel] + channels[channel], key=lambda message: message.tick)
            label = name if alone else f"{name}, channel {channel + 1}"
            score = _part(song, messages, track.last_tick, label)
            moves = [move for move in _moves(song, messages) if move.number not in (SUSTAIN, SOSTENUTO)]
            moves = sorted(moves + pedals[channel], key=lambda move: move.time)
            if zone := zones.get(channel):
                score = replace(score, program=zone.program if score.program is None else score.program)
                is_member = channel != zone.master
                score = steered(score, moves, zone.moves, zone.reach) if is_member else steered(score, moves)
                grouped[number * (channel in own_zones), zone.master].append(score)
            else:
                grouped[number, channel].append(steered(score, moves))
    parts = [replace(merged(each), name=each[0].name) if each[1:] else each[0] for each in grouped.values()]
    times = song.signatures(smf.TIME_SIGNATURE)
    keys = song.signatures(smf.KEY_SIGNATURE)
    metres = {beat: (data[0], 2 ** data[1]) for beat, data in times.items() if data[0] and data[1] <= _SHORTEST_BEAT}
    fifths = {beat: int.from_bytes(data[:1], signed=True) for beat, data in keys.items()}
    return barred(parts, metres, {beat: k if abs(k) <= 7 else (k + 5) % 12 - 5 for beat, k in fifths.items()})


def _part(song: _Song, messages: list[Message], last_tick: int, name: str) -> Score:
    starts, ends, pitches, velocities = zip(*channel_notes(messages, last_tick))
    onsets, offsets = song.at(starts, song.seconds), song.at(ends, song.seconds)
    notes = Notes(onsets, offsets, torch.tensor(pitches), torch.tensor(velocities))
    beats, end_beats = song.at(starts, song.beats), song.at(ends, song.beats)
    return without_keyswitches(Score(notes, beats, end_beats, name=name, program=_program(messages)))


def _program(messages: list[Message]) -> int | None:
    programs = {message.first for message in messages if message.kind == smf.PROGRAM}
    return programs.pop() if len(programs) == 1 else None


def _moves(song: _Song, messages: list[Message]) -> list[Move]:
    moves = []
    for time, (_, kind, _, first, second) in zip(song.at((x.tick for x in messages), song.seconds).tolist(), messages):
        if kind == smf.CONTROLLER:
            moves.append(Move(time, first, second))
        elif kind == smf.WHEEL:
            moves.append(Move(time, controllers.WHEEL, (second << 7 | first) - controllers.WHEEL_CENTRE))
        elif kind == smf.PRESSURE:
            moves.append(Move(time, controllers.PRESSURE, first))
    return moves


class _Zone(NamedTuple):
    """Of MPE: its master channel with that channel's moves and program, and the bend range of its members."""

    master: int
    moves: list[Move]
    program: int | None
    reach: float


def _zones(song: _Song, channels: dict[int, list[Message]]) -> dict[int, _Zone]:
    """The zones that one track sets up, by each of their channels. A range that is sent to one member is all theirs."""
    zones: dict[int, _Zone] = {}
    for master, side in _MASTERS.items():
        moves = _moves(song, channels.get(master, []))
        if count := setting(moves, controllers.MPE_ZONE):
            members = [master + side * k for k in range(1, min(count, max(_MASTERS)) + 1)]
            reaches = (setting(_moves(song, channels.get(k, [])), controllers.BEND_RANGE) for k in members)
            reach = next(filter(None, reaches), controllers.MEMBER_SEMITONES)
            zones |= dict.fromkeys([master, *members], _Zone(master, moves, _program(channels[master]), reach))
    return zones


def _pedal_moves(song: _Song) -> dict[int, list[Move]]:
    """Of each channel, from all tracks. A reset of the controllers lifts each pedal that is down."""
    messages = [x for track in song.tracks for x in track.messages if x.kind == smf.CONTROLLER and x.first in _PEDALS]
    messages.sort(key=lambda message: message.tick)
    moves = defaultdict(list)
    positions: dict[tuple[int, int], float] = {}
    for message, move in zip(messages, _moves(song, messages)):
        pressed = [pedal for pedal in (SUSTAIN, SOSTENUTO) if positions.get((message.channel, pedal))]
        for each in [Move(move.time, pedal, 0) for pedal in pressed] if move.number == controllers.RESET else [move]:
            moves[message.channel].append(each)
            positions[message.channel, each.number] = each.value
    return moves


def load_pedal(path: PathLike) -> Tensor:
    """The sustain pedal of a MIDI file.

    Of several channels it gives the deepest at each time. A part's own is the ``pedal`` of its :class:`Score`.

    Args:
        path: The file.

    Returns:
        Rows of seconds and a position from 0 to 127, ``(moves, 2)``.

    Example:
        >>> import torch
        >>> from torchbow import io, music
        >>> notes = music.Notes.from_rows([(0, 1, 60)])
        >>> io.save_midi("held.mid", notes, pedal=torch.tensor([[0.5, 127], [2, 0]]))
        >>> io.load_pedal("held.mid").tolist()
        [[0.5, 127.0], [2.0, 0.0]]
    """
    path = existing_file(path)
    with blaming(path):
        channels = _pedal_moves(_read(path)).values()
    return joined_pedal([as_rows([(x.time, x.value) for x in moves if x.number == SUSTAIN]) for moves in channels])


def load_pedalled(path: PathLike) -> Pedalled:
    """All notes of a MIDI file, as played and as they sound under their own channel's pedals."""
    path = existing_file(path)
    with blaming(path):
        if not (parts := midi_parts(path)):
            raise ValueError("has no pitched notes; name another file")
        return pedalled(parts)


def note_events(notes: Notes, channel: int = 0) -> list[tuple[float, mido.Message]]:
    """Timed messages for notes. A key that is struck again is released first."""
    events, next_onset = [], {}  # type: ignore[var-annotated]
    for onset, offset, pitch, velocity in sorted(notes.rows(), reverse=True):
        end = min(max(offset, onset + _SHORTEST_NOTE), next_onset.get(pitch, np.inf))
        if end - onset >= 1 / _TICKS_PER_SECOND:
            next_onset[pitch] = onset
            velocity = min(max(velocity, 1), 127)
            events.append((onset, mido.Message("note_on", channel=channel, note=pitch, velocity=velocity)))
            events.append((end, mido.Message("note_off", channel=channel, note=pitch)))
    return events


def pitch_bend(semitones: float, channel: int) -> mido.Message:
    """Within General MIDI's range of two semitones."""
    centre = controllers.WHEEL_CENTRE
    wheel = round(centre * semitones / controllers.WHEEL_SEMITONES)
    return mido.Message("pitchwheel", channel=channel, pitch=min(max(wheel, -centre), centre - 1))


def write_events(path: PathLike, *tracks: list[tuple[float, mido.Message]]) -> None:
    """Write tracks of ``(seconds, message)`` at 120 beats a minute. At one tick, notes end first and begin last."""
    file = mido.MidiFile(ticks_per_beat=_TICKS_PER_SECOND // 2)
    for events in tracks or ([],):
        timed = [(max(round(time * _TICKS_PER_SECOND), 0), message) for time, message in events]
        timed.sort(key=lambda event: (event[0], {"note_off": 0, "note_on": 2}.get(event[1].type, 1)))
        gaps = np.diff([tick for tick, _ in timed], prepend=0)
        file.tracks.append(mido.MidiTrack(message.copy(time=int(gap)) for gap, (_, message) in zip(gaps, timed)))
    with writing(path, formats.MIDI) as temporary:
        file.save(temporary)


def save_midi(path: PathLike, notes: Notes, *, pedal: Tensor | None = None) -> None:
    """Write notes and the sustain pedal as one piano track, at 120 beats a minute.

    Args:
        path: The file.
        notes: Timed in seconds.
        pedal: Rows of seconds and a position from 0 to 127, ``(moves, 2)``.

    Example:
        >>> from torchbow import io, music
        >>> io.save_midi("third.mid", music.Notes.from_rows([(0, 1, 60), (0, 1, 64)]))
    """
    moves = [] if pedal is None else pedal.tolist()
    pedalling = [(time, mido.Message("control_change", control=SUSTAIN, value=round(value))) for time, value in moves]
    write_events(path, note_events(notes) + pedalling)
