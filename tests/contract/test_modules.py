"""What every public module and op promises."""

import copy
import io

import pytest
import torch
from cases import ABSTRACT, CASES, DEVICE, build, build_for_tracing, call, gradients
from torch.testing import assert_close

import torchbow

# It takes no tensors, and tests/expression/test_player.py holds it to the same.
ON_SCORES = {torchbow.expression.Player}
# They mean nothing before they are fitted, and tests/transcription/test_own_features.py holds them to the same.
ON_EXAMPLES = {
    getattr(torchbow.transcription, x) for x in ("ExactRegression", "SparseRegression", "SharedGPLVM", "OnlineGPDM")
}


def test_no_public_module_is_left_out():
    packages = [getattr(torchbow, name) for name in torchbow.__all__]
    public = [getattr(package, name) for package in packages for name in package.__all__]
    assert {kind for kind in public if isinstance(kind, type) and issubclass(kind, torch.nn.Module)} == {
        *CASES,
        *ABSTRACT,
        *ON_SCORES,
        *ON_EXAMPLES,
    }


def test_gradcheck(case):
    module, inputs = build(case, dtype=torch.float64)
    names = [name for name, p in module.named_parameters() if p.requires_grad]
    parameters = [(p + 0.01 * torch.rand_like(p)).detach().requires_grad_() for p in map(module.get_parameter, names)]

    def function(*values):
        return call(
            lambda: torch.func.functional_call(module, dict(zip(names, values[len(inputs) :])), values[: len(inputs)])
        )

    assert all(x.dtype == torch.float64 for x in function(*inputs, *parameters))
    assert torch.autograd.gradcheck(
        function, [*inputs, *parameters], fast_mode=True, eps=1e-7, atol=1e-4, nondet_tol=1e-9
    )


@pytest.mark.parametrize(
    ("scale", "short"), [(0.0, False), (1e-20, False), (0.1, True)], ids=["silence", "1e-20", "one frame"]
)
def test_finite_values_and_gradients(case, scale, short):
    module, inputs = build(case, scale, short)
    outputs = call(module, *inputs)
    assert all(x.isfinite().all() for x in (*outputs, *gradients(module, inputs, outputs)))


def test_batch_equals_loop(case):
    module, inputs = build(case, dtype=torch.float64, per_item=True)
    together = call(module, *inputs)
    assert_close(tuple(x[1] for x in together), call(module, *(x[1] for x in inputs)))
    assert_close(tuple(x[:, None] for x in together), call(module, *(x[:, None] for x in inputs)))


@pytest.mark.parametrize("kind", [kind for kind in CASES if CASES[kind].takes_lengths], ids=lambda kind: kind.__name__)
def test_padding_changes_nothing(kind):
    module, inputs = build(CASES[kind], dtype=torch.float64, per_item=True)
    length = 2 * inputs[0].shape[1] // 3 + 1
    together = call(module, *inputs, lengths=torch.tensor([inputs[0].shape[1], length], device=DEVICE))
    for padded, alone in zip(together, call(module, *(x[1, :length] for x in inputs))):
        assert_close(padded[1][tuple(map(slice, alone.shape))], alone)


def test_bfloat16_autocast(case):
    module, inputs = build(case)
    with torch.autocast(DEVICE, torch.bfloat16):
        mixed = call(module, *inputs)
        assert all(x.isfinite().all() for x in call(module, *(x.bfloat16() for x in inputs)))
    assert all(x.isfinite().all() for x in gradients(module, inputs, mixed))
    for found, exact in zip(mixed, call(module, *inputs)):
        assert (found - exact).norm() <= 0.03 * exact.norm() + 1e-3 * exact.numel() ** 0.5


def test_state_dict_round_trip(case):
    module, inputs = build(case)
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.01 * torch.randn_like(parameter)
    file, fresh = io.BytesIO(), case.make().to(DEVICE)
    torch.save(module.state_dict(), file)
    call(fresh, *inputs)  # fills whatever it caches
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(call(fresh, *inputs), call(module, *inputs))
    assert sum(x.numel() for x in module.state_dict().values()) < 2 * sum(p.numel() for p in module.parameters()) + 200


def test_compile(case):
    torch._dynamo.reset_code_caches()
    module, inputs = build_for_tracing(case)
    compiled = call(torch.compile(module, backend="aot_eager", fullgraph=True, dynamic=False), *inputs)
    eager = call(module, *inputs)
    assert_close((compiled, gradients(module, inputs, compiled)), (eager, gradients(module, inputs, eager)))


def test_an_empty_batch(case):
    module, inputs = build(case, per_item=True)
    empty = call(module, *(x[:0] for x in inputs))
    assert [x.shape for x in empty] == [x[:0].shape for x in call(module, *inputs)]
    assert not any(x.any() for x in gradients(module, inputs, empty))


def test_results_may_be_edited_in_place(case):
    module, inputs = build(case, dtype=torch.float64)
    untouched, expected = [x.detach().clone() for x in inputs], tuple(2 * x for x in call(module, *inputs))
    edited = tuple(x.mul_(2) for x in call(module, *inputs))
    assert_close((edited, gradients(module, inputs, edited)), (expected, gradients(module, inputs, expected)))
    assert_close(inputs, untouched)


@pytest.mark.filterwarnings("ignore:f0_hz has NaN")
def test_a_nan_shows_in_its_own_item_alone(case):
    module, inputs = build(case, per_item=True)
    clean = call(module, *inputs)
    for k in range(0 if case.shows_nan else 1, len(inputs)):
        spoiled = [x.detach().clone() for x in inputs]
        spoiled[k][(0,) * spoiled[k].ndim] = torch.nan
        outputs = call(module, *(x.requires_grad_() for x in spoiled))
        assert any(x[0].isnan().any() for x in outputs), f"input {k}"
        assert_close(tuple(x[1] for x in outputs), tuple(x[1] for x in clean))
        assert all(x[1].isfinite().all() for x in gradients(module, spoiled, outputs)[: len(inputs)])


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("kind", CASES, ids=lambda kind: kind.__name__)
def test_a_cast_to_half_precision_rounds_only_parameters_and_results(kind, half):
    module, inputs = build(CASES[kind], dtype=half)
    outputs = call(module, *inputs)
    assert all(x.dtype == half or x.ndim < 2 for x in outputs)
    assert all(x.isfinite().all() for x in outputs)
    assert not any(x.isnan().any() for x in gradients(module, inputs, outputs)[: len(inputs)])
    for found, exact in zip(outputs, call(module.float(), *(x.float() for x in inputs))):
        assert (found - exact).norm() <= 0.05 * exact.norm() + 1e-3 * exact.numel() ** 0.5
    fresh = CASES[kind].make()
    assert_close(*(dict(x.cpu().float().named_buffers()) for x in (copy.deepcopy(fresh).to(half), fresh)))
