import gc
import inspect
import os
import random

import numpy as np
import pytest
import torch

from torchbow import fitting, io
from torchbow._internal.dependencies import torchscript_optional
from torchbow.expression.dynamics import paper
from torchbow.synth.plain_piano import synthetic_piano
from torchbow.transcription.synthetic_data import random_piece

with torchscript_optional():  # for the tests that use them as peers
    import gpytorch  # noqa: F401
    import pyro  # noqa: F401

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--shuffle", type=int, metavar="SEED", help="Run the tests in an order drawn with this seed.")


def seed_everything():
    torch.manual_seed(0)
    np.random.seed(0)
    random.seed(0)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """A model or a sound that is made while a file is collected would depend on no seed."""
    before = torch.get_rng_state()
    report = yield
    if not before.equal(torch.get_rng_state()):
        report.outcome, report.longrepr = "failed", f"{collector.nodeid} draws random numbers while it is collected"
    return report


def pytest_collection_modifyitems(config, items):
    if (seed := config.getoption("shuffle")) is not None:
        random.Random(seed).shuffle(items)


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup():
    """A fixture that several tests share is then the same whichever asks for it first."""
    seed_everything()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call():
    seed_everything()


def pytest_collection_finish():
    gc.freeze()  # searching what the imports left, again and again, would take a tenth of the run
    gc.set_threshold(100_000)


@pytest.fixture
def few_sweeps(monkeypatch):
    monkeypatch.setitem(inspect.unwrap(paper.gibbs_dynamics).__kwdefaults__, "sweeps", 80)


@pytest.fixture
def brief_learning(monkeypatch):
    """For tests of what is done with a learned instrument and player, and not of how they sound."""
    monkeypatch.setitem(inspect.unwrap(fitting.learn_instrument).__kwdefaults__, "steps", 10)
    monkeypatch.setattr("torchbow.expression.rendering.player.habits._STEPS", 5)


@pytest.fixture
def brief_gpdm(monkeypatch):
    monkeypatch.setattr("torchbow.transcription.paper.gpdm._KERNEL_FRAMES", 150)
    monkeypatch.setattr("torchbow.transcription.paper.gpdm._KERNEL_STEPS", 15)


@pytest.fixture(params=["numba", "torch"])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def piano_pairs(tmp_path_factory):
    """A folder of four short pieces on the synthetic piano."""
    folder, draws = tmp_path_factory.mktemp("pairs"), np.random.default_rng(7)
    for number in range(4):
        notes = random_piece(8, draws)
        io.save_audio(folder / f"{number}.flac", synthetic_piano(notes, 8, draws), 16000)
        io.save_midi(folder / f"{number}.mid", notes)
    return folder
