"""Every public module and op under the two ways in which a GPU trades precision for speed."""

import copy
import itertools
from functools import partial

import pytest
import torch
from cases import build, call, gradients
from standin import StandIn, cuda_autocast, tf32

from torchbow import io
from torchbow.features.conditioning import conditioned
from torchbow.hearing import Ear
from torchbow.music.rolls import Rolls, piano_rolls
from torchbow.transcription.base import Excerpt
from torchbow.transcription.models import new_model

SETTINGS = {"tf32": tf32, "float16": cuda_autocast, "bfloat16": partial(cuda_autocast, torch.bfloat16)}


def error(found, exact):
    found, exact = (torch.cat([x.detach().cpu().double().flatten() for x in xs]) for xs in (found, exact))
    return float((found - exact).norm() / (exact.norm() + 0.03 * exact.numel() ** 0.5))


@pytest.mark.parametrize("setting", SETTINGS)
def test_values_and_gradients_stay_near_those_of_float32(case, setting):
    module, inputs = build(case, device="cpu")
    exact = call(module, *inputs)
    with StandIn():
        moved, there = copy.deepcopy(module).to("cuda"), [x.detach().to("cuda").requires_grad_() for x in inputs]
        with SETTINGS[setting]():
            found = call(moved, *there)
            slopes = gradients(moved, there, found) if setting == "tf32" else None  # autocast is for the forward pass
        slopes = slopes or gradients(moved, there, found)
    assert error(found, exact) < 0.03
    most = 0.45 if setting == "bfloat16" else 0.15 if isinstance(module, Ear) else 0.1  # ReLUs flip, and maxima tie
    assert error(slopes, gradients(module, inputs, exact)) < most


def test_the_emulations_do_round():
    a, b = torch.randn(2, 40, 40)
    for setting, (least, most) in {"tf32": (1e-4, 1e-3), "float16": (1e-4, 1e-3), "bfloat16": (1e-3, 1e-2)}.items():
        with StandIn(), SETTINGS[setting]():
            found = a.to("cuda") @ b.to("cuda")
        assert least < error([found], [a @ b]) < most, setting


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("svm", {"examples": 100}),
        ("gp", {"spectra": 1}),
        ("sparse-gp", {"inducing": 150, "spectra": 1}),
        ("gplvm", {"inducing": 100, "spectra": 1}),
        ("gpdm", {"capacity": 10}),
    ],
)
def test_the_thesis_models_bear_tf32(piano_pairs, brief_gpdm, kind, options):
    audio = conditioned(*io.load_audio(piano_pairs / "0.flac"))
    notes = io.load_score(piano_pairs / "0.mid").notes

    def estimates():
        torch.manual_seed(0)
        model = new_model(kind, {"frames": 300, **options})
        rolls = piano_rolls(notes, len(audio) // model.hop_samples + 1, model.hop)
        model.prepare(itertools.repeat(Excerpt(audio[None], Rolls(*(roll[None] for roll in rolls)))))
        model.finish()
        return [model.estimate(audio[:16000])]

    with tf32():
        found = estimates()
    assert error(found, estimates()) < 0.02
