import math

import pytest
import torch
from torch.testing import assert_close

from torchbow.ops import oscillator_bank


def sample_by_sample(f0_hz, amplitudes, rate, hop):
    audio, phase = [], 0.0
    for k in range(len(f0_hz) - 1):
        for i in range(hop):
            level = torch.lerp(amplitudes[k], amplitudes[k + 1], i / hop)
            audio.append(sum(a * math.sin(2 * math.pi * n * phase) for n, a in enumerate(level.tolist(), 1)))
            phase += float(torch.lerp(f0_hz[k], f0_hz[k + 1], (i + 0.5) / hop)) / rate
    return torch.tensor(audio, dtype=torch.float64)


def test_matches_a_sum_of_sines(backend):
    f0, amplitudes = 100 + 300 * torch.rand(6).double(), torch.randn(6, 5).double()
    audio = oscillator_bank(f0, amplitudes, sample_rate=8000, hop_samples=37, backend=backend).audio
    assert_close(audio, sample_by_sample(f0, amplitudes, 8000, 37))


def test_gradients_where_harmonics_cross_the_nyquist_frequency(backend):
    inputs = 700 + 600 * torch.rand(2, 4).double(), torch.randn(2, 4, 6).double(), torch.rand(2).double()

    def bank(f0, amplitudes, phase):
        return oscillator_bank(f0, amplitudes, sample_rate=8000, hop_samples=16, phase=phase, backend=backend)

    assert torch.autograd.gradcheck(bank, [x.requires_grad_() for x in inputs])


def test_nothing_folds_back(backend):
    audio = oscillator_bank(
        torch.full((101,), 1700.0), torch.ones(101, 20), sample_rate=8000, hop_samples=80, backend=backend
    )[0]
    spectrum = torch.fft.rfft(audio).abs() / 4000
    assert_close(spectrum[[1700, 3400]], torch.ones(2), atol=1e-4, rtol=0)
    assert (spectrum > 1e-4).sum() == 2


def test_phase_does_not_drift_in_ten_minutes():
    audio = oscillator_bank(torch.full((60001,), 441.0), torch.ones(60001, 1), sample_rate=8000, hop_samples=80).audio
    assert_close(audio[-8000:], audio[:8000], atol=1e-5, rtol=0)


def test_float32_holds_up_to_high_harmonics():
    f0, amplitudes = 60 + torch.rand(20), torch.rand(20, 200) / 20
    single, double = (
        oscillator_bank(f0, a, sample_rate=44100, hop_samples=441).audio for a in (amplitudes, amplitudes.double())
    )
    assert_close(single.double(), double, atol=1e-4, rtol=0)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="frames"):
        oscillator_bank(torch.ones(3), torch.ones(4, 2), sample_rate=8000, hop_samples=8)
    with pytest.raises(ValueError, match="backend"):
        oscillator_bank(torch.ones(3), torch.ones(3, 2), sample_rate=8000, hop_samples=8, backend="jax")
