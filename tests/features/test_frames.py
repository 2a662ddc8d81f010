import numpy as np
import pytest
import scipy.fft
import scipy.signal
import torch
from torch.testing import assert_close

from torchbow._internal.tensors import local_maxima
from torchbow.features import MFCC, frame_times, spectral_peaks
from torchbow.features.frames import fft_size, in_chunks, loud_level, magnitude, stft
from torchbow.features.loudness import Loudness, loudness_of
from torchbow.features.resampling import resample, resample_blocks


def test_mfcc_follows_the_auditory_toolbox():
    audio = torch.randn(4000).double()
    emphasised = np.pad(scipy.signal.lfilter([1, -0.97], 1, audio), 128)
    frames = np.lib.stride_tricks.sliding_window_view(emphasised, 256)[::101] * scipy.signal.get_window("hamming", 256)
    edges = np.r_[133.3333 + 66.6667 * np.arange(13), 933.3333 * 1.0711703 ** np.arange(1, 30)]
    hz = np.fft.rfftfreq(512, 1 / 44100)
    bank = np.array([np.interp(hz, edges[i : i + 3], [0, 2 / (edges[i + 2] - edges[i]), 0]) for i in range(40)])
    expected = scipy.fft.dct(np.log10(np.abs(np.fft.rfft(frames, 512)) @ bank.T), norm="ortho")[:, :13]
    difference = MFCC(44100)(audio).numpy() - expected
    assert np.abs(difference[:, 1:]).max() < 1e-4
    assert np.ptp(difference[:, 0]) < 1e-4  # the scale of the transform shifts c0 alone


def test_peaks_fall_between_bins():
    audio = 0.3 * torch.sin(2 * torch.pi * 1234.5 / 16000 * torch.arange(4000))
    peaks = spectral_peaks(magnitude(stft(audio, torch.hann_window(512), 2000, 1024))[1], 16000 / 1024, 3)
    assert (peaks.hz[0].item(), peaks.amplitude[0].item()) == pytest.approx((1234.5, 0.3), rel=2e-3)


def test_chunks_equal_one_run():
    def analyse(audio):
        return magnitude(stft(audio, torch.hann_window(64), 10))

    for length in torch.randint(1, 900, (20,)).tolist():
        audio = torch.randn(2, length)
        assert_close(in_chunks(analyse, audio, 10, margin=4, most=7), analyse(audio))


@pytest.mark.parametrize("old", [8000, 44100, 48000, 44056])
def test_resampling_in_blocks_keeps_a_tone_in_phase(old):
    audio = torch.sin(2 * torch.pi * 440 * torch.arange(3 * old).double() / old)
    whole = resample(audio, old, 16000)
    assert_close(torch.cat(list(resample_blocks(audio.split(5000), old, 16000))), whole)
    assert_close(
        whole[100:47900], torch.sin(2 * torch.pi * 440 * torch.arange(100, 47900).double() / 16000), atol=5e-3, rtol=0
    )


def test_frame_times_follow_the_rounded_hop():
    assert frame_times(360001, 22050, 0.01)[-1] == pytest.approx(360000 * 220 / 22050, abs=1e-9)


def test_the_loud_level_ignores_silence():
    noise = 0.2 * torch.randn(16000)
    assert loud_level(torch.cat([torch.zeros(800000), noise]), 16000).item() == pytest.approx(0.2, rel=0.02)


def test_fft_sizes_are_even_and_near():
    assert all(n <= fft_size(n) <= 1.2 * n + 2 and fft_size(n) % 2 == 0 for n in range(1, 3000))


@pytest.mark.parametrize("radius", [1, 3, 50])
def test_a_local_maximum_is_the_first_greatest_of_its_window(radius):
    rows = torch.randint(4, (3, 40), generator=torch.Generator().manual_seed(radius)).float()
    expected = [
        [row[max(k - radius, 0) : k + radius + 1].argmax() == min(k, radius) for k in range(40)] for row in rows
    ]
    assert torch.equal(local_maxima(rows, radius), torch.tensor(expected))


@pytest.mark.parametrize("hop", [0.002, 0.01])
def test_loudness_in_chunks_has_no_seams_at_any_hop(hop):
    audio = torch.randn(round(8000 * hop) * 4500, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(loudness_of(audio, 8000, hop), Loudness(8000, hop=hop)(audio))
