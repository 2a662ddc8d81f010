"""Excerpts of recordings, with their pitch and loudness on a synthesiser's own frames."""

import math
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from torchbow._internal.checks import warn
from torchbow._internal.tensors import interpolate
from torchbow.features.frames import evenly_timed, to_samples
from torchbow.features.loudness import loudness_of
from torchbow.io.audio.files import load_audio
from torchbow.io.audio.recordings import recordings_in
from torchbow.io.files import FileError, blaming
from torchbow.lightning.sampling import Drawn, Key, epoch_loader
from torchbow.music.units import midi_to_hz
from torchbow.pitch.one_voice import track_pitch

_HOP = 0.01
_VALIDATION_STEPS = 8  # of made notes
_PITCHES, _LEVELS_DB = (55, 88), (-40.0, -15.0)  # of made notes
_VIBRATO_SHARE, _VIBRATO_HZ, _MOST_VIBRATO = 0.25, 5.5, 0.25  # the last in semitones


class SoloExcerpt(NamedTuple):
    """Frame ``k`` is reached at the end of hop ``k``, as in every instrument here.

    Attributes:
        audio: ``(..., frames * hop_samples)``; or no samples, where the instrument is to play the target itself.
        f0_hz: ``(..., frames)``. In a rest it holds the nearest pitch.
        loudness_db: The RMS level, ``(..., frames)``.
        voiced: False in rests, ``(..., frames)``.
    """

    audio: Tensor
    f0_hz: Tensor
    loudness_db: Tensor
    voiced: Tensor


def loudness_by_frame(audio: Tensor, sample_rate: int, hop_samples: int) -> Tensor:
    return loudness_of(audio, sample_rate, hop_samples / sample_rate)[..., 1:]


class _Recorded(Dataset[SoloExcerpt]):
    """``places`` has a row for each excerpt: a take, and a first frame."""

    def __init__(self, takes: list[SoloExcerpt], places: Tensor, frames: int, seed: int) -> None:
        self.takes, self.places, self.frames, self.seed = takes, places, frames, seed

    def __getitem__(self, key: Key) -> SoloExcerpt:
        return self.at(*self.places[np.random.default_rng([self.seed, *key]).integers(len(self.places))].tolist())

    def at(self, take: int, start: int) -> SoloExcerpt:
        audio, *tracks = self.takes[take]
        span = slice(start, start + self.frames)
        return SoloExcerpt(audio.view(len(tracks[0]), -1)[span].flatten(), *(track[span] for track in tracks))


def _made_note(pitches: tuple[int, int], times: Tensor, random: np.random.Generator) -> SoloExcerpt:
    """At a random pitch and level."""
    depth = random.uniform(0, _MOST_VIBRATO) * (random.random() < _VIBRATO_SHARE)
    vibrato = depth * torch.sin(2 * math.pi * (_VIBRATO_HZ * times + random.random()))
    f0_hz = midi_to_hz(random.uniform(*pitches) + vibrato)
    return SoloExcerpt(f0_hz[:0], f0_hz, torch.full_like(f0_hz, random.uniform(*_LEVELS_DB)), f0_hz > 0)


