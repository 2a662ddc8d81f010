"""The shipped ear as a module."""

import functools
import os
from typing import Any

import torch
from torch import Tensor, nn

from torchbow._internal.checks import check_audio
from torchbow._internal.precision import Layer, takes_half
from torchbow._internal.saved import restore_module, shipped_path, unpack
from torchbow.features.conditioning import LEVEL
from torchbow.features.frames import loud_level
from torchbow.features.resampling import ANALYSIS_RATE, HOP_SAMPLES, resample
from torchbow.hearing.network import BEFORE_SAMPLES, EarNet, Logits, Spectra, after_samples

QUIETEST = 1e-7  # a level that counts as silence


@functools.cache
def _saved() -> dict[str, Any]:
    return unpack(shipped_path("checkpoints", "ear.pt"), {"ear": 1}.get, "the ear")


def shipped_net() -> EarNet:
    return restore_module(_saved(), EarNet).requires_grad_(False)


def padded(audio: Tensor) -> Tensor:
    """With the silence that the network needs around its first and last frames."""
    after = after_samples(audio.shape[-1] // HOP_SAMPLES + 1) - audio.shape[-1]
    return nn.functional.pad(audio, (BEFORE_SAMPLES, after))


class Ear(Layer):
    """Audio ``(..., samples)`` at any level to :class:`Logits` 10 ms apart, for 88 pitches from ``LOWEST_PITCH`` up.

    It holds the shipped network, frozen until ``requires_grad_()`` is called.

    Args:
        sample_rate: Sample rate in Hz.
        tuning: The recording's distance from A = 440 Hz, in semitones.

    Example:
        >>> from torchbow import hearing, io
        >>> audio, rate, _ = io.load_example()
        >>> hearing.LOWEST_PITCH + int(hearing.Ear(rate)(audio).sounding[50].argmax())
        62
    """

    def __init__(self, sample_rate: int, *, tuning: float = 0.0) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        self.spectra = Spectra(tuning)
        self.net = shipped_net()
        del self.net.quick  # only a stream needs it

    @takes_half
    def forward(self, audio: Tensor) -> Logits:
        """Listen, with gradients.

        Args:
            audio: ``(..., samples)``.

        Returns:
            The logits that each pitch sounds and begins, and that any begins, in frames 10 ms apart.
        """
        check_audio(audio)
        audio = normalise_level(audio, self.sample_rate)
        frames = audio.shape[-1] // HOP_SAMPLES + 1
        logits = self.net(self.spectra(padded(audio.reshape(-1, audio.shape[-1]))))
        return Logits(*(x[:, :frames].reshape(*audio.shape[:-1], frames, *x.shape[2:]).clone() for x in logits))


def normalise_level(audio: Tensor, sample_rate: int) -> Tensor:
    """At the analysis rate and level, with gradients."""
    audio = resample(audio, sample_rate, ANALYSIS_RATE)
    return audio * (LEVEL / loud_level(audio, ANALYSIS_RATE).clamp(min=QUIETEST))


class _Portable(nn.Module):
    """The ear in operations that ONNX has, for any length."""

    def __init__(self, tuning: float) -> None:
        super().__init__()
        self.spectra, self.net = Spectra(tuning), shipped_net()

    def forward(self, audio: Tensor) -> tuple[Tensor, ...]:
        frames = audio.shape[-1] // HOP_SAMPLES + 1
        surrounded = nn.functional.pad(audio, (BEFORE_SAMPLES, after_samples(1) + HOP_SAMPLES))
        return tuple(x[:, :frames] for x in self.net(self.spectra.portable(surrounded)))


def export_onnx(path: str | os.PathLike[str], *, tuning: float = 0.0) -> None:
    """Write the shipped ear as one ONNX file. It needs ``pip install torchbow[onnx]``.

    The input ``audio`` is ``(1, samples)`` at 16 kHz, scaled so that its loud passages have an RMS near 0.1.
    The outputs ``sounding``, ``starting`` and ``onset`` are those of :class:`Logits`.

    Args:
        path: The file.
        tuning: The distance from A = 440 Hz that it listens for, in semitones.
    """
    torch.onnx.export(
        _Portable(tuning).eval(),
        (torch.zeros(1, ANALYSIS_RATE),),
        path,
        input_names=["audio"],
        output_names=list(Logits._fields),
        dynamic_shapes=({1: torch.export.Dim.AUTO},),
        external_data=False,
        verbose=False,
    )
