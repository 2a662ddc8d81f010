"""The piano models by name, and transcription with any of them."""

import os
import pkgutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, overload

import torch

from torchbow._internal.checks import Samples, warn
from torchbow._internal.saved import restore_module, shipped_path, unpack
from torchbow._internal.tensors import Progress
from torchbow.features.conditioning import conditioned
from torchbow.transcription.base import PedalledTranscription, Transcriber, Transcription
from torchbow.transcription.deep_kernel.model import InferenceModel
from torchbow.transcription.tuning import at_concert_pitch

FILE_KIND, FILE_VERSION = "piano model", 4
_OPTIONS_SINCE = {
    2: ("familiar", "corrected", "spectra"),
    3: ("looks_ahead", "touch"),
    4: ("pedal", "stack", "conditional", "features"),
}
KINDS = {
    "deep-kernel": "deep_kernel.model:DeepKernelGP",
    "svm": "paper.svm:KeySVM",
    "gp": "paper.regression:ExactRegression",
    "sparse-gp": "paper.regression:SparseRegression",
    "gplvm": "paper.gplvm:SharedGPLVM",
    "gpdm": "paper.gpdm:OnlineGPDM",
}

LEAD = 8  # frames of silence in front, so that a note on the first sample has an onset
_FOREIGN_SHARE = 0.3  # of the notes


def new_model(kind: str, options: Mapping[str, Any]) -> Transcriber:
    """An untrained model."""
    if kind not in KINDS:
        raise ValueError(f"no piano model {kind!r}: choose from {', '.join(KINDS)}")
    return pkgutil.resolve_name(f"torchbow.transcription.{KINDS[kind]}")(**options)


def packed(model: Transcriber) -> dict[str, Any]:
    """What a model's file holds."""
    kind = next(kind for kind, name in KINDS.items() if name.endswith(f":{type(model).__name__}"))
    weights = {name: value.cpu() for name, value in model.state_dict().items()}
    version = max([1, *(k for k, names in _OPTIONS_SINCE.items() if set(names) & set(model.options))])  # the lowest
    return {"kind": FILE_KIND, "version": version, "model": kind, "options": model.options, "weights": weights}


def read_model(path: Path | None = None, *, inference_only: bool = False) -> Transcriber:
    """A saved model, or the shipped one, frozen."""
    saved = unpack(path or shipped_path("checkpoints", "piano.pt"), {FILE_KIND: FILE_VERSION}.get, "a piano model")
    kind = saved.get("model", "")
    if kind == "gpdm":  # one that was saved without eq. 6.5.16 had its decoder tuned without it
        saved["options"] = {"conditional": False} | saved.get("options", {})
    if inference_only and kind == "deep-kernel":
        model: Transcriber = restore_module(saved, InferenceModel)
    else:
        model = restore_module(saved, lambda **options: new_model(kind, options))
    return model.requires_grad_(False).eval()


@overload
def transcribe(
    audio: Samples,
    sample_rate: int,
    model: Transcriber | None = None,
    *,
    progress: Progress | None = None,
    pedal: Literal[False] = False,
    tuning_hz: float | None = None,
) -> Transcription: ...
@overload
def transcribe(
    audio: Samples,
    sample_rate: int,
    model: Transcriber | None = None,
    *,
    progress: Progress | None = None,
    pedal: Literal[True],
    tuning_hz: float | None = None,
) -> PedalledTranscription: ...
@torch.no_grad()
def transcribe(
    audio: Samples,
    sample_rate: int,
    model: Transcriber | None = None,
    *,
    progress: Progress | None = None,
    pedal: bool = False,
    tuning_hz: float | None = None,
) -> Transcription | PedalledTranscription:
    """The notes of a piano recording of any length.

    Args:
        audio: The recording, ``(samples,)``.
        sample_rate: Sample rate in Hz.
        model: By default the shipped one.
        progress: Told the fraction that is done.
        pedal: End the notes with their keys, and return the sustain pedal too. Otherwise they end with their sound.
        tuning_hz: The piano's A. By default it is estimated, from 427 to 450 Hz. Give it for a lower one, such as 415,
            which sounds just like music a semitone down.

    Returns:
        The notes with a confidence for each, and with ``pedal`` its moves too.

    Example:
        >>> import torch
        >>> from torchbow import transcription
        >>> time = torch.arange(16000) / 16000
        >>> struck = sum((2 * torch.pi * 261.6 * n * time).sin() * (-2 * n * time).exp() / n for n in range(1, 9))
        >>> transcription.transcribe(torch.cat([0 * time, struck]), 16000).notes.pitches.tolist()
        [60]
    """
    audio, stretch = at_concert_pitch(conditioned(audio, sample_rate), tuning_hz)
    model = read_model(inference_only=True).to(audio.device) if model is None else model
    if pedal:
        model.check_pedal()
    audio = torch.nn.functional.pad(audio.to(model.settings.device), (LEAD * model.hop_samples, 0))
    found, familiar = model.judged_notes(model.tables(audio, progress))
    if not audio.any():
        found = PedalledTranscription(found.notes[:0], found.confidence[:0], found.pedal[:0])
    elif not len(familiar):
        warn("no piano note was found in the sound")
    elif (foreign := float((familiar < 0.5).float().mean())) > _FOREIGN_SHARE:
        warn(f"{foreign:.0%} of the notes do not sound like a piano's, so their confidence is low; use a solo piano")
    found = shifted(found, -LEAD * model.hop, stretch)
    return found if pedal else found.sounding()


def shifted(found: PedalledTranscription, seconds: float, stretch: float = 1.0) -> PedalledTranscription:
    """On a clock that is so much later, and then so much slower, without the notes that end before its zero."""
    times = found.notes.onsets, found.notes.offsets, found.pedal[:, 0]
    onsets, offsets, moves = ((x + seconds).clamp(min=0) * stretch for x in times)
    heard = offsets > onsets
    is_last = moves.diff(append=moves.new_full((1,), torch.inf)) > 0  # of the moves at one time
    pedal = torch.stack([moves, found.pedal[:, 1]], 1)[is_last]
    notes = replace(found.notes, onsets=onsets, offsets=offsets)
    return PedalledTranscription(notes[heard], found.confidence[heard], pedal)


def export_onnx(path: str | os.PathLike[str], model: Transcriber | None = None, *, pedal: bool = False) -> None:
    """Write a deep-kernel model, by default the shipped one, as one ONNX file. It needs ``torchbow[onnx]``.

    The input ``audio`` is ``(1, samples)`` at 16 kHz, scaled so that its loud passages have an RMS near 0.1.
    The outputs ``frame``, ``onset`` and ``velocity`` are rolls ``(1, frames, 88)``, 24 ms apart. With ``pedal``
    there follow ``release``, that a key which is down is let go, and ``pedal`` ``(1, frames)``, that it is down.

    Args:
        path: The file.
        model: By default the shipped one.
        pedal: Add the outputs for the keys' releases and the pedal.
    """
    from torchbow.transcription.deep_kernel.onnx import OnnxModel

    OnnxModel(read_model() if model is None else model, pedal).write(path)
