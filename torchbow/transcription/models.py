"""The piano models by name, and transcription with any of them."""

import pkgutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchbow._checks import (
    Samples,
)
from torchbow._saved import restored, shipped, unpack
from torchbow._tensors import Progress
from torchbow.features.conditioning import conditioned
from torchbow.transcription.base import Transcriber, Transcription

FILE_KIND, FILE_VERSION = "piano model", 1
KINDS = {
    "deep-kernel": "deep_kernel:DeepKernelGP",
    "svm": "svm:KeySVM",
    "gp": "regression:ExactRegression",
    "sparse-gp": "regression:SparseRegression",
    "gplvm": "gplvm:SharedGPLVM",
    "gpdm": "gpdm:OnlineGPDM",
}

_LEAD = 8  # frames of silence in front, so that a note on the first sample has an onset


def new_model(kind: str, options: Mapping[str, Any]) -> Transcriber:
    """An untrained model."""
    if kind not in KINDS:
        raise ValueError(f"no piano model {kind!r}: choose from {', '.join(KINDS)}")
    return pkgutil.resolve_name(f"torchbow.transcription.{KINDS[kind]}")(**options)


def packed(model: Transcriber) -> dict[str, Any]:
    """What a model's file holds."""
    kind = next(kind for kind, name in KINDS.items() if name.endswith(f":{type(model).__name__}"))
    weights = {name: value.cpu() for name, value in model.state_dict().items()}
    return {"kind": FILE_KIND, "version": FILE_VERSION, "model": kind, "options": model.options, "weights": weights}


def read_model(path: Path | None = None) -> Transcriber:
    """A saved model, or the shipped one, frozen."""
    saved = unpack(path or shipped("checkpoints", "piano.pt"), {FILE_KIND: FILE_VERSION})
    model = restored(saved, lambda **options: new_model(saved.get("model", ""), options))
    return model.requires_grad_(False).eval()


@torch.no_grad()
def transcribe(
    audio: Samples, sample_rate: int, model: Transcriber | None = None, *, progress: Progress | None = None
) -> Transcription:
    """The notes of a piano recording ``(samples,)`` of any length, by the shipped model unless another is given."""
    audio = conditioned(audio, sample_rate)
    model = read_model().to(audio.device) if model is None else model
    audio = torch.nn.functional.pad(audio.to(model.settings.device), (_LEAD * model.hop_samples, 0))
    notes, confidence = model.notes(model.rolls(audio, progress))
    onsets, offsets = ((times - _LEAD * model.hop).clamp(min=0) for times in (notes.onsets, notes.offsets))
    heard = (offsets > onsets) & bool(audio.any())
    return Transcription(replace(notes, onsets=onsets, offsets=offsets)[heard], confidence[heard])
