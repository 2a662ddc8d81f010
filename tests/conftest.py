import gc
import inspect
import os

import numpy as np
import pytest
import torch

from torchbow import io
from torchbow.expression import paper
from torchbow.synth.plain_piano import synthetic_piano
from torchbow.transcription.practice import random_piece

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_collection_finish():
    """Searching what the imports left, again and again, would take a tenth of the run."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture
def few_sweeps(monkeypatch):
    monkeypatch.setitem(inspect.unwrap(paper.gibbs_dynamics).__kwdefaults__, "sweeps", 80)


@pytest.fixture
def brief_gpdm(monkeypatch):
    monkeypatch.setattr("torchbow.transcription.paper.gpdm._KERNEL_FRAMES", 150)
    monkeypatch.setattr("torchbow.transcription.paper.gpdm._KERNEL_STEPS", 15)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["numba", "torch"])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def piano_pairs(tmp_path_factory):
    """A folder of four short pieces on the synthetic piano."""
    folder, random = tmp_path_factory.mktemp("pairs"), np.random.default_rng(7)
    for number in range(4):
        notes = random_piece(8, random)
        io.save_audio(folder / f"{number}.flac", synthetic_piano(notes, 8, random), 16000)
        io.save_midi(folder / f"{number}.mid", notes)
    return folder
