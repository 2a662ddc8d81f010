import pytest
import torch
from sounds import play
from torch.testing import assert_close

from torchbow.pitch import track_pitch


@pytest.mark.parametrize(("rate", "samples"), [(16000, 12000), (22050, 17861), (44100, 30869)])
def test_a_padded_batch_equals_its_items(rate, samples):
    audio = torch.stack([play([(0.1, 0.7, pitch)], rate=rate)[:samples] for pitch in (57, 76)])[:, None]
    lengths = torch.tensor([[samples], [samples // 2]])
    times, f0_hz, voiced = track_pitch(audio, rate, lengths=lengths)
    assert_close((times, f0_hz[0, 0], voiced[0, 0]), tuple(track_pitch(audio[0, 0], rate)))
    short = track_pitch(audio[1, 0, : samples // 2], rate)
    assert f0_hz[1, 0, : len(short.times)].equal(short.f0_hz) and not voiced[1, 0, len(short.times) :].any()
    assert track_pitch(audio[:0], rate).f0_hz.shape == (0, 1, len(times))
