import pytest
import torch
from test_modules import OneDevice
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from torchbow import ops


def kalman(function):
    return lambda x: function(
        x[..., :2], 0.3 * x[0, :3], x[0].T @ x[0], x[1, :2], x[0, :2] @ x[0, :2].T, x[0, 0], x[1].T @ x[1]
    )


def hmm(function, wrap):
    return lambda x: function(x, wrap(x[0, :3]), x[0, 0], lengths=torch.full((2,), 4, device=x.device))


HMM = ops.hmm_log_likelihood, ops.hmm_posteriors, ops.hmm_viterbi
CALLS = {
    **{f.__name__: kalman(f) for f in (ops.kalman_log_likelihood, ops.kalman_filter, ops.kalman_smoother)},
    **{f.__name__: hmm(f, lambda weights: weights) for f in HMM},
    **{f"banded {f.__name__}": hmm(f, ops.Band) for f in HMM},
    "dtw": ops.dtw,
    "soft_dtw": ops.soft_dtw,
}
SAMPLERS = {"kalman_sample": kalman(ops.kalman_sample), "hmm_sample": hmm(ops.hmm_sample, ops.Band)}


@pytest.mark.parametrize("name", CALLS | SAMPLERS)
def test_ops_stay_on_their_device_and_never_wait_for_it(name):
    with OneDevice():
        assert all(x.is_meta for x in tree_leaves((CALLS | SAMPLERS)[name](torch.empty(2, 5, 3, device="meta"))))


@pytest.mark.parametrize("name", CALLS)
def test_ops_compile_whole(name):
    torch.compiler.reset()
    x = torch.randn(2, 5, 3).double().requires_grad_()
    assert_close(torch.compile(CALLS[name], backend="aot_eager", fullgraph=True)(x), CALLS[name](x))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@pytest.mark.parametrize("name", CALLS)
def test_the_gpu_agrees_with_the_cpu(name):
    x = torch.randn(2, 5, 3).double()
    assert_close(CALLS[name](x.cuda()), CALLS[name](x), check_device=False)
