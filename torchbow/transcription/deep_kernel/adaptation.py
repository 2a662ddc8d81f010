"""Adapting a model to one piano, by updating a GP's posterior. The network stays as it is."""

import copy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, warn
from torchbow._internal.tensors import Progress, spans, sub_progress, with_progress
from torchbow.features.conditioning import conditioned
from torchbow.music.midi_objects import AnyScore, as_score
from torchbow.music.notes import Notes
from torchbow.music.rolls import Rolls
from torchbow.transcription.base import Transcriber
from torchbow.transcription.deep_kernel.cells import MEMORY
from torchbow.transcription.deep_kernel.correction import CorrectionGP
from torchbow.transcription.deep_kernel.labels import Labels, labels_for
from torchbow.transcription.deep_kernel.model import DeepKernelGP, latent_velocity
from torchbow.transcription.models import read_model
from torchbow.transcription.tuning import at_concert_pitch

_INDUCING, _REACH, _HEIGHT = 512, 2.5, 8.0  # chosen on other passages of ENSTDkAm
_CONTEXT_RELEVANCE = 5.0  # its few inputs would be lost among the features
FRAME_LEVEL = 0.25  # the best on ENSTDkAm: where labels are in doubt, F1 rewards holding a note
_CELLS = 40_000  # that are drawn
_EASY = 0.004  # the least weight of a cell in the draw, against 1 for one that is in doubt
_FRAME_WORTH, _ONSET_WORTH, _VELOCITY_WORTH = 0.15, 0.01, 0.01  # of an independent observation: neighbours repeat
LONGEST, _FEWEST_NOTES = 20 * 60, 30
_CHUNK = 700  # frames


class Cells(NamedTuple):
    """Rows for some of a take's cells. ``targets`` and ``weights`` have a column for each of the three rolls."""

    inputs: Tensor
    latents: Tensor
    targets: Tensor
    weights: Tensor


@torch.no_grad()
def adapt(
    audio: Samples,
    sample_rate: int,
    notes: Notes | AnyScore,
    model: Transcriber | None = None,
    *,
    progress: Progress | None = None,
    tuning_hz: float | None = None,
) -> Transcriber:
    """A copy of a model that has learned one piano, room and microphone from a minute or two of a known piece.

    Args:
        audio: The recording, ``(samples,)``.
        sample_rate: Sample rate in Hz.
        notes: What the piano's MIDI recorded, with the pedal applied and from any start; or else the score, of which
            the take may be any unbroken part. A score teaches the onsets, but not the ends and velocities.
        model: By default the shipped one. One that is adapted already adds this take to what it knows.
        progress: Told the fraction that is done.
        tuning_hz: As for :func:`transcribe`.

    Returns:
        The adapted model, for :func:`transcribe`.
    """
    audio, stretch = at_concert_pitch(conditioned(audio, sample_rate), tuning_hz)
    adapted = read_model().to(audio.device) if model is None else copy.deepcopy(model)
    if not isinstance(adapted, DeepKernelGP):
        raise ValueError("only a deep-kernel model can be adapted: train the thesis's models on your piano instead")
    if len(audio) > LONGEST / adapted.hop * adapted.hop_samples:
        raise ValueError(f"adapt on {LONGEST // 60} minutes at most at a time, or fine-tune")
    audio = audio.to(adapted.settings.device)
    heard = adapted.rolls(audio, sub_progress(progress, 0, 0.4))
    found = adapted.notes(heard).notes
    given = notes if isinstance(notes, Notes) else as_score(notes).notes
    given = replace(given, onsets=given.onsets / stretch, offsets=given.offsets / stretch)
    labels = labels_for(heard, found, given, adapted.hop)
    if len(found) < _FEWEST_NOTES:
        warn(f"the take has only {len(found)} notes, which teach little: play for a minute or two")
    if adapted.correction is None:  # an earlier adaptation keeps the inputs that it began with
        adapted.options["looks_ahead"] = True
    update(adapted, drawn_cells(adapted, audio, heard, labels, sub_progress(progress, 0.4, 0.8)))
    return adapted


def drawn_cells(
    model: DeepKernelGP, audio: Tensor, heard: Rolls, labels: Labels, progress: Progress | None = None
) -> Cells:
    """Mostly cells that sound or are heard to. Each weighs as much as the ones that it stands for."""
    truth = labels.rolls
    interest = _EASY + (heard.frame + truth.frame).sqrt() / 2 + 2 * (heard.onset + truth.onset).sqrt()
    chances = (interest * (_CELLS / interest.sum())).clamp(max=1)
    drawn = torch.rand(chances.shape, generator=torch.Generator().manual_seed(0)) < chances
    parts, hop = [], model.hop_samples
    for span in with_progress(spans(len(drawn), _CHUNK), progress):
        first = max(span.start - model.margin - MEMORY, 0)
        levels = model.levels(audio[first * hop : (span.stop + model.margin + MEMORY) * hop])
        features, latents = (x[0].float() for x in model.unadapted(levels))
        own = slice(span.start - first, span.stop - first)
        parts.append([x[own][drawn[span].to(audio.device)] for x in (model.cell_inputs(features, latents), latents)])
    inputs, latents = map(torch.cat, zip(*parts))
    targets = torch.stack([truth.frame, truth.onset, latent_velocity(truth.velocity)], -1)[drawn]
    weights = torch.stack(labels.known, -1)[drawn] / chances[drawn, None]
    return Cells(inputs, latents, targets.to(inputs), weights.to(inputs))


def update(model: DeepKernelGP, cells: Cells) -> None:
    if model.correction is None:
        model.options["corrected"] = _INDUCING
        model.correction = CorrectionGP(cells.inputs.shape[1], 3, _INDUCING).to(cells.inputs.device)
        relevance = torch.ones_like(cells.inputs[0])
        relevance[model.options["width"] :] = _CONTEXT_RELEVANCE
        model.correction.place(cells.inputs, reach=_REACH, height=_HEIGHT, relevance=relevance)
    gp, basis = model.correction, model.correction.basis(cells.inputs)
    for output, worth in enumerate((_FRAME_WORTH, _ONSET_WORTH)):
        logits, targets, weights = (x[:, output] for x in cells[1:])
        gp.observe_labels(output, basis, logits, targets, worth * weights)
    gp.observe_values(2, basis, cells.targets[:, 2] - cells.latents[:, 2], _VELOCITY_WORTH * cells.weights[:, 2])
    if cells.weights[:, 0].any():
        model.settings[1] = FRAME_LEVEL
