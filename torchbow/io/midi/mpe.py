"""Writing notes that each bend on their own, as one zone of MIDI Polyphonic Expression."""

from collections.abc import Sequence

import mido
from torch import Tensor

from torchbow.io.files import PathLike
from torchbow.io.midi.files import note_events, pitch_bend, write_events
from torchbow.music.controllers import BEND_RANGE, MPE_ZONE, WHEEL_SEMITONES
from torchbow.music.notes import Notes

_MEMBERS = range(1, 9)  # channels: after the master, and short of the drums
_PARAMETER_HIGH, _PARAMETER_LOW, _ENTRY = 101, 100, 6

Events = list[tuple[float, mido.Message]]


def save_mpe(path: PathLike, notes: Notes, bends: Sequence[Tensor], program: int) -> None:
    """``bends`` has, for each note, rows of seconds from its onset and semitones.

    The bend range is General MIDI's, so a synthesiser that knows nothing of MPE plays the file rightly too.
    """
    free_from = dict.fromkeys(_MEMBERS, 0.0)
    events: Events = []
    used = set()
    for row in notes.order().tolist():
        onset, offset = float(notes.onsets[row]), float(notes.offsets[row])
        channel = min(_MEMBERS, key=lambda member: max(free_from[member], onset + 1e-6))
        free_from[channel] = offset
        used.add(channel)
        events += note_events(notes[row : row + 1], channel)
        for k, (delay, semitones) in enumerate(bends[row].tolist()):
            events.append((onset + delay * (k > 0), pitch_bend(semitones, channel)))
    setup = _registered(0, MPE_ZONE, len(_MEMBERS))
    for channel in [0, *sorted(used)]:
        setup += _registered(channel, BEND_RANGE, int(WHEEL_SEMITONES))
        setup.append((0.0, mido.Message("program_change", channel=channel, program=program)))
    write_events(path, setup + events)


def _registered(channel: int, parameter: int, value: int) -> Events:
    moves = (_PARAMETER_HIGH, 0), (_PARAMETER_LOW, parameter), (_ENTRY, value)
    return [(0.0, mido.Message("control_change", channel=channel, control=number, value=x)) for number, x in moves]
