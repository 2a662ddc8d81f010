import pytest
import torch
from torch.testing import assert_close

from torchbow.ops import diagonal_band, dtw, soft_dtw


def every_path(rows, columns):
    """All monotone paths, as masks."""

    def to(i, j):
        if i < 0 or j < 0:
            return []
        before = to(i - 1, j) + to(i, j - 1) + to(i - 1, j - 1) if i or j else [[]]
        return [[*path, i * columns + j] for path in before]

    masks = [torch.zeros(rows * columns).index_fill(0, torch.tensor(path), 1) for path in to(rows - 1, columns - 1)]
    return torch.stack(masks).view(-1, rows, columns).double()


@pytest.mark.parametrize("radius", [None, 1])
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (4, 1), (5, 6), (6, 4)])
def test_against_every_path(shape, radius, backend):
    cost, paths = torch.randn(shape).double(), every_path(*shape)
    band = None if radius is None else diagonal_band(*shape, radius)
    if band is not None:
        kept = paths.gather(2, band.expand(len(paths), -1, -1))
        cost, paths = cost.gather(1, band), kept[kept.sum((1, 2)) == paths.sum((1, 2))]
    totals = (paths * cost).sum((1, 2))
    assert_close(tuple(dtw(cost, band=band, backend=backend)), (totals.min(), paths[totals.argmin()]))
    expected = -0.7 * (-totals / 0.7).logsumexp(0), (paths * (-totals / 0.7).softmax(0)[:, None, None]).sum(0)
    assert_close(tuple(soft_dtw(cost, gamma=0.7, band=band, backend=backend)), expected)


@pytest.mark.parametrize("function", [dtw, soft_dtw])
def test_gradients(function, backend):
    band, lengths = diagonal_band(6, 7, 2), torch.tensor([[6, 5], [4, 4]])
    cost = torch.rand(2, *band.shape).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda c: function(c, band=band, lengths=lengths, backend=backend), cost)


@pytest.mark.parametrize("function", [dtw, soft_dtw])
def test_padding_changes_nothing(function, backend):
    cost = torch.rand(2, 7, 8).double()
    distance, alignment = function(cost, lengths=torch.tensor([[7, 8], [4, 5]]), backend=backend)
    alone = function(cost[1, :4, :5], backend=backend)
    assert_close((distance[1], alignment[1]), (alone[0], torch.nn.functional.pad(alone[1], (0, 3, 0, 3))))


@pytest.mark.parametrize("function", [dtw, soft_dtw])
def test_a_broken_band_has_no_path(function, backend):
    distance, alignment = function(torch.ones(2, 2), band=torch.tensor([[0, 1], [4, 5]]), backend=backend)
    assert distance == torch.inf
    assert not alignment.any()


def test_every_diagonal_band_holds_a_path():
    for rows, columns in torch.randint(1, 60, (200, 2)).tolist():
        band = diagonal_band(rows, columns, 0)
        assert (band[0, 0], band[-1, -1]) == (0, columns - 1)
        assert dtw(torch.ones(band.shape), band=band).distance.isfinite()


def test_back_ends_agree_on_a_long_band():
    band = diagonal_band(300, 420, 12)
    cost = torch.rand(3, *band.shape).double()
    for function in (dtw, soft_dtw):
        assert_close(function(cost, band=band, backend="numba"), function(cost, band=band, backend="torch"))


@pytest.mark.parametrize("gamma", [1e-3, 1.0, 300.0])
def test_back_ends_agree_where_the_paths_outnumber_float64(gamma):
    cost = torch.rand(420, 430).double().requires_grad_()
    found = [soft_dtw(cost, gamma=gamma, backend=backend) for backend in ("numba", "torch")]
    assert_close(*found)
    assert_close(*(torch.autograd.grad(x.alignment.square().sum(), cost) for x in found), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("function", [dtw, soft_dtw])
def test_infinity_forbids_a_cell_and_nan_spoils_its_item(function, backend):
    cost = torch.rand(4, 5, 6).double()
    cost[0, 2, 1:], cost[1, 3], cost[2, 4, 0], cost[3, 4:] = torch.inf, torch.inf, torch.nan, torch.nan
    distance, alignment = function(cost, lengths=torch.tensor([[5, 6]] * 3 + [[4, 6]]), backend=backend)
    assert_close((distance[0], alignment[0]), tuple(function(cost[0].clamp(max=1e3))))
    assert (distance[1], alignment[1].sum()) == (torch.inf, 0)
    assert distance[2].isnan() and alignment[2].isnan().all()
    assert_close(distance[3], function(cost[3, :4]).distance)
