"""Voices as MIREX text and as MIDI with pitch bends."""

import mido

from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.features.vibrato import note_spans
from torchbow.io import formats
from torchbow.io.files import PathLike, writing
from torchbow.io.midi.files import note_events, pitch_bend, write_events
from torchbow.music.notes import Notes
from torchbow.music.units import hz_to_midi
from torchbow.pitch.voices import Voices

_SHORTEST = 4  # frames
_VIOLIN = 40  # in General MIDI


def save_pitches(path: PathLike, voices: Voices) -> None:
    """A line a frame: the time, and then each pitch that sounds, in Hz."""
    with writing(path, formats.TABLE) as temporary, temporary.open("w") as file:
        for time, row in zip(voices.times.tolist(), voices.f0_hz.tolist()):
            file.write("\t".join(f"{value:.2f}" for value in (time, *(hz for hz in row if hz > 0))) + "\n")


def save_bent_midi(path: PathLike, voices: Voices) -> None:
    """A track and a channel for each voice, whose bends follow its pitch."""
    tracks = []
    for channel, pitch in enumerate(hz_to_midi(voices.f0_hz.cpu()).T):
        rows, bends = [], []
        for start, stop in note_spans(pitch, pitch.isfinite(), 1 / ANALYSIS_HOP):
            if stop - start >= _SHORTEST:
                key = round(float(pitch[start:stop].median()))
                rows.append((start * ANALYSIS_HOP, stop * ANALYSIS_HOP, key))
                semitones = (pitch[start:stop] - key).tolist()
                bends += [(k * ANALYSIS_HOP, pitch_bend(x, channel)) for k, x in enumerate(semitones, start)]
        violin = 0.0, mido.Message("program_change", channel=channel, program=_VIOLIN)
        tracks.append([violin, *bends, *note_events(Notes.from_rows(rows), channel)])
    write_events(path, *tracks)
