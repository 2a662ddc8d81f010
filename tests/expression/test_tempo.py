import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchbow.expression import local_tempo, polynomial_tempo

BEATS = torch.tensor([1, 0.5, 0.5, 2, 1] * 12).double().cumsum(0)


def intended(period):
    return 3 + torch.nn.functional.pad((period[:-1] * BEATS.diff()).cumsum(0), (1, 0))


def test_the_polynomial_is_generalised_least_squares_on_the_durations():
    onsets = intended(0.5 + 1e-4 * (BEATS - 20) ** 2) + 0.02 * torch.randn(60)
    powers, difference = BEATS.numpy()[:, None] ** np.arange(3), np.diff(np.eye(60), axis=0)
    design, precision = powers[:-1] * BEATS.diff().numpy()[:, None], np.linalg.inv(difference @ difference.T)
    weights = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ onsets.diff().numpy())
    assert polynomial_tempo(onsets, BEATS, max_order=2).bpm.numpy() == pytest.approx(60 / (powers @ weights))


def test_aic_keeps_a_steady_tempo_steady():
    curves = polynomial_tempo(intended(0 * BEATS + 0.6) + 0.03 * torch.randn(100, 60), BEATS)
    assert (curves.bpm.std(-1) < 1e-6).float().mean() > 0.6


@pytest.mark.parametrize("function", [polynomial_tempo, local_tempo])
def test_slips_go_and_a_ritardando_stays_despite_a_missing_note(function):
    true = intended(0.5 + 0.3 * (BEATS / 60) ** 2)
    onsets = true + 0.04 * torch.randn(20, 60)
    onsets[:, 7] = torch.nan
    curves = function(onsets, BEATS)
    assert (curves.intended - true).square().mean().sqrt() < 0.015
    assert_close(function(onsets[3], BEATS).intended, curves.intended[3])


def test_the_local_curve_keeps_fermatas():
    pauses = torch.zeros(60).index_put((torch.tensor([20, 41]),), torch.tensor([1.5, 0.35]))
    curve = local_tempo(intended(0 * BEATS + 0.6) + pauses.cumsum(0) + 0.02 * torch.randn(60), BEATS)
    assert curve.pauses.numpy() == pytest.approx(pauses.numpy(), abs=0.05)
    assert curve.bpm.numpy() == pytest.approx(100, abs=2)


def test_the_local_curve_follows_rubato_through_a_long_piece():
    beats = torch.arange(600).double()
    true = 0.5 * beats + 0.3 * torch.sin(beats / 4)
    assert (local_tempo(true + 0.03 * torch.randn(600), beats).intended - true).std() < 0.016


@pytest.mark.parametrize("function", [polynomial_tempo, local_tempo])
@pytest.mark.parametrize("count", [2, 3, 14])
def test_gradients_reach_the_onsets(function, count):
    onsets = (0.5 * BEATS + 0.01 * torch.randn(60))[:count].requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: function(x, BEATS[:count])[:3], onsets, fast_mode=True, eps=1e-4, atol=1e-3
    )
