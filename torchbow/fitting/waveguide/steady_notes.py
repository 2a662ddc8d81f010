"""The steady part of each note of a recording, and a waveguide's attempts at it."""

import copy
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.fourier import circular_convolve
from torchbow._internal.tensors import interpolate
from torchbow.features.frames import averaging_filters, bin_hz, fft_size, power
from torchbow.features.mfcc import MFCC
from torchbow.features.vibrato import note_spans
from torchbow.fitting.losses.spectral import TimbreLoss
from torchbow.music.units import hz_to_midi, mel_spaced
from torchbow.pitch.one_voice import PitchTrack
from torchbow.synth.waveguide.base import BANDS, TOP_HZ, Waveguide, WaveguideState
from torchbow.synth.waveguide.fit import WAVEGUIDE_RATE

FRAME_RATE, HOP = 100, 441
PAPER_FRAMES = 19  # 80 MFCC frames, 2.3 ms apart
MFCC_STATISTICS = 26

_FINE_WINDOW, _FLOOR_WEIGHT = 4096, 0.25
_STRAIGHT = 5e-4  # a pitch that moves by less is taken as fixed, since the tracker's jitter would sound as noise
_SHORTEST, _LONGEST, _LEAST_WARM, _MOST_WARM = 6, 66, 10, 80  # frames
_TAIL_GAP, _TAIL_RATIO, _TAIL_DB = 10, 0.55, 10  # frames after a note, and how far under its pitch and level
_RINGING = 3  # frames
_LOUD_QUANTILE, _STEADY_DB = 0.8, 8  # a note is steady within so many dB of that quantile of its loudness


class Note(NamedTuple):
    """A note's frames, and the pitch and the audio of its steady part."""

    start: int
    stop: int
    f0_hz: Tensor
    steady: Tensor

    def scaled(self, gain: Tensor | float) -> "Note":
        return self._replace(steady=self.steady * gain)


def harmonic_powers(audio: Tensor, f0_hz: float, count: int) -> Tensor:
    """The power within a quarter of the pitch of each harmonic of a steady sound, ``(..., count)``."""
    window = torch.blackman_window(audio.shape[-1], device=audio.device)
    orders = bin_hz(len(window), WAVEGUIDE_RATE, audio.device).float() / f0_hz
    near = (orders[:, None][orders < count + 1] - torch.arange(1, count + 1, device=audio.device)).abs() < 0.25
    return power(torch.fft.rfft(audio * window))[..., : len(near)] @ near.to(audio)


def with_tails_mended(audio: Tensor, track: PitchTrack, loudness: Tensor) -> PitchTrack:
    """A pitch tracker may hear a note's quiet tail an octave or more too low. It keeps its note's pitch."""
    f0_hz, spans = track.f0_hz.clone(), note_spans(hz_to_midi(track.f0_hz), track.voiced, FRAME_RATE)
    note = None
    for start, stop in spans:
        own_hz, own_db = float(f0_hz[start:stop].median()), float(loudness[start:stop].median())
        if note and start - note[0] <= _TAIL_GAP and own_hz < _TAIL_RATIO * note[1] and own_db < note[2] - _TAIL_DB:
            sound = audio[start * HOP : stop * HOP]
            if len(sound) < 2 * HOP or harmonic_powers(sound, own_hz, 1) < harmonic_powers(sound, note[1], 1):
                f0_hz[start:stop] = note[1]
                note = stop, *note[1:]
                continue
        if stop - start >= _SHORTEST:
            note = stop, own_hz, own_db
    return track._replace(f0_hz=f0_hz)


def find_notes(audio: Tensor, track: PitchTrack, loudness: Tensor) -> list[Note]:
    """The notes of audio at 44.1 kHz. A note's steady part lies in the middle of where it is near its loudest."""
    notes = []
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
            notes.append(Note(start, stop, f0_hz, steady))
    return notes


@functools.cache
def _analysers() -> tuple[TimbreLoss, Tensor, Tensor]:
    """The MFCCs, and the window and the bands of the noise floor."""
    hz = bin_hz(_FINE_WINDOW, WAVEGUIDE_RATE)
    bands = averaging_filters(hz[hz < TOP_HZ], mel_spaced(10, TOP_HZ)[1:-1]).float()
    return TimbreLoss(WAVEGUIDE_RATE), torch.blackman_window(_FINE_WINDOW) ** 2, bands


