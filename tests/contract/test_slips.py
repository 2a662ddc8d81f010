"""The usual slips in shapes and types get a warning or an error that names the cure."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from cases import CASES, audio, build, call, performance, pitch_and_level, two_sounds, violin_controls
from sounds import RATE, cents, dominant_hz, level_db, play
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torchbow
from torchbow import alignment, expression, fitting, io, ops, pitch, synth, transcription
from torchbow.music import Notes, Score

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def taking(*kinds):
    chosen = {kind.__name__: case for kind, case in CASES.items() if case.inputs in kinds}
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen)


def told(cure):
    return pytest.raises((ValueError, UserWarning), match=cure)


@taking(audio, two_sounds)
def test_integer_samples_and_channels_last(case):
    module, inputs = build(case)
    with told("32768"):
        module(*((1000 * x).short() for x in inputs))
    with told(r"audio\.mT"):
        module(*(x.T for x in inputs))


@taking(two_sounds)
def test_a_channel_axis_on_one_side(case):
    module, (sound, target) = build(case)
    for pair in ((sound[:, None], target), (sound, target[:, None])):
        with told("squeeze"):
            module(*pair)
    assert_close(module(sound, target[0]), module(sound, target[0].expand(2, -1)))


@taking(pitch_and_level, violin_controls, performance)
def test_controls_with_a_last_axis_of_one(case):
    module, (first, second, *_) = build(case)
    with told("squeeze"):
        module(first[..., None], second[..., None] if second.ndim == 2 else second)
    if second.ndim == 2:
        with told("squeeze"):
            module(first, second[..., None])


@taking(pitch_and_level, violin_controls)
def test_a_pitch_in_whole_numbers(case):
    module, (f0_hz, level, *_) = build(case)
    assert_close(call(module, f0_hz.long(), level), call(module, f0_hz.floor(), level))


@pytest.mark.parametrize("batch", [3, 5], ids=["another size", "as many items as frames"])
def test_a_transition_for_each_item(batch):
    y, eye = torch.randn(batch, 5, 2), torch.eye(2)
    with told(r"transition\.unsqueeze\(-3\)"):
        ops.kalman_filter(y, eye.expand(batch, 2, 2), eye, eye, eye, eye[0], eye)
    with told(r"transition\.unsqueeze\(-3\)"):
        ops.hmm_posteriors(y, eye.expand(batch, 2, 2), eye[0])


def test_whole_numbers_do_not_round_the_results():
    counts, eye = torch.randint(9, (6, 2)), torch.eye(2)
    for function in (
        lambda x: ops.kalman_filter(x, eye, eye, eye, eye, eye[0], eye),
        lambda x: ops.hmm_posteriors(x, eye, eye[0]),
        lambda x: expression.polynomial_tempo(x[:, 0].cumsum(0), torch.arange(6)),
        ops.soft_dtw,
    ):
        assert_close(function(counts), function(counts.float()))


ROWS = [(0.1 + 0.3 * k, 0.38 + 0.3 * k, note) for k, note in enumerate([69, 72, 76, 74])]
TAKE, SCORE = play(ROWS), Score.from_notes(Notes.from_rows(ROWS))
WHOLE = {
    "track_pitch": pitch.track_pitch,
    "track_voices": pitch.track_voices,
    "separate_voices": lambda x, rate: pitch.separate_voices(x, rate, pitch.track_voices(TAKE, rate)),
    "follow_pitches": lambda x, rate: pitch.follow_pitches(x, rate, torch.tensor([440.0])),
    "detect_onsets": alignment.detect_onsets,
    "align": lambda x, rate: alignment.align(x, rate, SCORE).notes.onsets,
    "analyze": lambda x, rate: expression.analyze(x, rate).split,
    "retime": lambda x, rate: expression.retime(x, rate, SCORE),
    "fit_violin": lambda x, rate: fitting.fit_violin(x, rate, steps=0).controls,
    "fit_waveguide": lambda x, rate: fitting.fit_waveguide(x[:6000], rate, steps=0).controls,
    "transcribe": lambda x, rate: transcription.transcribe(x, rate).confidence,
}


@pytest.mark.filterwarnings("ignore:.*sound like a piano")
@pytest.mark.parametrize("name", WHOLE)
def test_whole_recordings_may_be_arrays(name):
    array = TAKE.numpy()[::-1].copy()[::-1]  # read-only, and with a negative stride
    array.flags.writeable = False
    assert_close(tree_leaves(WHOLE[name](array, RATE)), tree_leaves(WHOLE[name](TAKE, RATE)), equal_nan=True)
    with told("32768"):
        WHOLE[name]((array * 32767).astype(np.int16), RATE)
    with told("channels last"):
        WHOLE[name](np.c_[array, array], RATE)


def test_an_array_can_be_saved(tmp_path):
    io.save_audio(tmp_path / "take.wav", TAKE.double().numpy(), RATE)
    assert_close(io.load_audio(tmp_path / "take.wav").samples, TAKE)
    with told("channels last"):
        io.save_audio(tmp_path / "take.wav", np.zeros((1000, 2)), RATE)


def test_a_nan_pitch_is_a_rest_on_the_violin():
    violin, level = synth.Violin(RATE), torch.full((90,), -20.0)
    f0_hz = torch.tensor([torch.nan, 440, torch.nan]).repeat_interleave(30).requires_grad_()
    with pytest.warns(UserWarning, match="pass voicing"):
        sound = violin(f0_hz, level)
    before, note, after = sound.detach().view(3, -1)
    assert abs(cents(dominant_hz(note), 440)) < 2
    assert max(level_db(before), level_db(after[-1000:])) < level_db(note) - 50
    assert torch.autograd.grad(sound.square().sum(), f0_hz)[0].isfinite().all()
    assert violin(torch.full((9,), torch.inf), level[:9]).isnan().any()


def test_importing_needs_no_cache_folder(tmp_path):
    """Permissions do not stop root, so a file stands where each folder would be made."""
    package = shutil.copytree(
        Path(torchbow.__file__).parent, tmp_path / "torchbow", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    blocked = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(package / "__pycache__" / "none"))
    script = """
import os, torch, torchbow
from torchbow import *
assert torchbow.__file__.startswith(os.getcwd()) and ops.dtw(torch.ones(2, 3)).distance == 3
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | blocked, check=True)
