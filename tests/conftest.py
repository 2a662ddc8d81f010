import os

import numpy as np
import pytest
import torch

from torchbow import io
from torchbow.synth.plain_piano import synthetic_piano
from torchbow.transcription.practice import random_piece

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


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
