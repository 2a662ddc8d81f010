import numpy as np
import pytest
import scipy.signal
import torch
from sounds import RATE, noise
from torch.testing import assert_close

from torchbow.synth import LiveRoom, Room
from torchbow.synth.impulse_responses import fft_convolve


def schroeder_decay(response, low, high):
    """Seconds for 60 dB, from the backward integral of one band between -5 and -25 dB."""
    band = scipy.signal.sosfilt(scipy.signal.butter(4, [low, high], "band", fs=RATE, output="sos"), response)
    curve = 10 * np.log10(np.cumsum(band[::-1] ** 2)[::-1] / (band**2).sum() + 1e-20)
    return 3 * ((curve < -25).argmax() - (curve < -5).argmax()) / RATE


def test_each_band_decays_in_its_time_and_the_tail_has_its_level():
    tail = Room(RATE, decay=torch.tensor([2.0] * 4 + [0.6] * 4), level_db=-3.0).impulse_response()[1:].detach().numpy()
    assert schroeder_decay(tail, 250, 900) == pytest.approx(2.0, rel=0.1)
    assert schroeder_decay(tail, 2800, 6000) == pytest.approx(0.6, rel=0.1)
    assert 10 * np.log10((tail**2).sum()) == pytest.approx(-3, abs=0.7)


def test_a_measured_room_is_a_convolution_without_its_delay():
    response = torch.cat([torch.zeros(700), torch.ones(1), 0.02 * noise(900)])
    expected = np.convolve(noise(3000), response[692:] / response.norm())[:3000]
    assert_close(Room.measured(response.numpy(), RATE)(noise(3000)).numpy(), expected, atol=1e-4, rtol=0)


def test_chunks_and_live_blocks_join_up():
    room, audio, tail, parts = Room(RATE, decay=0.2), noise(9600), None, []
    for chunk in audio.tensor_split([1, 700, 5000]):
        part, tail = room.stream(chunk, tail)
        parts.append(part)
    live = LiveRoom(room, 160)
    for joined in (parts, [live.push(block) for block in audio.tensor_split([160, 160, 800])]):
        assert_close(torch.cat(joined), room(audio), atol=1e-4, rtol=0)


@pytest.mark.parametrize("options", [{"decay": 0}, {"decay": torch.ones(3)}, {"response": torch.zeros(9)}])
def test_an_impossible_room_is_refused(options):
    with pytest.raises(ValueError, match=r"decay|zeros"):
        Room(RATE, **options)


@pytest.mark.parametrize("shape", [(5000,), (140_000,), (2, 140_001)])
def test_short_and_long_convolutions_and_their_gradients_are_scipys(shape):
    generator = torch.Generator().manual_seed(0)
    audio, response = (torch.randn(size, generator=generator, dtype=torch.float64) for size in (shape, (700,)))
    sound = fft_convolve(audio.requires_grad_(), response)
    expected = np.apply_along_axis(scipy.signal.convolve, -1, audio.detach().numpy(), response.numpy())
    assert_close(sound, torch.from_numpy(np.insert(expected, expected.shape[-1], 0, -1)))
    sound.sum().backward()
    assert_close(audio.grad, response.sum().expand(shape))
