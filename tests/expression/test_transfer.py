import numpy as np
import pytest
import torch
from sounds import RATE, dominant_hz, hz, level_db, noise, play, tone

from torchbow import expression, io, pitch


def moved(audio, name="violin"):
    return expression.transfer(audio, RATE, io.load_instrument(name).without_room())


def test_both_strings_of_a_double_stop_are_played_and_a_held_note_keeps_its_string():
    fit = moved(play([(0.1, 1.9, 62), (0.7, 1.4, 71)]))
    audio = fit.render()[int(0.85 * RATE) : int(1.3 * RATE)]
    assert [dominant_hz(audio, low=0.9 * f, high=1.1 * f) for f in hz([62, 71])] == pytest.approx(
        hz([62, 71]), rel=0.004
    )
    assert fit.controls.f0_hz[20:180].numpy() == pytest.approx(hz(62), rel=0.02)


def test_a_loud_take_does_not_clip():
    with pytest.warns(UserWarning, match="turned down"):
        assert 0.9 < moved(0.9 * torch.tanh(30 * play([(0.1, 0.9, 57)]))).render().abs().max() <= 1


def test_rests_and_consonants_are_silent_and_a_slide_stays_one():
    glide = np.r_[np.full(6000, 60.0), np.linspace(60, 65, 4000), np.full(6000, 65.0)]
    audio = torch.cat([0.05 * noise(4000).diff(), 0.003 * noise(2401), tone(glide), 0.003 * noise(RATE)])
    sound = moved(audio, "flute").render()
    assert max(level_db(sound[:4000]), level_db(sound[-8000:])) < -90
    found = pitch.track_pitch(sound, RATE).f0_hz[45:135]
    assert found.numpy() == pytest.approx(hz(glide[::160][5:95]), rel=0.015)


def test_a_mix_of_quick_notes_is_refused():
    rows = [(0.12 * k, 0.12 * k + 0.12, low + 5 * k % 7) for k in range(20) for low in (45, 58, 73)]
    with pytest.raises(ValueError, match="mix of several"):
        moved(play(rows, attack=0.005, release=0.005))
