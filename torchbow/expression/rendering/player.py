"""Playing a score in the manner of a fitted recording, or on a learned instrument."""

import math
import warnings
from itertools import repeat
from typing import Any, overload

import torch
from torch import Tensor

from torchbow._internal.tensors import interpolate
from torchbow.expression.rendering.marks import Bowing, bowings
from torchbow.expression.rendering.sounds import player_of
from torchbow.expression.rendering.strokes import Stroke, manner_stroke, plain_stroke, recorded_strokes
from torchbow.music.keyswitches import keyswitches
from torchbow.music.midi_objects import AnyScore, as_score
from torchbow.music.notes import NO_BEND, Notes, Score
from torchbow.music.units import hz_to_midi, midi_to_hz
from torchbow.synth.base import Fit, Sound
from torchbow.synth.controls import FRAME_RATE, OFF_DB
from torchbow.synth.learned.fit import CompactFit
from torchbow.synth.learned.instrument import Instrument
from torchbow.synth.learned.performer import Performer
from torchbow.synth.violin.attack_noise import AttackPosterior
from torchbow.synth.violin.body import Body, Modes, family_for
from torchbow.synth.violin.fit import ViolinFit

_LOWEST_STRING = 36  # the cello's C
_RATE, _LONGEST = 44100, 3600
_FEWEST_FRAMES, _LONGEST_GAP, _SLUR_FRAMES = 3, 25, 12
_OCTAVE_OF_LENGTH = 6  # semitones that make a stroke as unlike as half or twice the length does
_RING, _RING_DB = 25, 2.5  # frames that a string sounds on after a note, and its decay in each
_LEGATO, _SAME_CHORD = 0.06, 0.02  # seconds by which notes of one string may overlap, and onsets of one chord differ
_MOST_EDGES = 0.8  # of a note, that its attack and release may take
_VIBRATO_RISE = 0.12  # seconds
_FRESH_DB = 10  # the rise from which a note does not slide in from the last pitch


@overload
def play_score(score: AnyScore, like: ViolinFit | Performer | str = ...) -> ViolinFit: ...
@overload
def play_score(score: AnyScore, like: CompactFit | Instrument) -> CompactFit: ...
@overload
def play_score(score: AnyScore, like: Sound) -> Fit: ...
@torch.no_grad()
def play_score(score: AnyScore, like: Sound | str = "dolce") -> Fit:
    """Controls for a score at its written tempo, on two strings at most.

    Args:
        score: The notes. Their velocities, hairpins, accents, slurs, staccatos and pitch bends are followed.
        like: A violin or compact fit, whose body, room, note shapes, timbre and vibrato are taken over; any
            instrument or other fit; or ``"dolce"``, ``"marcato"`` or ``"feroce"``, played on the highest of the
            violin family that reaches the lowest note.
    """
    score = as_score(score)
    if not len(score) or score.notes.offsets.max() > _LONGEST:
        raise ValueError("need a score with notes that lasts an hour at most")
    score = _playable(score)
    sound, strokes = _plain_violin(score, like) if isinstance(like, str) else _with_strokes(like)
    room = sound.room
    tail = 0.0 if room is None else len(room.impulse_response()) / room.sample_rate / 2  # by then it is 35 dB down
    frames = math.ceil((float(score.notes.offsets.max()) + tail) * FRAME_RATE) + 2 * _RING
    strings = (_string(score[line], strokes, frames) for line in _lines(score.notes))
    voices = [string.over_frames(lambda x: x.to(sound._device)) for string in strings]
    return sound._perform(voices, sound.sample_rate, round((frames - 1) / FRAME_RATE * sound.sample_rate))


def _plain_violin(score: Score, manner: str) -> tuple[Sound, list[Stroke]]:
    stroke, name = manner_stroke(manner), family_for(float(midi_to_hz(score.notes.pitches.min())))
    modes = Modes(*(x.detach() for x in Body(_RATE, name).modes))
    return ViolinFit(stroke.controls, FRAME_RATE, _RATE, 1, name, modes, AttackPosterior.prior()), [stroke]


