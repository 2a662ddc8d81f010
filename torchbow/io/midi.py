"""Standard MIDI files."""

import io
from collections import defaultdict, deque
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import mido
import numpy as np
import torch
from torch import Tensor

from torchbow.io.files import FileError, PathLike, existing_file, writing
from torchbow.music.notes import Notes, Score

SUSTAIN = 64
_DRUMS = 9
_TICKS_PER_SECOND = 2000


class Part(NamedTuple):
    name: str
    score: Score


class _Song(NamedTuple):
    """A file's tracks as ``(tick, message)``, and its tempo map as knots."""

    tracks: list[list[tuple[int, mido.Message]]]
    ticks: np.ndarray
    seconds: np.ndarray
    beats: np.ndarray

    def at(self, ticks: Iterable[int], clock: np.ndarray) -> Tensor:
        return torch.from_numpy(np.interp(list(ticks), self.ticks, clock).round(9))


def _read(path: Path) -> _Song:
    data = path.read_bytes()
    try:
        file = mido.MidiFile(file=io.BytesIO(data[max(data.find(b"MThd", 0, 200), 0) :]), clip=True)
    except Exception:  # the parser raises whatever a damaged file leads it to
        raise FileError(path, "is cut short, or is not MIDI; export it again") from None
    if file.type == 2 or not file.ticks_per_beat:
        raise FileError(path, "is MIDI of type 2, or has no clock; export it as type 0 or 1")
    tracks = [list(zip(np.cumsum([message.time for message in track]).tolist(), track)) for track in file.tracks]
    changes = {0: 500000} | {tick: max(m.tempo, 1) for track in tracks for tick, m in track if m.type == "set_tempo"}
    ticks = np.array([*sorted(changes), max((track[-1][0] for track in tracks if track), default=0) + 1])
    seconds_a_beat = np.array([changes[tick] / 1e6 for tick in ticks[:-1]])
    if file.ticks_per_beat > 0:
        seconds = np.diff(ticks) / file.ticks_per_beat * seconds_a_beat
    else:  # SMPTE: frames a second in the high byte, ticks a frame in the low one
        frames = -(file.ticks_per_beat >> 8)
        seconds = np.diff(ticks) / (30000 / 1001 if frames == 29 else frames) / max(file.ticks_per_beat & 0xFF, 1)
    return _Song(tracks, ticks, np.r_[0, seconds.cumsum()], np.r_[0, (seconds / seconds_a_beat).cumsum()])


def _track_notes(track: list[tuple[int, mido.Message]]) -> dict[int, list[list[int]]]:
    """Rows of start tick, end tick, pitch and velocity by channel. A release ends its key's oldest note."""
    rows: dict[int, list[list[int]]] = defaultdict(list)
    held: dict[tuple[int, int], deque[list[int]]] = defaultdict(deque)
    for tick, message in track:
        if message.type == "note_on" and message.velocity:
            rows[message.channel].append([tick, track[-1][0], message.note, message.velocity])
            held[message.channel, message.note].append(rows[message.channel][-1])
        elif message.type in ("note_on", "note_off") and held[message.channel, message.note]:
            held[message.channel, message.note].popleft()[1] = tick
    return rows


def midi_parts(path: Path) -> list[Part]:
    """Each channel of each track that has notes, but for the drums."""
    song, parts = _read(path), []
    for number, track in enumerate(song.tracks, 1):
        name = next((m.name.strip() for _, m in track if m.type == "track_name"), "") or f"track {number}"
        channels = {channel: rows for channel, rows in _track_notes(track).items() if channel != _DRUMS}
        for channel, rows in sorted(channels.items()):
            starts, ends, pitches, velocities = zip(*rows)
            notes = Notes(
                song.at(starts, song.seconds),
                song.at(ends, song.seconds),
                torch.tensor(pitches),
                torch.tensor(velocities),
            )
            score = Score(notes, song.at(starts, song.beats), song.at(ends, song.beats))
            parts.append(Part(name if len(channels) == 1 else f"{name}, channel {channel + 1}", score))
    return parts


def load_pedal(path: PathLike) -> Tensor:
    """The sustain pedal of a MIDI file, as rows of seconds and a position from 0 to 127."""
    song = _read(existing_file(path))
    events = sorted(
        ((tick, m.value) for track in song.tracks for tick, m in track if m.is_cc(SUSTAIN)), key=lambda e: e[0]
    )
    return torch.stack(
        [song.at((tick for tick, _ in events), song.seconds), torch.tensor([float(v) for _, v in events])], 1
    )


def note_events(notes: Notes, channel: int = 0) -> list[tuple[float, mido.Message]]:
    """Timed messages for notes. A key that is struck again is released first."""
    events, next_onset = [], {}  # type: ignore[var-annotated]
    for onset, offset, pitch, velocity in sorted(notes.rows(), reverse=True):
        end = min(max(offset, onset + 0.002), next_onset.get(pitch, np.inf))
        if end - onset >= 1 / _TICKS_PER_SECOND:
            next_onset[pitch] = onset
            events.append(
                (onset, mido.Message("note_on", channel=channel, note=pitch, velocity=min(max(velocity, 1), 127)))
            )
            events.append((end, mido.Message("note_off", channel=channel, note=pitch)))
    return events


def write_events(path: PathLike, *tracks: list[tuple[float, mido.Message]]) -> None:
    """Write tracks of ``(seconds, message)`` at 120 beats a minute. At one tick, notes end first and begin last."""
    file = mido.MidiFile(ticks_per_beat=_TICKS_PER_SECOND // 2)
    for events in tracks or ([],):
        timed = [(max(round(time * _TICKS_PER_SECOND), 0), message) for time, message in events]
        timed.sort(key=lambda event: (event[0], {"note_off": 0, "note_on": 2}.get(event[1].type, 1)))
        gaps = np.diff([tick for tick, _ in timed], prepend=0)
        file.tracks.append(mido.MidiTrack(message.copy(time=int(gap)) for gap, (_, message) in zip(gaps, timed)))
    with writing(path) as temporary:
        file.save(temporary)


def save_midi(path: PathLike, notes: Notes, *, pedal: Tensor | None = None) -> None:
    """Write notes, and rows of seconds and sustain pedal position, as one piano track."""
    moves = [] if pedal is None else pedal.tolist()
    pedalling = [(time, mido.Message("control_change", control=SUSTAIN, value=round(value))) for time, value in moves]
    write_events(path, note_events(notes) + pedalling)
