import itertools
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from torchbow.ops import Band, hmm_log_likelihood, hmm_posteriors, hmm_sample, hmm_viterbi

KINDS = ["dense", "varying", "forbidden", "band", "varying band"]


def model(kind, frames=5, states=3):
    """Emissions, transition weights and initial weights, and a function that wraps the transition weights."""
    shape = (*[frames] * ("varying" in kind), states, 3 if "band" in kind else states)
    weights, initial = torch.randn(shape).double(), torch.randn(states).double()
    if kind == "forbidden":
        weights, initial[1:] = weights + torch.ones(states, states).triu().log(), -torch.inf
    lowest = -1 if kind == "band" else 0
    return (torch.randn(frames, states).double(), weights, initial), lambda w: Band(w, lowest) if "band" in kind else w


def every_path(emission, transition, initial):
    frames, states = emission.shape

    def step(t, i, j):
        weights, column = (
            (transition[0], j - i - transition.lowest) if isinstance(transition, Band) else (transition, j)
        )
        row = (weights[t] if weights.ndim == 3 else weights)[i]
        return row[column] if 0 <= column < len(row) else -torch.inf

    paths = list(itertools.product(range(states), repeat=frames))
    scores = [
        initial[p[0]] + emission[range(frames), p].sum() + sum(step(t, p[t], p[t + 1]) for t in range(frames - 1))
        for p in paths
    ]
    return torch.tensor(paths), torch.stack(scores)


