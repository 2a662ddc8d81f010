"""Playing a score in the manner of a fitted recording."""

import math
import warnings
from dataclasses import replace
from itertools import repeat

import torch
from torch import Tensor

from torchbow._tensors import interpolate
from torchbow.expression.manners import FRAME_RATE, Stroke, manner_stroke, recorded_strokes
from torchbow.music.channels import keyswitches
from torchbow.music.midi_objects import AnyScore, as_score
from torchbow.music.notes import NO_BEND, Notes, Score
from torchbow.music.units import hz_to_midi, midi_to_hz
from torchbow.synth.attack_noise import AttackPosterior
from torchbow.synth.body import INSTRUMENTS, Body, Modes
from torchbow.synth.violin import OFF_DB, ViolinControls
from torchbow.synth.violin_fit import ViolinFit

_LOWEST_STRING = 36  # the cello's C
_RATE, _LONGEST = 44100, 3600
_RING, _RING_DB = 25, 2.5  # frames that a string sounds on after a note, and its decay in each


@torch.no_grad()
def play_score(score: AnyScore, like: ViolinFit | str = "dolce") -> ViolinFit:
    """Controls for a score at its written tempo, on two strings at most.

    Args:
        score: The notes. Their velocities set the dynamics, and their pitch bends are followed.
        like: A fit, whose body, note shapes, timbre and vibrato are taken over; or ``"dolce"``, ``"marcato"``
            or ``"feroce"``, played on the highest instrument that reaches the lowest note.
    """
    score = as_score(score)
    if not len(score) or score.notes.offsets.max() > _LONGEST:
        raise ValueError("need a score with notes that lasts an hour at most")
    score = _playable(score)
    strokes = [manner_stroke(like)] if isinstance(like, str) else recorded_strokes(like)
    frames = math.ceil(float(score.notes.offsets.max()) * FRAME_RATE) + 2 * _RING
    device = torch.device("cpu") if isinstance(like, str) else like.controls.f0_hz.device
    strings = (_string(score[line], strokes, frames) for line in _lines(score.notes))
    controls, *second = (string.over_frames(lambda control: control.to(device)) for string in strings)
    if isinstance(like, str):
        lowest = 1.01 * midi_to_hz(score.notes.pitches.min())
        name = next((name for name, instrument in INSTRUMENTS.items() if instrument.lowest_hz <= lowest), "cello")
        modes = Modes(*(x.detach() for x in Body(_RATE, name).modes))
        like = ViolinFit(controls, FRAME_RATE, _RATE, 1, name, modes, AttackPosterior.prior())
    length = round((frames - 1) / FRAME_RATE * like.sample_rate)
    return replace(
        like, controls=controls, double_stop=next(iter(second), None), frame_rate=float(FRAME_RATE), length=length
    )


def _playable(score: Score) -> Score:
    """Without keyswitches, which a file may hold without saying what instrument it is for."""
    found = keyswitches(score.notes.pitches, _LOWEST_STRING)
    if found.any():
        warnings.warn(f"{int(found.sum())} notes far below any string are left out as keyswitches", stacklevel=2)
    return score[~found]


def _lines(notes: Notes) -> list[Tensor]:
    """The indices of the notes on each of two strings. The higher of a chord is placed first."""
    lines: tuple[list[int], ...] = [], []
    onsets, offsets, pitches, _ = zip(*notes.rows())
    dropped = 0
    for k in sorted(range(len(notes)), key=lambda k: (round(onsets[k], 2), -pitches[k])):
        free, begun = [], []
        for line in lines:
            start, end = (onsets[line[-1]], offsets[line[-1]]) if line else (-1.0, -1.0)
            if end <= onsets[k] + min(0.06, (end - start) / 2):
                free.append(line)
            elif start < onsets[k] - 0.02:
                begun.append(line)
        if free or begun:
            (free or begun)[0].append(k)
        else:
            dropped += 1
    if dropped:
        warnings.warn(f"{dropped} lower notes of chords were left out: a bow reaches two strings at once", stacklevel=2)
    return [torch.tensor(line) for line in lines if line]


def _string(line: Score, strokes: list[Stroke], frames: int) -> ViolinControls:
    """One line. Each note is the stroke nearest to it in pitch and length, brought to its own."""
    controls = strokes[0].controls.over_frames(lambda control: control[:1].repeat_interleave(frames, 0))
    controls.level_db.fill_(OFF_DB)
    pitches, lengths = (torch.tensor(x) for x in zip(*((s.pitch, len(s.controls.f0_hz)) for s in strokes)))
    written = 0
    for (onset, offset, pitch, velocity), bend in zip(line.notes.rows(), line.bends or repeat(NO_BEND)):
        start, room = round(onset * FRAME_RATE), max((offset - onset) * FRAME_RATE, 3)
        stroke = strokes[int(((pitches - pitch).abs() / 6 + (lengths / room).log2().abs()).argmin())]
        length = max(round(room - min((1 - stroke.held) * room, 25)), 3)
        note = _bowed(stroke, length, pitch, 40 * math.log10(velocity / 80))
        if len(bend):
            move = torch.searchsorted(bend[:, 0].contiguous(), torch.arange(len(note.f0_hz)) / room, right=True) - 1
            note = note._replace(f0_hz=note.f0_hz * 2 ** (bend[move, 1].to(note.f0_hz) / 12))
        if start and controls.level_db[start - 1] < note.level_db[0] - 10:  # do not slide in from the last pitch
            controls.f0_hz[start - 1] = note.f0_hz[0]
        for whole, part in zip(controls, note):
            whole[start : start + len(part)] = part
        stop = start + len(note.f0_hz)
        controls.level_db[stop:written] = OFF_DB  # what is left of a longer note that this one cut off
        written = stop
    return controls


def _bowed(stroke: Stroke, length: int, pitch: int, gain_db: float) -> ViolinControls:
    """A stroke over ``length`` frames and its ring. The attack, the release and the vibrato keep their speed."""
    own = len(stroke.controls.f0_hz)
    squeeze = min(0.8 * min(length - 1, own - 1) / (stroke.attack + stroke.release), 1)
    attack, release = stroke.attack * squeeze, stroke.release * squeeze
    frames, knots = (
        torch.arange(length + _RING),
        (torch.tensor([0.0, attack, n - 1 - release, n - 1]) for n in (length, own)),
    )
    position = interpolate(frames.float(), *knots)
    note = stroke.controls.over_frames(lambda control: interpolate(position, torch.arange(own).float(), control))
    time = frames / FRAME_RATE
    vibrato = stroke.vibrato_semitones * (time / 0.12).clamp(max=1) * torch.sin(2 * math.pi * stroke.vibrato_hz * time)
    return note._replace(
        f0_hz=midi_to_hz(pitch + hz_to_midi(note.f0_hz) - stroke.pitch + vibrato),
        level_db=note.level_db + gain_db - _RING_DB * (frames - length + 1).clamp(min=0),
    )
