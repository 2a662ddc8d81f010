import numpy as np
import pytest
import torch
from sounds import RATE, cents, hz, noise, play, tone

from torchbow.pitch import cluster_harmonics, track_pitch


@pytest.mark.parametrize("pitch", [31, 43.3, 60, 76.6, 96])
@pytest.mark.parametrize("rolloff", [0.3, 2])
def test_vibrato_is_followed_to_a_few_cents(pitch, rolloff):
    depth = 0.3 * (pitch > 40)
    track = track_pitch(tone(pitch, 1, vibrato=depth, rolloff=rolloff), RATE)
    error = cents(track.f0_hz, hz(pitch + depth * np.sin(2 * np.pi * 5.5 * track.times.numpy())))[10:-10]
    assert track.voiced[10:-10].all()
    assert np.abs(error).max() < 5


def test_rests_are_unvoiced_and_times_hold_at_an_awkward_rate():
    track = track_pitch(play([(0.2, 0.6, 60), (21.0, 21.5, 72)], rate=22050), 22050)
    edges = track.times[1:][track.voiced.diff()]
    assert edges.numpy() == pytest.approx([0.2, 0.6, 21.0, 21.5], abs=0.025)


@pytest.mark.parametrize("audio", [torch.zeros(RATE), noise(RATE), noise(RATE).cumsum(0)])
def test_silence_and_noise_have_no_pitch(audio):
    assert not track_pitch(audio, RATE).voiced.any()


def test_clustering_recovers_two_voices_and_their_stiffness():
    n = torch.arange(1.0, 11)
    stiff = 200 * n * ((1 + 4e-4 * n**2) / (1 + 4e-4)).sqrt()
    clusters = cluster_harmonics(
        torch.cat([stiff, 317 * n]), torch.cat([1 / n, 0.5 / n]), torch.tensor([203.0, 313]), steps=12
    )
    assert clusters.f0_hz.tolist() == pytest.approx([200, 317], rel=1e-3)
    assert clusters.inharmonicity.tolist() == pytest.approx([4e-4, 0], abs=1e-4)
    assert clusters.weights.tolist() == pytest.approx([2 / 3, 1 / 3], abs=0.03)