@pytest.mark.parametrize("frames", [1, 2, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_against_every_path(kind, frames, backend):
    (emission, weights, initial), wrap = model(kind, frames)
    args = emission, wrap(weights), initial
    paths, scores = every_path(*args)
    marginals = (torch.nn.functional.one_hot(paths, 3) * scores.softmax(0)[:, None, None]).sum(0)
    assert_close(hmm_log_likelihood(*args, backend=backend), scores.logsumexp(0))
    assert_close(hmm_posteriors(*args, backend=backend), marginals)
    assert_close(hmm_viterbi(*args, backend=backend), paths[scores.argmax()])


@pytest.mark.parametrize("kind", KINDS)
def test_samples_follow_the_joint_posterior(kind, backend):
    (emission, weights, initial), wrap = model(kind, 3)
    paths, scores = every_path(emission, wrap(weights), initial)
    drawn = hmm_sample(emission.expand(4000, -1, -1), wrap(weights), initial, backend=backend)
    shares = (drawn[:, None] == paths).all(-1).double().mean(0)
    assert_close(shares, scores.softmax(0), atol=0.025, rtol=0)
    assert not shares[scores.isinf()].any()


@pytest.mark.parametrize("function", [hmm_log_likelihood, hmm_posteriors])
@pytest.mark.parametrize("kind", KINDS)
def test_gradients(kind, function, backend):
    inputs, wrap = model(kind)
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(lambda e, w, i: function(e, wrap(w), i, backend=backend), inputs)


@pytest.mark.parametrize("function", [hmm_log_likelihood, hmm_posteriors, hmm_viterbi])
@pytest.mark.parametrize("kind", KINDS)
def test_padding_changes_nothing(kind, function, backend):
    (_, weights, initial), wrap = model(kind, 9)
    emission, lengths = torch.randn(3, 9, 3).double(), torch.tensor([9, 4, 1])
    together = function(emission, wrap(weights), initial, lengths=lengths, backend=backend)
    for item, n, result in zip(emission, lengths, together):
        alone = function(item[:n], wrap(weights[:n] if "varying" in kind else weights), initial, backend=backend)
        assert_close(result[:n] if result.ndim else result, alone)


def test_a_path_far_behind_survives_with_its_gradient(backend):
    emission = torch.tensor([[-900.0, 0.0]] * 6 + [[0.0, -torch.inf]], requires_grad=True)
    args = emission, torch.tensor([[0.5, 0.5], [0.0, 1.0]]).log(), torch.zeros(2)
    total = hmm_log_likelihood(*args, backend=backend)
    assert total.item() == pytest.approx(-5400 - 6 * 0.693147)
    assert_close(torch.autograd.grad(total, emission)[0], torch.tensor([[1.0, 0.0]] * 7))
    assert_close(hmm_posteriors(*args, backend=backend), torch.tensor([[1.0, 0.0]] * 7))


def test_an_impossible_sequence_has_finite_gradients(backend):
    emission = torch.tensor([[0.0, -torch.inf], [-torch.inf, 0.0], [0.0, 0.0]], requires_grad=True)
    total = hmm_log_likelihood(emission, torch.eye(2).log(), torch.zeros(2), backend=backend)
    assert total == -torch.inf
    assert not torch.autograd.grad(total, emission)[0].any()


@pytest.mark.parametrize("kind", KINDS)
def test_back_ends_agree_on_long_peaked_input(kind):
    (emission, weights, initial), wrap = model(kind, 700, 6)
    args = 40 * emission, wrap(weights), initial
    for function in (hmm_log_likelihood, hmm_posteriors, hmm_viterbi):
        assert_close(function(*args, backend="numba"), function(*args, backend="torch"))


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match="log_transition"):
        hmm_viterbi(torch.zeros(5, 3), torch.zeros(4, 3, 3), torch.zeros(3))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("which", range(3))
@pytest.mark.parametrize("kind", ["dense", "forbidden", "band"])
def test_a_weight_that_is_no_number_spoils_its_own_item(kind, which, bad, backend):
    inputs, wrap = model(kind)
    emission, weights, initial = batch = [x.expand(2, *x.shape).clone() for x in inputs]
    batch[which][(0, 1, 1)[: batch[which].ndim]] = bad
    args = emission, wrap(weights[:, None]), initial
    for function in (hmm_log_likelihood, hmm_posteriors):
        found = function(*args, backend=backend)
        assert found[0].isnan().all()
        assert_close(found[1], function(inputs[0], wrap(inputs[1]), inputs[2]))
    for function in (hmm_viterbi, hmm_sample):
        assert (function(*args, backend=backend) >= 0).sum(1).tolist() == [0, 5]


@pytest.mark.parametrize("transition", [torch.eye(2).log(), torch.zeros(2, 2)], ids=["forbidden", "connected"])
def test_an_impossible_sequence_has_no_posteriors_and_no_path(transition, backend):
    args = torch.tensor([[0.0, 0.0], [-torch.inf, -torch.inf], [0.0, 0.0]]), transition, torch.zeros(2)
    assert hmm_posteriors(*args, backend=backend).isnan().all()
    assert hmm_viterbi(*args, backend=backend).tolist() == hmm_sample(*args, backend=backend).tolist() == [-1] * 3


def test_nan_in_the_padding_reaches_no_gradient(backend):
    inputs, _ = model("varying")
    inputs[0][3:], inputs[1][2:] = torch.nan, torch.nan
    total = hmm_log_likelihood(*(x.requires_grad_() for x in inputs), lengths=torch.tensor(3), backend=backend)
    assert all(x.isfinite().all() for x in (total, *torch.autograd.grad(total, inputs)))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_a_long_dense_chain_with_a_forbidden_way_fits_in_a_gigabyte():
    """A scan over all its products at once would need four."""
    script = """
import re, torch
from torchbow import ops
def peak(): return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 2**20
emission, transition = torch.randn(2000, 64, requires_grad=True), torch.zeros(64, 64)
transition[0, 1] = -torch.inf
before, args = peak(), (emission, transition.requires_grad_(), torch.zeros(64))
ops.hmm_log_likelihood(*args, backend="torch").backward()
assert peak() - before < 1, peak() - before
assert torch.allclose(emission.grad, ops.hmm_posteriors(*args), atol=1e-6)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
