import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchbow import io
from torchbow.features.conditioning import conditioned
from torchbow.music import Notes
from torchbow.synth.plain_piano import synthetic_piano
from torchbow.transcription import transcribe
from torchbow.transcription.deep_kernel.velocity_net import attacks
from torchbow.transcription.metrics import matched
from torchbow.transcription.models import packed

RATE = 16000


def soft_over_loud():
    """A melody of random touch over loud chords, which mask it."""
    random = np.random.default_rng(0)
    melody = [(0.3 + 0.2 * k, 0.8 + 0.2 * k, 64 + 5 * k % 12, int(random.integers(35, 100))) for k in range(40)]
    chords = [(0.3 + 0.8 * k, 1.1 + 0.8 * k, pitch + k % 3, 75) for k in range(10) for pitch in (43, 50)]
    notes = Notes.from_rows(melody + chords)
    return synthetic_piano(notes, 9, random), notes


def test_the_second_opinion_brings_velocities_nearer_to_the_truth_and_moves_no_note():
    audio, true = soft_over_loud()
    plain = io.load_model()
    plain.reopen()
    before, after = (transcribe(audio, RATE, model).notes for model in (plain, io.load_model()))
    assert torch.equal(before.pitches, after.pitches)
    assert_close(before.onsets, after.onsets)
    partners = matched(after, true)
    found = (partners >= 0) & (after.pitches >= 64)  # the melody
    without, with_it = (
        np.corrcoef(x.velocities[found], true.velocities[partners[found]])[0, 1] for x in (before, after)
    )
    assert with_it > max(without, 0.85)


def test_chunks_give_the_velocities_of_the_whole(monkeypatch):
    model, audio = io.load_model(), conditioned(soft_over_loud()[0], RATE)
    monkeypatch.setattr("torchbow.transcription.base._CHUNK", 100)
    assert_close(model.rolls(audio).velocity, model(audio).velocity, atol=1e-3, rtol=0)


def test_a_key_sees_its_own_harmonics_and_its_neighbours():
    levels, rolls = torch.zeros(1, 12, 288, 2), torch.zeros(1, 12, 88)
    levels[0, 6, 3 * 40 + 36 + 1] = 1  # a sharp octave over key 40
    rolls[0, 6, 47] = 1
    seen = attacks(levels, 0 * rolls, rolls, torch.full((1, 12, 1), 40))
    assert seen.partials[0, 6, 0, ..., 0].nonzero().tolist() == [[4, 1]]  # this moment, the second harmonic
    assert seen.others[0, 6, 0].nonzero().tolist() == [[0, 36 + 7]]  # struck with it, a fifth above


@pytest.mark.parametrize(("trained_further", "version"), [(False, 3), (True, 2)])
def test_a_model_is_saved_in_the_lowest_version_that_holds_it(trained_further, version):
    model = io.load_model()
    assert packed(model)["version"] == 4
    del model.options["pedal"]
    if trained_further:
        model.reopen()
    assert packed(model)["version"] == version
