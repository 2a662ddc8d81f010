"""The shipped salience, run over a whole recording."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbow._saved import restored, shipped, unpack
from torchbow._tensors import Progress
from torchbow.features.frames import frame, in_chunks, magnitude
from torchbow.features.peaks import spectral_peaks
from torchbow.features.resampling import ANALYSIS_RATE, HOP_SAMPLES
from torchbow.music.units import hz_to_midi
from torchbow.pitch.note_net import PITCHES, NoteNet


class Heard(NamedTuple):
    """The logits of :class:`NoteLogits` for one recording, and its tuning in semitones from A = 440 Hz."""

    sounding: Tensor
    starting: Tensor
    onset: Tensor
    tuning: float


@functools.cache
def _saved() -> dict[str, Any]:
    return unpack(shipped("checkpoints", "notes.pt"), {"note salience": 1})


def shipped_note_net() -> NoteNet:
    return restored(_saved(), NoteNet).requires_grad_(False)


def estimate_tuning(audio: Tensor) -> float:
    """The circular mean of the spectral peaks' distances from equal temperament, -0.5 to 0.5 semitones."""
    frames = frame(audio, 2048, max(1024, len(audio) // 1000)) * torch.hann_window(2048, device=audio.device)
    hz, amplitude = spectral_peaks(magnitude(torch.fft.rfft(frames))[:, :256], ANALYSIS_RATE / 2048, 8)
    return float(torch.polar(amplitude, 2 * math.pi * hz_to_midi(hz)).sum().angle()) / (2 * math.pi)


@torch.no_grad()
def hear(audio: Tensor, progress: Progress | None = None) -> Heard:
    """Run the salience over conditioned audio ``(samples,)``."""
    net, tuning = shipped_note_net().to(audio.device), estimate_tuning(audio)

    def logits(chunk: Tensor) -> Tensor:
        sounding, starting, onset = net(chunk[None], tuning)
        return torch.cat([sounding, starting, onset[..., None]], -1)[0]

    table = in_chunks(logits, audio, HOP_SAMPLES, margin=net.reach, most=600, progress=progress)
    return Heard(table[:, :PITCHES], table[:, PITCHES:-1], table[:, -1], tuning)
