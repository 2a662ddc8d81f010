"""The steady part of each note of a recording, and a waveguide's attempts at it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.tensors import interpolate
from torchbow.features.frames import averaging_filters, bin_hz, power
from torchbow.features.loudness import Loudness
from torchbow.features.mfcc import MFCC
from torchbow.features.vibrato import note_spans
from torchbow.fitting.losses.spectral import TimbreLoss
from torchbow.music.units import hz_to_midi, mel_spaced
from torchbow.pitch.one_voice import PitchTrack
from torchbow.synth.waveguide.base import BANDS, TOP_HZ, TYPICAL_RMS, Waveguide, WaveguideState
from torchbow.synth.waveguide.fit import WAVEGUIDE_RATE

FRAME_RATE, HOP = 100, 441
PAPER_FRAMES = 19  # 80 MFCC frames, 2.3 ms apart

_FINE_WINDOW, _FLOOR_WEIGHT = 4096, 0.25
_STRAIGHT = 5e-4  # a pitch that moves by less is taken as fixed, since the tracker's jitter would sound as noise
_SHORTEST, _LONGEST, _WARM_PERIODS = 6, 66, 45
_LOUD_QUANTILE, _STEADY_DB = 0.8, 8  # a note is steady within so many dB of that quantile of its loudness


class Note(NamedTuple):
    """A note's frames, and the pitch and the audio of its steady part."""

    start: int
    stop: int
    f0_hz: Tensor
    steady: Tensor


def find_notes(audio: Tensor, track: PitchTrack) -> list[Note]:
    """The notes of audio at 44.1 kHz. A note's steady part lies in the middle of where it is near its loudest."""
    loudness, notes = Loudness(WAVEGUIDE_RATE).to(audio.device)(audio), []
    for start, stop in note_spans(hz_to_midi(track.f0_hz), track.voiced, FRAME_RATE):
        stop = min(stop, len(audio) // HOP)
        if stop - start >= _SHORTEST:
            own = loudness[start:stop]
            loud = (own > own.quantile(_LOUD_QUANTILE) - _STEADY_DB).nonzero()[:, 0]
            size = min(max(len(loud) * 2 // 3, _SHORTEST - 2), _LONGEST)
            first = start + min(max(int(loud.median()) - size // 2, 0), stop - start - size)
            steady = audio[first * HOP : (first + size) * HOP]
            f0_hz = track.f0_hz[first : first + size]
            if f0_hz.std() < _STRAIGHT * f0_hz.mean():
                f0_hz = f0_hz.mean().expand(size)
            notes.append(Note(start, stop, f0_hz, steady * TYPICAL_RMS / steady.std()))
    return notes


class NoteSimulator(nn.Module):
    """Plays a note's pitch with a batch of constant controls, and keeps the sound once it has settled."""

    def __init__(self, instrument: Waveguide, note: Note, seed: Tensor | int, frames: int = _LONGEST) -> None:
        super().__init__()
        self.instrument = instrument
        self.loss = TimbreLoss(instrument.sample_rate).to(note.steady.device)
        self.window = torch.blackman_window(_FINE_WINDOW, device=note.steady.device) ** 2
        hz = bin_hz(_FINE_WINDOW, instrument.sample_rate)
        self.bands = averaging_filters(hz[hz < TOP_HZ], mel_spaced(10, TOP_HZ)[1:-1]).float().to(note.steady)
        self.state = WaveguideState(torch.as_tensor(seed, device=note.steady.device))
        first = max((len(note.f0_hz) - frames) // 2, 0)
        f0_hz = note.f0_hz[first : first + frames]
        self.warm = max(math.ceil(_WARM_PERIODS * FRAME_RATE / note.f0_hz[0]), 10)
        self.f0_hz = torch.cat([f0_hz[:1].expand(self.warm), f0_hz])
        self.target = self.statistics(note.steady[first * HOP : (first + frames) * HOP])

    def forward(self, **controls: Tensor) -> Tensor:
        """Audio ``(batch, samples)`` from controls ``(batch,)``, and an equaliser ``(batch, bands)``."""
        share = (torch.arange(self.f0_hz.shape[-1], device=self.f0_hz.device) * 3 / self.warm - 1).clamp(0, 1)
        held = self.instrument.eased_in({name: value[:, None] for name, value in controls.items()}, share)
        f0_hz = self.f0_hz.expand(len(next(iter(controls.values()))), -1)
        return self.instrument.stream({"f0_hz": f0_hz, **held}, self.state)[0][:, self.warm * HOP :]

    def statistics(self, audio: Tensor) -> Tensor:
        """The 13 means and the 13 deviations of the MFCCs, and the noise floor in 8 bands, ``(..., 34)``.

        MFCCs hardly see the noise of a clean tone, which lies under the leakage of their short window. The mean
        logarithm of a long spectrum does, since most of its bins fall between the harmonics.
        """
        audio = audio - audio.mean(-1, keepdim=True)  # the loop has an offset, which a recording has lost
        padded = nn.functional.pad(audio, (0, max(_FINE_WINDOW - audio.shape[-1], 0)))
        frames = padded.unfold(-1, _FINE_WINDOW, _FINE_WINDOW // 3)
        spectra = torch.fft.rfft(frames * self.window)[..., : len(self.bands)]
        relative = power(spectra) / (audio.square().mean(-1)[..., None, None] + 1e-12)
        return torch.cat(
            [*self.loss.statistics(audio), _FLOOR_WEIGHT * (relative + 1e-11).log10().mean(-2) @ self.bands / 2], -1
        )

    def equaliser_slopes(self) -> Tensor:
        """About how a decibel in each band of the equaliser moves the statistics, ``(bands, 34)``."""
        means = mfcc_slopes(self.loss.mfcc)
        shapes = _band_shapes(_FINE_WINDOW).to(self.target)
        fundamental = shapes[:, round(float(self.f0_hz[0]) * _FINE_WINDOW / WAVEGUIDE_RATE), None]
        return torch.cat(
            [means, 0 * means, _FLOOR_WEIGHT * (shapes[:, : len(self.bands)] @ self.bands - fundamental)], -1
        )


def _band_shapes(size: int) -> Tensor:
    """The log10 gain at each bin for a decibel in each band of the equaliser."""
    return interpolate(bin_hz(size, WAVEGUIDE_RATE), mel_spaced(BANDS, TOP_HZ), torch.eye(BANDS)).T.float() / 20


def mfcc_slopes(mfcc: MFCC) -> Tensor:
    """About how a decibel in each band of the equaliser moves the MFCCs, ``(bands, coefficients)``."""
    return _band_shapes(mfcc.size).to(mfcc.filters) @ (mfcc.filters / mfcc.filters.sum(0)) @ mfcc.dct