class NoteSimulator(nn.Module):
    """Plays a note's pitch with a batch of constant controls, and keeps the sound once it has settled."""

    def __init__(self, instrument: Waveguide, note: Note, seed: Tensor | int, frames: int = _LONGEST) -> None:
        super().__init__()
        self.instrument = instrument
        loss, self.window, self.bands = _analysers()[0], *(x.to(note.steady.device) for x in _analysers()[1:])
        self.loss = loss if note.steady.is_cpu else copy.deepcopy(loss).to(note.steady.device)
        self.state = WaveguideState(torch.as_tensor(seed, device=note.steady.device))
        first = max((len(note.f0_hz) - frames) // 2, 0)
        f0_hz = note.f0_hz[first : first + frames]
        self.warm = min(max(math.ceil(instrument.settling * FRAME_RATE / note.f0_hz[0]), _LEAST_WARM), _MOST_WARM)
        self.f0_hz = torch.cat([f0_hz[:1].expand(self.warm), f0_hz])
        self.heard = note.steady[first * HOP : (first + frames) * HOP]
        self.target = self.statistics(self.heard)

    def forward(self, cold: Tensor | bool = False, **controls: Tensor) -> Tensor:
        """Audio ``(batch, samples)`` from controls ``(batch,)`` or ``(batch, bands)``: eased in, unless ``cold``."""
        share = torch.arange(self.f0_hz.shape[-1], device=self.f0_hz.device) * 3 / self.warm - 1
        share = (share + 2 * torch.as_tensor(cold, device=share.device)[..., None]).clamp(0, 1)
        f0_hz = self.f0_hz.expand(len(next(iter(controls.values()))), -1)
        bands_db = controls.pop(self.instrument.equaliser, None)
        held = self.instrument.eased_in({name: value[:, None] for name, value in controls.items()}, share)
        audio = self.instrument.stream({"f0_hz": f0_hz, **held}, self.state)[0]
        if bands_db is None:
            return audio[:, self.warm * HOP :]
        # An equaliser that stays as it is needs just one FFT, of what is kept and of the little that rings into that.
        responses = self.instrument.filter(audio.new_ones(1, 1), bands_db[:, None])[:, : _RINGING * HOP]
        kept = audio[:, (self.warm - _RINGING) * HOP :]
        return circular_convolve(kept, responses, fft_size(kept.shape[-1]))[:, _RINGING * HOP : kept.shape[-1]]

    def mfcc_statistics(self, audio: Tensor) -> Tensor:
        """The paper's 13 means and 13 deviations. The loop has an offset, which a recording has lost."""
        return torch.cat(self.loss.statistics(audio - audio.mean(-1, keepdim=True)), -1)

    def statistics(self, audio: Tensor) -> Tensor:
        """Those, and the noise floor in 8 bands, ``(..., 34)``.

        MFCCs hardly see the noise of a clean tone, which lies under the leakage of their short window. The mean
        logarithm of a long spectrum does, since most of its bins fall between the harmonics.
        """
        audio = audio - audio.mean(-1, keepdim=True)
        padded = nn.functional.pad(audio, (0, max(_FINE_WINDOW - audio.shape[-1], 0)))
        frames = padded.unfold(-1, _FINE_WINDOW, _FINE_WINDOW // 2)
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


def band_shares(hz: Tensor) -> Tensor:
    """How much of each band's gain an equaliser has at each frequency, ``(..., bands)``."""
    return interpolate(hz, mel_spaced(BANDS, TOP_HZ).to(hz), torch.eye(BANDS).to(hz))


def _band_shapes(size: int) -> Tensor:
    """The log10 gain at each bin for a decibel in each band of the equaliser."""
    return band_shares(bin_hz(size, WAVEGUIDE_RATE)).T.float() / 20


def mfcc_slopes(mfcc: MFCC) -> Tensor:
    """About how a decibel in each band of the equaliser moves the MFCCs, ``(bands, coefficients)``."""
    return _band_shapes(mfcc.size).to(mfcc.filters) @ (mfcc.filters / mfcc.filters.sum(0)) @ mfcc.dct
