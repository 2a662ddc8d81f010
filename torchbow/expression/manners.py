"""Model notes: the strokes of a fitted recording, or one stroke that stands for a manner of playing."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbow._devices import returned
from torchbow._tensors import interpolate, windows
from torchbow.expression.analysis import analyze
from torchbow.fitting.gestures import gestures
from torchbow.music.units import hz_to_midi, midi_to_hz
from torchbow.synth.bow_noise import band_hz
from torchbow.synth.compact_fit import CompactFit
from torchbow.synth.instrument import InstrumentControls
from torchbow.synth.vibrato import split_vibrato
from torchbow.synth.violin import OFF_DB, ViolinControls
from torchbow.synth.violin_fit import ViolinFit

FRAME_RATE = 100

_SHORTEST, _FAINTEST_DB = 0.08, 20  # seconds, and dB under the median note, of a stroke that can serve as a model
_EVENED = 0.75  # of each stroke's difference from the median level

_PLAIN_ENVELOPE = (
    (0, -16.0),
    (0.05, -4.5),
    (0.09, -3.5),
    (0.3, -3),
    (0.53, -4),
    (0.6, -11),
)  # seconds, and dB under loud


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
    time = torch.arange(60) / FRAME_RATE
    order = torch.arange(1, 101)
    start, middle, end = manner.levels_db
    level_db = interpolate(
        time,
        torch.tensor([0, manner.attack, 0.28, 0.54, 0.6]),
        torch.tensor([start - 16.0, start, middle, end, end - 12]),
    )
    playing_db = (manner.tilt_db + 0.12 * (level_db - middle).clamp(min=-12))[
        :, None
    ] * order.log2()  # louder is brighter
    noise_db = (manner.bow_noise_db + 12 - 6 * (1 + band_hz(64).float() / 1000).log2()).expand(60, -1)
    attack_db = manner.attack_db - 400 * (time - manner.attack).clamp(min=0)
    ones = torch.ones(60)
    controls = ViolinControls(440 * ones, level_db, playing_db, noise_db, attack_db.clamp(min=OFF_DB), ones)
    return Stroke(
        controls,
        69.0,
        round(manner.attack * FRAME_RATE) + 4,
        6,
        manner.held,
        manner.vibrato_hz,
        manner.vibrato_semitones,
    )


def plain_stroke(loud_db: float, vibrato: Sequence[float]) -> Stroke:
    """A détaché stroke of 0.6 s for a learned instrument, which has its own timbre."""
    times, levels = torch.tensor(_PLAIN_ENVELOPE).T
    level_db = loud_db + interpolate(torch.arange(60) / FRAME_RATE, times, levels)
    controls = gestures(torch.full((60,), 440.0), torch.ones(60, dtype=torch.bool), level_db, FRAME_RATE)
    return Stroke(controls, 69.0, 9, 6, 1.0, *vibrato)


def recorded_strokes(fit: ViolinFit | CompactFit) -> list[Stroke]:
    """The clear notes of a fit. Their levels are drawn together, since the new score has dynamics of its own."""
    played, strokes = analyze(fit.with_room(None).render(), fit.sample_rate), []
    notes, details = played.notes, played.details
    centre = details.level.nanmedian()
    for k, (onset, offset, _, _) in enumerate(notes.rows()):
        if offset - onset < _SHORTEST or details.intonation[k].isnan() or details.level[k] < centre - _FAINTEST_DB:
            continue
        times = torch.arange(onset, offset - 0.005, 1 / FRAME_RATE, dtype=torch.float64)
        controls = fit.strings_at(returned(times, fit.times.device))[0].over_frames(Tensor.cpu)
        melody, _ = split_vibrato(controls.f0_hz, torch.ones(len(times), dtype=torch.bool), FRAME_RATE)
        pitch = melody.median()
        rate = float(details.vibrato_rate[k])
        depth = float(details.vibrato_depth[k]) / 100
        if not depth:
            melody = hz_to_midi(controls.f0_hz)
        # A slide from the note before belongs to the old melody, and ripples in the timbre to the old vibrato.
        steady = _without_ripples(controls)._replace(
            f0_hz=midi_to_hz(melody.where((melody - pitch).abs() < 0.5, pitch)),
            level_db=controls.level_db - _EVENED * (details.level[k] - centre),
        )
        attack, release = (
            round(float(s) * FRAME_RATE) for s in (details.attack_end[k] - onset, offset - details.release_start[k])
        )
        gap = float(notes.onsets[k + 1]) - offset if k + 1 < len(notes) else math.inf
        held = (offset - onset) / (offset - onset + gap) if gap < 0.3 else 1.0
        strokes.append(
            Stroke(steady, float(pitch), max(attack, 5), max(release, 3), held, rate if depth else 0.0, depth)
        )
    if not strokes:
        raise ValueError("the fit has no clear note to take a manner from; fit another recording")
    return strokes


def _without_ripples(controls: ViolinControls | InstrumentControls) -> ViolinControls | InstrumentControls:
    if isinstance(controls, InstrumentControls):
        timbre = {name: getattr(controls, name) for name in ("brightness", "noisiness", "warmth", "hollowness", "hiss")}
        return controls._replace(**{name: windows(x, 8).median(-1).values for name, x in timbre.items()})
    return controls._replace(
        playing_db=windows(controls.playing_db.T, 4).mean(-1).T,
        bow_noise_db=windows(controls.bow_noise_db.T, 8).median(-1).values.T,
    )
