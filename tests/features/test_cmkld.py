import numpy as np
import pytest
import scipy.ndimage
import torch
from sounds import RATE, play, tone

from torchbow.features import CMKLD, ComplexDomain, ComplexMelSpectrum, dynamic_threshold


def test_cmkld_is_the_complex_divergence_of_eq_3_1():
    audio = play([(0.1, 0.3, 70)]).double()
    magnitude, deviation = (x.numpy() for x in ComplexMelSpectrum(RATE)(audio))
    observed, predicted = magnitude[2:] * np.exp(1j * deviation[2:]), magnitude[:-2]
    assert magnitude.sum(-1) == pytest.approx(1)
    assert CMKLD(RATE)(audio)[2:].numpy() == pytest.approx(
        np.abs(observed * np.log(observed / predicted)).sum(-1), abs=1e-5
    )


@pytest.mark.parametrize("kind", [CMKLD, ComplexDomain])
def test_a_jump_in_phase_alone_is_a_surprise(kind):
    audio = tone(81, 0.6)
    audio[4800:] *= -1
    strength = kind(RATE, window=0.02)(audio)[10:-10]
    assert strength.argmax() + 10 == pytest.approx(60, abs=2)
    assert strength.max() > 20 * strength.median()


def test_the_threshold_is_eq_3_9():
    strength = torch.rand(101)
    expected = 0.7 * scipy.ndimage.median_filter(strength, 21, mode="nearest") + np.median(strength) / 2
    assert dynamic_threshold(strength, 10, 0.7).numpy() == pytest.approx(expected)
