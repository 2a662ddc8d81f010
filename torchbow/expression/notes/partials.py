"""Each note's pitch, level and colour frame by frame, from its own harmonics, whatever else sounds."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow.features.frames import bin_hz, frame, magnitude
from torchbow.features.peaks import parabolic_peak
from torchbow.features.resampling import ANALYSIS_RATE, HOP_SAMPLES
from torchbow.hearing.network import LOWEST_PITCH, PITCHES
from torchbow.hearing.offline import PitchActivations, keys_of
from torchbow.music.units import midi_to_hz, power_to_db

_WINDOWS, _LOW_PITCH = (1024, 2048), 45  # samples: the longer is for notes under this pitch
_HARMONICS, _PITCH_HARMONICS = 20, 12
_GRID = torch.linspace(-1, 1, 17)  # semitones from the written pitch
_LEANING = 0.1  # the share of its salience that the furthest of them loses
_AGREEING = 0.12  # semitones within which harmonics count as one pitch
_PROMINENT = 2.0  # how far the harmonics must stand over the gaps between them
_RIVAL = -1.0  # the logit from which another key counts as sounding
_LOBE_BINS, _MISTUNED = 2.5, 0.006  # how far a rival's partial reaches: in padded bins, and as a share of its frequency
_SHYNESS = 30.0  # a harmonic under a rival's partial of the same number counts so many times less
_PASSBAND = 0.9  # of the spectrum, which resampling leaves as it is
_MOST_CELLS = 3000
_MOST_LIFT = 0.1  # nepers by which a parabola may rise over its bin; more is the slope of another peak


class Cells(NamedTuple):
    """One row for each frame of each note, note by note."""

    notes: Tensor
    frames: Tensor

    @classmethod
    def of(cls, starts: Tensor, stops: Tensor) -> "Cells":
        lengths = (stops - starts).clamp(min=0)
        notes = torch.repeat_interleave(lengths)
        return cls(notes, torch.arange(len(notes)) + (starts + lengths - lengths.cumsum(0))[notes])


class Partials(NamedTuple):
    """For each cell.

    Attributes:
        deviation: Semitones from the note's pitch; NaN where its harmonics do not stand out.
        level: The RMS level of its harmonics in dB.
        colour: The mean and the spread of their logarithmic numbers, and the fundamental's share, ``(cells, 3)``.
        crowded: Whether another pitch sounds too.
        slope: The dB that each octave of its harmonics has over the one below.
        noise: The dB that the gaps between its harmonics have over those.
    """

    deviation: Tensor
    level: Tensor
    colour: Tensor
    crowded: Tensor
    slope: Tensor
    noise: Tensor


def measure_partials(audio: Tensor, activations: PitchActivations, cells: Cells, pitches: Tensor) -> Partials:
    """``pitches`` are the notes' keys as they sound, to which the heard tuning is added. The result is on the CPU."""
    keys = keys_of(pitches)[cells.notes]
    sounding = (activations.sounding.cpu() > _RIVAL).index_put((cells.frames, keys), torch.tensor(True))
    deviation, level, slope, noise = torch.zeros(4, len(keys))
    found = Partials(deviation, level, torch.zeros(len(keys), 3), keys < 0, slope, noise)
    for window, chosen in zip(_WINDOWS, (pitches >= _LOW_PITCH, pitches < _LOW_PITCH)):
        rows = chosen[cells.notes].nonzero()[:, 0]
        if not len(rows):
            continue
        frames = frame(audio, window, HOP_SAMPLES)
        taper = torch.hann_window(window, device=audio.device) * (4 / window)
        combs = _rival_combs(window, activations.tuning).to(audio.device)
        for block in rows[cells.frames[rows].argsort(stable=True)].split(_MOST_CELLS):
            at, inverse = cells.frames[block].unique(return_inverse=True)
            distinct = magnitude(torch.fft.rfft(frames[at.to(audio.device)] * taper, 2 * window))
            spectra = distinct[inverse.to(audio.device)]
            rivals = sounding[cells.frames[block]] & ((torch.arange(PITCHES) - keys[block, None]).abs() > 1)
            f0_hz = midi_to_hz(pitches[cells.notes[block]] + activations.tuning).to(audio)
            measured = _measured(spectra, rivals.to(audio) @ combs, f0_hz * 2 * window / ANALYSIS_RATE)
            for whole, part in zip(found, (*measured[:3], rivals.any(-1), *measured[3:])):
                whole[block] = part.cpu()
    return found