def _with_strokes(like: Any) -> tuple[Sound, list[Stroke]]:
    if like._has_strokes:
        return like, recorded_strokes(like)
    player = player_of(like)
    return player, [plain_stroke(*player._habits())]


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
            if end <= onsets[k] + min(_LEGATO, (end - start) / 2):
                free.append(line)
            elif start < onsets[k] - _SAME_CHORD:
                begun.append(line)
        if free or begun:
            (free or begun)[0].append(k)
        else:
            dropped += 1
    if dropped:
        warnings.warn(f"{dropped} lower notes of chords were left out: a bow reaches two strings at once", stacklevel=2)
    return [torch.tensor(line) for line in lines if line]


def _string(line: Score, strokes: list[Stroke], frames: int) -> Any:
    """One line, in the strokes' kind of controls. Each note is the stroke nearest to it in pitch and length."""
    controls = strokes[0].controls.over_frames(lambda control: control[:1].repeat_interleave(frames, 0))
    controls.level_db.fill_(OFF_DB)
    pitches, lengths = (torch.tensor(x) for x in zip(*((s.pitch, len(s.controls.f0_hz)) for s in strokes)))
    written = 0
    for (onset, offset, pitch, _), bowing, bend in zip(line.notes.rows(), bowings(line), line.bends or repeat(NO_BEND)):
        start = round(onset * FRAME_RATE)
        available = max((offset - onset) * FRAME_RATE, _FEWEST_FRAMES)
        wanted = available if bowing.seconds is None else max(bowing.seconds * FRAME_RATE, _FEWEST_FRAMES)
        stroke = strokes[int(((pitches - pitch).abs() / _OCTAVE_OF_LENGTH + (lengths / wanted).log2().abs()).argmin())]
        if bowing.seconds is None and not bowing.slurred_out:
            wanted -= min((1 - stroke.held) * available, _LONGEST_GAP)
        note = _bowed(stroke, max(round(wanted), _FEWEST_FRAMES), pitch, bowing)
        if bowing.slurred_in:  # the bow goes on from the level that it had
            step_db = controls.level_db[start - 1] - note.level_db[0]
            note.level_db.add_(step_db * (1 - torch.arange(len(note.level_db)) / _SLUR_FRAMES).clamp(min=0))
        if len(bend):
            move = (
                torch.searchsorted(bend[:, 0].contiguous(), torch.arange(len(note.f0_hz)) / available, right=True) - 1
            )
            note = note._replace(f0_hz=note.f0_hz * 2 ** (bend[move, 1].to(note.f0_hz) / 12))
        if start and controls.level_db[start - 1] < note.level_db[0] - _FRESH_DB:
            controls.f0_hz[start - 1] = note.f0_hz[0]
        for whole, part in zip(controls, note):
            whole[start : start + len(part)] = part
        stop = start + len(note.f0_hz)
        controls.level_db[stop:written] = OFF_DB  # what is left of a longer note that this one cut off
        written = stop
    return controls


def _bowed(stroke: Stroke, length: int, pitch: int, bowing: Bowing) -> Any:
    """A stroke over ``length`` frames and its ring. The attack, the release and the vibrato keep their speed."""
    own = len(stroke.controls.f0_hz)
    squeeze = min(_MOST_EDGES * min(length - 1, own - 1) / (stroke.attack + stroke.release), 1)
    attack, release = stroke.attack * squeeze, stroke.release * squeeze
    sustain = min(stroke.attack, (own - 1) / 2), max(own - 1 - stroke.release, (own - 1) / 2)
    begins = [sustain[0]] * 2 if bowing.slurred_in else [0.0, attack]
    ends = [sustain[1]] * 2 if bowing.slurred_out else [own - 1 - release, own - 1]
    frames = torch.arange(length + _RING)
    knots = torch.tensor([0.0, attack, length - 1 - release, length - 1])
    position = interpolate(frames.float(), knots, torch.tensor([*begins, *ends]).float())
    note = stroke.controls.over_frames(lambda control: interpolate(position, torch.arange(own).float(), control))
    time = frames / FRAME_RATE
    depth = stroke.vibrato_semitones * (time / _VIBRATO_RISE).clamp(max=1)
    vibrato = depth * torch.sin(2 * math.pi * stroke.vibrato_hz * time)
    return note._replace(
        f0_hz=midi_to_hz(pitch + hz_to_midi(note.f0_hz) - stroke.pitch + vibrato),
        level_db=note.level_db + bowing.gain_db(time) - _RING_DB * (frames - length + 1).clamp(min=0),
    )
