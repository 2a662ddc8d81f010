"""What a player is heard to do, as the controls of an instrument: pitch, level and attacks."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow.features.vibrato import measure_vibrato, note_spans
from torchbow.fitting.violin.paper import note_starts
from torchbow.music.units import hz_to_midi
from torchbow.synth.controls import PITCHLESS_DB, InstrumentControls

ATTACK = 0.4, 0.9, 1.0, 0.8, 0.6, 0.45, 0.3, 0.2, 0.12, 0.06  # a frame each
_ATTACK_LEAD = 2  # frames of it before the note's pitch is heard
_LEAP, _DIP_DB, _DEEPEST_DIP_DB = 4.0, 2.0, 10.0  # semitones; and dB for each further one
_SWINGING = 0.3  # of the long notes: with vibrato on fewer, the player has none
_LONG_FRAMES = 30
_HELD_FRAMES, _ENOUGH_FRAMES = 50, 300  # of a note that a player would vibrate on, and of all such notes together


def gestures(f0_hz: Tensor, voiced: Tensor, level_db: Tensor, frame_rate: float) -> InstrumentControls:
    """From ``(frames,)`` of one voice. The timbre is left to the instrument."""
    attack = torch.zeros(len(f0_hz) + len(ATTACK))
    for start in note_starts(f0_hz, voiced, level_db, frame_rate):
        span = slice(start, start + len(ATTACK))
        attack[span] = attack[span].maximum(torch.tensor(ATTACK))
    attack = attack[_ATTACK_LEAD:][: len(f0_hz)].to(f0_hz)
    return InstrumentControls.of(f0_hz, level_db, attack=attack, noisiness=PITCHLESS_DB * ~voiced)


def leap_dips_db(f0_hz: Tensor) -> Tensor:
    """An oscillator glides through a leap, which at full level would chirp. A string is all but stopped meanwhile."""
    leaps = hz_to_midi(f0_hz).diff().abs()
    depths_db = (_DIP_DB * (leaps - _LEAP)).clamp(0, _DEEPEST_DIP_DB)
    return pad(depths_db, (0, 1)).maximum(pad(depths_db, (1, 0)))


def usual_vibrato(controls: InstrumentControls, frame_rate: float) -> Tensor | None:
    """The median rate in Hz and depth in semitones over one string's long notes. None if too few are long to tell."""
    pitch, voiced = hz_to_midi(controls.f0_hz).cpu(), controls.voicing.cpu() > 0.5
    notes = [pitch[a:b] for a, b in note_spans(pitch, voiced, frame_rate) if b - a >= _LONG_FRAMES]
    swings = [swing for swing in (measure_vibrato(note - note.median()) for note in notes) if not math.isnan(swing[0])]
    if len(swings) > _SWINGING * len(notes):
        return torch.tensor(swings).median(0).values
    return torch.zeros(2) if sum(len(note) for note in notes if len(note) >= _HELD_FRAMES) >= _ENOUGH_FRAMES else None
