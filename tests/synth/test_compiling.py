"""One compiled graph serves every length."""

import shutil

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch.testing import assert_close

from torchbow import io, synth

RATE = 8000


@pytest.fixture(autouse=True)
def fresh_caches():
    torch._dynamo.reset_code_caches()


def in_a_room():
    violin, room = synth.Violin(RATE, harmonics=8), synth.Room(RATE, decay=0.2)
    return lambda f0_hz, seed: room(violin.stream(ideal(f0_hz), synth.ViolinState(seed))[0])


def ideal(f0_hz):
    zero = f0_hz.new_zeros(())
    return synth.ViolinControls(f0_hz, zero - 20, f0_hz.new_zeros(8), zero - 20, zero - 20, zero + 1)


def learned():
    instrument = io.load_instrument("cello").at_rate(RATE)
    return lambda f0_hz, seed: instrument.stream(
        synth.InstrumentControls.of(f0_hz, -20.0), synth.InstrumentState(seed)
    )[0]


def graphs(play, backend, lengths):
    counter = CompileCounterWithBackend(backend)
    compiled = torch.compile(play, fullgraph=True, backend=counter, dynamic=True)
    for frames in lengths:
        f0_hz = torch.full((3, frames), 220.0, requires_grad=True)
        sounds = [function(f0_hz, torch.tensor(1)) for function in (compiled, play)]
        assert_close(*sounds, atol=1e-4, rtol=0)
        found, expected = (torch.autograd.grad(x.square().sum(), f0_hz)[0] for x in sounds)
        assert (found - expected).norm() < 0.01 * expected.norm()
    return counter.frame_count


@pytest.mark.parametrize("make", [in_a_room, learned])
def test_one_graph_for_all_lengths(make):
    assert graphs(make(), "eager", (21, 5, 37, 130, 1100)) == 1


@pytest.mark.skipif(not shutil.which("g++"), reason="inductor needs a C++ compiler")
def test_inductor():
    """Inductor sums long axes in another way than short ones, so it may compile once more."""
    assert graphs(in_a_room(), "inductor", range(21, 43, 2)) <= 2