def _rival_combs(window: int, tuning: float) -> Tensor:
    """The power that each key is expected to put in each bin, ``(pitches, bins)``, against its fundamental's."""
    hz = bin_hz(2 * window, ANALYSIS_RATE).float()
    f0_hz = midi_to_hz(LOWEST_PITCH + tuning + torch.arange(PITCHES))[:, None]
    number = (hz / f0_hz).round().clamp(min=1)
    reach = _LOBE_BINS * hz[1] + _MISTUNED * hz
    return torch.exp(-((hz - number * f0_hz) / reach).square()) / number.square()


def _at(table: Tensor, bins: Tensor) -> Tensor:
    """Each row's values at its ``bins``, which may have more axes; zero beyond the last."""
    index = bins.round().long().flatten(1)
    return (table.gather(1, index.clamp(0, table.shape[1] - 1)) * (index < table.shape[1])).view(bins.shape)


def _measured(spectra: Tensor, rivalry: Tensor, f0_bins: Tensor) -> tuple[Tensor, ...]:
    numbers = torch.arange(1, _HARMONICS + 1, device=spectra.device)
    written = f0_bins[:, None] * numbers
    trust = 1 / (1 + _SHYNESS * _at(rivalry, written) * numbers.square())
    low = slice(0, _PITCH_HARMONICS)

    grid = _GRID.to(spectra)
    combed = _at(spectra, written[:, None, low] * 2 ** (grid[:, None] / 12)).sqrt()
    salience = (combed * trust[:, None, low].sqrt()).sum(-1) * (1 - _LEANING * grid.square())
    rough = grid[salience.argmax(-1), None]
    bins, amplitudes = _peaks_near(spectra, written * 2 ** (rough / 12))

    deviations = 12 * (bins / written).clamp(min=0.5).log2()[:, low]
    weights = (trust * numbers * amplitudes)[:, low] + 1e-12
    deviation = rough
    for _ in range(3):
        agreeing = weights / (1 + ((deviations - deviation) / _AGREEING).square())
        deviation = (agreeing * deviations).sum(-1, keepdim=True) / agreeing.sum(-1, keepdim=True)
    gaps = _at(spectra, bins + f0_bins[:, None] / 2).minimum(_at(spectra, bins - f0_bins[:, None] / 2))
    clear = (amplitudes.sum(-1) > _PROMINENT * gaps.sum(-1)) & (deviation[:, 0].abs() < 1)

    powers = amplitudes.square() / 2
    shares, height = powers / (powers.sum(-1, keepdim=True) + 1e-20), numbers.log()
    centre = shares @ height
    colour = torch.stack([centre, (shares @ height.square() - centre.square()).clamp(min=0).sqrt(), shares[:, 0]], -1)
    slope = _slope(power_to_db(powers), trust * (written < _PASSBAND * spectra.shape[1]))
    level = power_to_db(powers.sum(-1))
    return deviation[:, 0].where(clear, math.nan), level, colour, slope, power_to_db(gaps.square().sum(-1) / 2) - level


def _slope(levels_db: Tensor, weights: Tensor) -> Tensor:
    """By least squares over the octaves of ``(cells, harmonics)``, each of which counts alike."""
    numbers = torch.arange(1, _HARMONICS + 1, device=weights.device)
    weights = weights / numbers + 1e-9
    octaves = numbers.log2() - (weights * numbers.log2()).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
    return (weights * octaves * levels_db).sum(-1) / (weights * octaves.square()).sum(-1)


def _peaks_near(spectra: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    """The place and height of the highest bin next to each expected one, by a parabola through the logarithms."""
    steps = torch.arange(-1, 2, device=spectra.device)
    top = expected.round() + _at(spectra, expected[..., None] + steps).argmax(-1) - 1
    left, centre, right = (_at(spectra, top[..., None] + steps) + 1e-12).log().unbind(-1)
    shift, lift = parabolic_peak(left, centre, right)
    return top + shift, (centre + lift.clamp(max=_MOST_LIFT)).exp()