class ExcerptData(LightningDataModule):
    """Batches of :class:`SoloExcerpt` from solo recordings, which are held in memory (640 MB an hour at 44.1 kHz).

    Args:
        folder: A folder of recordings at any rates, or one recording. Without it, the excerpts are single notes without
            audio, which an :class:`EncoderTask` has its instrument play.
        pattern: Which of the folder's files are taken.
        sample_rate: Of the excerpts, in Hz. By default, that of the task's ``instrument``.
        hop: Seconds a frame, rounded to samples as the instruments do. By default, that of the same instrument.
        seconds: Length of an excerpt.
        pitches: The lowest and highest MIDI number of the single notes. By default, the instrument's.
        validation: Share of the recordings' time that is held out.
        batch_size: Excerpts a step.
        steps: Steps an epoch, on each device.
        seed: Which excerpts are drawn.

    Example:
        >>> from torchbow import lightning
        >>> data = lightning.ExcerptData(sample_rate=16000, hop=0.01, pitches=(55, 80), batch_size=4)
        >>> data.setup()
        >>> next(iter(data.train_dataloader())).f0_hz.shape
        torch.Size([4, 50])
    """

    def __init__(
        self,
        folder: str | None = None,
        pattern: str = "*",
        sample_rate: int | None = None,
        hop: float | None = None,
        seconds: float = 0.5,
        pitches: tuple[int, int] | None = None,
        validation: float = 0.1,
        batch_size: int = 8,
        steps: int = 200,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not 0 < validation < 1 or min(seconds, batch_size, steps) <= 0:
            raise ValueError("the data needs positive sizes, and a validation share between 0 and 1")
        self.folder, self.pattern = Path(folder) if folder else None, pattern
        self.sample_rate, self.hop, self.seconds, self.pitches = sample_rate, hop, seconds, pitches
        self.validation, self.batch_size, self.steps, self.seed = validation, batch_size, steps, seed

    def setup(self, stage: str = "fit") -> None:
        instrument = getattr(self.trainer.lightning_module, "instrument", None) if self.trainer else None
        rate, hop = self._clock(instrument)
        frames = max(round(self.seconds * rate / hop), 1)
        if self.folder is None:
            pitches = self.pitches or getattr(instrument, "pitches", _PITCHES)
            self.training: Any = Drawn(partial(_made_note, pitches, torch.arange(frames) * (hop / rate)), self.seed)
            self.held_out = [self.training[0, k] for k in range(_VALIDATION_STEPS * self.batch_size)]
            return
        takes = [take for path in recordings_in(self.folder, self.pattern) if (take := _take(path, rate, hop, frames))]
        if not takes:
            raise FileError(self.folder, "has no recording with a pitch; add some")
        places = torch.cat(
            [nn.functional.pad(_starts(x.voiced, frames)[:, None], (1, 0), value=k) for k, x in enumerate(takes)]
        )
        kept, held = _split(places, self.validation, frames)
        self.training = _Recorded(takes, kept, frames, self.seed)
        self.held_out = [self.training.at(*place) for place in held[::frames].tolist()]

    def _clock(self, instrument: Any) -> tuple[int, int]:
        """The sample rate, and the samples of a hop."""
        own = (instrument.sample_rate, instrument.hop_samples) if hasattr(instrument, "hop_samples") else None
        if not (rate := self.sample_rate or (own and own[0])):
            raise ValueError("the excerpts need a sample_rate, since there is no instrument to take it from")
        hop = own[1] if own and self.hop is None else to_samples(self.hop or _HOP, rate)
        if own and own != (rate, hop):
            raise ValueError(f"the instrument runs at {own[0]} Hz in hops of {own[1]}: leave out sample_rate and hop")
        return rate, hop

    def train_dataloader(self) -> DataLoader[SoloExcerpt]:
        return epoch_loader(self, self.training)

    def val_dataloader(self) -> DataLoader[SoloExcerpt]:
        excerpts: Any = self.held_out
        return DataLoader(excerpts, self.batch_size)


def _take(path: Path, rate: int, hop: int, least_frames: int) -> SoloExcerpt | None:
    """A whole recording. A short one is padded."""
    audio = load_audio(path, sample_rate=rate).samples
    frames = max(len(audio) // hop, least_frames)
    audio = nn.functional.pad(audio, (0, frames * hop - len(audio)))
    with blaming(path):
        track = track_pitch(audio, rate)
    times = evenly_timed(1, frames + 1, hop, rate, None)
    f0_hz, voiced = interpolate(times, track.times, torch.stack([track.f0_hz, track.voiced.float()], 1)).T
    if not (voiced > 0.5).any():
        warn(f"passed over {path}, which has no pitch")
        return None
    return SoloExcerpt(audio, f0_hz.contiguous(), loudness_by_frame(audio, rate, hop), voiced > 0.5)


def _starts(voiced: Tensor, frames: int) -> Tensor:
    """Of the excerpts that have at least half as much pitch as the best one."""
    totals = nn.functional.pad(voiced.cumsum(0), (1, 0))
    counts = totals[frames:] - totals[:-frames]
    return (2 * counts >= counts.max()).nonzero()[:, 0]


def _split(places: Tensor, validation: float, frames: int) -> tuple[Tensor, Tensor]:
    """The last places are held out, and none that is kept overlaps them, unless nothing else would be left."""
    held = places[int((1 - validation) * len(places)) :]
    take, start = held[0]
    apart = (places[:, 0] < take) | ((places[:, 0] == take) & (places[:, 1] + frames <= start))
    if not apart.any():
        warn("the recordings are too short to hold any out, so val_loss is measured on what is learned from")
    return places[apart] if apart.any() else places, held
