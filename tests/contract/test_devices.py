"""Every public module and op off the CPU: on the stand-ins with real values, and on meta tensors for shapes."""

import copy

import pytest
import torch
from cases import build, call, gradients
from standin import PlacementError, StandIn
from torch.testing import assert_close

from torchbow import ops, synth
from torchbow.synth.waveguide.base import Waveguide

LOOP_COPIES = 3  # to the CPU, of a waveguide's controls, noise and past
OP_COPIES = {"banded_posteriors": 8, "dtw": 3, "soft_dtw": 3}  # the other loops that run there


def agree(found, expected):
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected):
        assert (ours - theirs).norm() <= 2e-3 * theirs.norm() + 1e-5


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_values_and_gradients_agree_with_the_cpu(case, kind, request):
    module, inputs = build(case, device="cpu")
    options = {"lengths": torch.tensor([inputs[0].shape[1], inputs[0].shape[1] - 2])} if case.takes_lengths else {}
    expected = call(module, *inputs, **options)
    with StandIn(kind) as stand_in:
        moved, there = copy.deepcopy(module).to(kind), [x.detach().to(kind).requires_grad_() for x in inputs]
        outputs = call(moved, *there, **options)
        copies = LOOP_COPIES * isinstance(module, Waveguide) + OP_COPIES.get(request.node.callspec.id.split("-")[0], 0)
        assert kind == "mps" or stand_in.host_reads == copies
        assert {x.device.type for x in outputs} == {kind}
        found = [x.cpu() for x in (*outputs, *gradients(moved, there, outputs))]
    agree(found, (*expected, *gradients(module, inputs, expected)))


def test_shapes_need_no_values(case):
    module, inputs = build(case, device="meta")
    outputs = call(module, *inputs)
    assert all(x.is_meta for x in (*outputs, *gradients(module, inputs, outputs)))


def samplers(device, generator):
    x, eye = torch.linspace(-2, 2, 60).sin().view(2, 10, 3).to(device), torch.eye(3, device=device)
    f0_hz, level_db = 300 + x[..., 0], x[..., 1]
    return [
        ops.kalman_sample(x, 0.5 * eye, eye, eye, eye, eye[0], eye, generator=generator),
        ops.hmm_sample(x, eye, eye[0], generator=generator).float(),
        synth.Violin(8000).to(device)(f0_hz, level_db, bow_noise_db=level_db[..., None], generator=generator),
        synth.Clarinet(8000).to(device)(f0_hz, noise=0.2, generator=generator),
    ]


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_generator_on_the_cpu_gives_the_same_draws(kind):
    with StandIn(kind):
        found = [x.cpu() for x in samplers(kind, torch.Generator().manual_seed(0))]
    agree(found, samplers("cpu", torch.Generator().manual_seed(0)))


def one_forbidden(x):
    transition = x.new_zeros(x.shape[-1], x.shape[-1])
    transition[0, 1] = -torch.inf
    return x, transition, x[0]


OVER_TIME = {
    "kalman_smoother": lambda x: ops.kalman_smoother(
        x[:, :2], *[x.new_ones(2).diag()] * 4, x[0, :2], x.new_ones(2).diag()
    ),
    "small HMM": lambda x: ops.hmm_posteriors(*one_forbidden(x[:, :4])),
    "large HMM": lambda x: ops.hmm_posteriors(*one_forbidden(x)),
    "viterbi": lambda x: ops.hmm_viterbi(*one_forbidden(x)),
    "sample": lambda x: ops.hmm_sample(*one_forbidden(x)),
    "band": lambda x: ops.hmm_log_likelihood(x, ops.Band(x[:64, :2]), x[0]),
    "dtw": ops.dtw,
    "soft_dtw": ops.soft_dtw,
    "oscillators": lambda x: ops.oscillator_bank(200 + x[:, 0], x[:, :4], sample_rate=8000, hop_samples=80),
    "clarinet": lambda x: synth.Clarinet(8000).to(x.device)(200 + x[:, 0]),
    "bowed string": lambda x: synth.BowedString(8000).to(x.device)(200 + x[:, 0]),
}


@pytest.mark.parametrize("name", OVER_TIME)
def test_launches_do_not_grow_with_time(name):
    def launches(frames):
        with StandIn() as stand_in:
            OVER_TIME[name](torch.randn(frames, 64, device="cuda"))
        return stand_in.launches

    assert launches(2048) < 2 * launches(128)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_the_gpu_agrees_with_the_cpu(case):
    module, inputs = build(case, dtype=torch.float64, device="cpu")
    plays = isinstance(module, synth.Violin | synth.Clarinet | synth.BowedString | synth.Performer)
    options = {"generator": torch.default_generator} if plays else {}
    expected = call(module, *inputs, **options)
    assert_close(call(module.cuda(), *(x.cuda() for x in inputs), **options), expected, check_device=False)


@pytest.mark.parametrize(
    "breach",
    [
        lambda x: x + torch.ones(3),
        lambda x: x.numpy(),
        lambda x: x.double(),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.rand(3, device=x.device, generator=torch.Generator()),
    ],
)
def test_the_stand_in_refuses_what_a_device_would(breach):
    with StandIn("mps"), pytest.raises(PlacementError):
        breach(torch.ones(3, device="mps"))


def test_a_violin_makes_few_calls_on_a_device():
    with StandIn() as stand_in:
        violin, frames = synth.Violin(44100).to("cuda"), torch.full((2, 100), 440.0, device="cuda")
        controls = (
            frames,
            -frames,
            torch.zeros(2, 100, 60).to(frames),
            torch.zeros(2, 100, 64).to(frames),
            -frames,
            frames,
        )
        before = stand_in.launches
        violin(*controls)
        assert stand_in.launches - before <= 300
