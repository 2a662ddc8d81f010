"""What every public module promises."""

import io

import pytest
import torch
from cases import ABSTRACT, CASES
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchbow

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture(params=CASES, ids=lambda kind: kind.__name__)
def case(request):
    return CASES[request.param]


def build(case, scale=0.1, short=False, dtype=torch.float32, device=DEVICE, per_item=False):
    module = (case.per_item if per_item and case.per_item else case.make)()
    return module.to(device, dtype), [x.to(device, dtype).requires_grad_() for x in case.inputs(scale, short)]


def call(module, *inputs, **options):
    torch.manual_seed(1)
    return tuple(
        x for x in tree_leaves(module(*inputs, **options)) if isinstance(x, torch.Tensor) and x.is_floating_point()
    )


def gradients(module, inputs, outputs):
    wanted = [*inputs, *(p for p in module.parameters() if p.requires_grad)]
    return torch.autograd.grad(sum(x.float().sum() for x in outputs), wanted, materialize_grads=True)


def test_no_public_module_is_left_out():
    packages = [getattr(torchbow, name) for name in torchbow.__all__]
    public = [getattr(package, name) for package in packages for name in package.__all__]
    assert {kind for kind in public if isinstance(kind, type) and issubclass(kind, torch.nn.Module)} == set(
        CASES
    ) | ABSTRACT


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
    torch.compiler.reset()
    module, inputs = build(case, dtype=torch.float64)
    compiled = call(torch.compile(module, backend="aot_eager", fullgraph=True), *inputs)
    eager = call(module, *inputs)
    assert_close((compiled, gradients(module, inputs, compiled)), (eager, gradients(module, inputs, eager)))


class OneDevice(TorchDispatchMode):
    """Refuses mixed devices, as CUDA does. Meta tensors have no values, so waiting on the host fails too."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        devices = {x.device for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor) and x.ndim}
        assert len(devices) <= 1, f"{function} mixes {devices}"
        return function(*args, **kwargs or {})


def test_stays_on_its_device_and_never_waits_for_it(case):
    module, inputs = build(case, device="meta")
    with OneDevice():
        outputs = call(module, *inputs)
        assert all(x.is_meta for x in (*outputs, *gradients(module, inputs, outputs)))
