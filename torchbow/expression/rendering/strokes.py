"""Model notes: the strokes of a fitted recording, or one stroke that stands for a manner of playing."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbow._internal.devices import move_float64
from torchbow._internal.tensors import interpolate
from torchbow.expression.analysis import analyze_notes
from torchbow.features.vibrato import split_vibrato
from torchbow.fitting.learned.gestures import gestures
from torchbow.music.units import hz_to_midi, midi_to_hz
from torchbow.synth.controls import FRAME_RATE, OFF_DB
from torchbow.synth.violin.bow_noise import band_hz
from torchbow.synth.violin.model import ViolinControls
from torchbow.synth.violin.string_fit import StringFit

_SHORTEST, _FAINTEST_DB = 0.08, 20  # seconds, and dB under the median note, of a stroke that can serve as a model
_EVENED = 0.75  # of each stroke's difference from the median level

_DETACHED = 0.3  # seconds of silence after a note, from which it is a rest
_LEAST_ATTACK, _LEAST_RELEASE = 5, 3  # frames
_RIPPLE_FRAMES = 8  # to either side: about one cycle of vibrato

# Strokes that are made up, not recorded.
_FRAMES, _PITCH, _HZ = 60, 69.0, 440.0
_HARMONICS, _NOISE_BANDS = 100, 64
_PLAIN_SECONDS = 0, 0.05, 0.09, 0.3, 0.53, 0.6
_PLAIN_DB = -16.0, -4.5, -3.5, -3, -4, -11  # under loud
_PLAIN_ATTACK, _SETTLING, _RELEASE = 9, 4, 6  # frames; a manner's attack is followed by its settling
_MIDDLE_TO_END = 0.28, 0.54, 0.6  # seconds: the middle, the start of the release, and its end
_RISE_DB, _FALL_DB = 16.0, 12
_BRIGHTENING = 0.12  # dB an octave for each dB of level
_NOISE_LIFT_DB, _NOISE_SLOPE_DB, _NOISE_CORNER_HZ = 12, 6, 1000  # the slope is for an octave
_ATTACK_DECAY_DB = 400  # a second


class Stroke(NamedTuple):
    """One note at ``FRAME_RATE``, without its vibrato, which is kept as a rate and a depth.

    ``held`` is the share of the time to the next note that it sounds for.
    """

    controls: Any  # those of a violin, or of a learned instrument
    pitch: float
    attack: int
    release: int
    held: float
    vibrato_hz: float
    vibrato_semitones: float


class _Manner(NamedTuple):
    attack: float  # seconds
    levels_db: tuple[float, float, float]  # at the end of the attack, in the middle, and before the release
    tilt_db: float  # an octave, against the ideal string
    bow_noise_db: float
    attack_db: float
    held: float
    vibrato_hz: float
    vibrato_semitones: float


MANNERS = {
    "dolce": _Manner(0.11, (-38, -34, -37), -3.0, -42, OFF_DB, 1.0, 5.5, 0.18),
    "marcato": _Manner(0.03, (-28, -34, -38), -0.5, -35, -16, 0.8, 6.2, 0.12),
    "feroce": _Manner(0.02, (-27, -29, -30), 1.2, -27, -8, 0.92, 6.9, 0.3),
}


def manner_stroke(name: str) -> Stroke:
    """A stroke of 0.6 s in one of the paper's three manners."""
    if name not in MANNERS:
        raise ValueError(f"no manner {name!r}: choose from {', '.join(MANNERS)}")
    manner = MANNERS[name]
    time = torch.arange(_FRAMES) / FRAME_RATE
    start, middle, end = manner.levels_db
    corners = torch.tensor([0, manner.attack, *_MIDDLE_TO_END])
    level_db = interpolate(time, corners, torch.tensor([start - _RISE_DB, start, middle, end, end - _FALL_DB]))
    tilt_db = manner.tilt_db + _BRIGHTENING * (level_db - middle).clamp(min=-_FALL_DB)
    noise_octaves = (1 + band_hz(_NOISE_BANDS).float() / _NOISE_CORNER_HZ).log2()
    attack_db = manner.attack_db - _ATTACK_DECAY_DB * (time - manner.attack).clamp(min=0)
    controls = ViolinControls(
        f0_hz=torch.full_like(time, _HZ),
        level_db=level_db,
        playing_db=tilt_db[:, None] * torch.arange(1, _HARMONICS + 1).log2(),
        bow_noise_db=(manner.bow_noise_db + _NOISE_LIFT_DB - _NOISE_SLOPE_DB * noise_octaves).expand(_FRAMES, -1),
        attack_db=attack_db.clamp(min=OFF_DB),
        voicing=torch.ones_like(time),
    )
    attack = round(manner.attack * FRAME_RATE) + _SETTLING
    return Stroke(controls, _PITCH, attack, _RELEASE, manner.held, manner.vibrato_hz, manner.vibrato_semitones)


def plain_stroke(loud_db: float, vibrato: Sequence[float]) -> Stroke:
    """A détaché stroke of 0.6 s for a learned instrument, which has its own timbre."""
    time = torch.arange(_FRAMES) / FRAME_RATE
    level_db = loud_db + interpolate(time, torch.tensor(_PLAIN_SECONDS), torch.tensor(_PLAIN_DB))
    controls = gestures(torch.full_like(time, _HZ), torch.ones(_FRAMES, dtype=torch.bool), level_db, FRAME_RATE)
    return Stroke(controls, _PITCH, _PLAIN_ATTACK, _RELEASE, 1.0, *vibrato)


def recorded_strokes(fit: StringFit[Any]) -> list[Stroke]:
    """The clear notes of a fit. Their levels are drawn together, since the new score has dynamics of its own."""
    notes, details = analyze_notes(fit.without_room().render(), fit.sample_rate)
    strokes = []
    centre = details.level.nanmedian()
    for k, (onset, offset, _, _) in enumerate(notes.rows()):
        if offset - onset < _SHORTEST or details.intonation[k].isnan() or details.level[k] < centre - _FAINTEST_DB:
            continue
        times = torch.arange(onset, offset - 0.5 / FRAME_RATE, 1 / FRAME_RATE, dtype=torch.float64)
        controls = fit.strings_at(move_float64(times, fit.times.device))[0].over_frames(Tensor.cpu)
        melody, _ = split_vibrato(controls.f0_hz, torch.ones(len(times), dtype=torch.bool), FRAME_RATE)
        pitch = melody.median()
        rate = float(details.vibrato_rate[k])
        depth = float(details.vibrato_depth[k]) / 100
        if not depth:
            melody = hz_to_midi(controls.f0_hz)
        # A slide from the note before belongs to the old melody, and ripples in the timbre to the old vibrato.
        steady = fit._steadied(controls, _RIPPLE_FRAMES)._replace(
            f0_hz=midi_to_hz(melody.where((melody - pitch).abs() < 0.5, pitch)),
            level_db=controls.level_db - _EVENED * (details.level[k] - centre),
        )
        attack = max(round(float(details.attack_end[k] - onset) * FRAME_RATE), _LEAST_ATTACK)
        release = max(round(float(offset - details.release_start[k]) * FRAME_RATE), _LEAST_RELEASE)
        gap = float(notes.onsets[k + 1]) - offset if k + 1 < len(notes) else math.inf
        held = (offset - onset) / (offset - onset + gap) if gap < _DETACHED else 1.0
        strokes.append(Stroke(steady, float(pitch), attack, release, held, rate if depth else 0.0, depth))
    if not strokes:
        raise ValueError("the fit has no clear note to take a manner from; fit another recording")
    return strokes
