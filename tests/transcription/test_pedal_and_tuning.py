from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from sounds import RATE

from torchbow import io
from torchbow.cli import main
from torchbow.features.frames import loud_level
from torchbow.features.resampling import resample
from torchbow.io.midi.files import load_pedalled
from torchbow.lightning.pairs import checked_pair
from torchbow.music import Notes
from torchbow.music.pedals import Pedalled, as_rows, with_pedal
from torchbow.music.rolls import end_rolls, piano_rolls
from torchbow.synth.plain_piano import synthetic_piano
from torchbow.transcription import DeepKernelGP, PianoStream, transcribe
from torchbow.transcription.metrics import f1, match_counts
from torchbow.transcription.models import LEAD
from torchbow.transcription.synthetic_data import random_piece

HOP = 0.024
KEYS = Notes.from_rows([(0.5, 0.8, 48), (1, 1.3, 55), (2, 2.3, 55), (3, 12, 64), (17, 17.4, 60), (18, 18.5, 62)])
PEDAL = as_rows([(0.6, 127), (16, 0), (18.2, 127), (19, 0)])


class Oracle(DeepKernelGP):
    """Its tables are the labels of KEYS and PEDAL."""

    def __init__(self):
        super().__init__(width=4, pedal=2)
        played, grid = Pedalled(KEYS, with_pedal(KEYS, PEDAL), PEDAL), (1000, HOP, -LEAD * HOP)
        ends = end_rolls(played, *grid)
        further = 0 * ends.release.nan_to_num(), ends.release.nan_to_num(), ends.pedal[:, None].expand(-1, 88)
        self.labels, self.start = torch.stack([*piano_rolls(played.sounding, *grid), *further], -1), lambda: 0

    def listen(self, chunk):
        return self.labels[self.start() :][: len(chunk) // self.hop_samples + 1]

    def tables(self, audio, progress=None):
        return self.listen(audio)


def piece(seconds, seed=3):
    random = np.random.default_rng(seed)
    notes = random_piece(seconds, random)
    return synthetic_piano(notes, seconds, random), notes


def test_decoding_undoes_the_labels_of_keys_and_pedal():
    found = transcribe(torch.randn(20 * RATE), RATE, Oracle(), pedal=True, tuning_hz=440)
    assert found.notes.offsets.tolist() == pytest.approx(KEYS.offsets.tolist(), abs=1.1 * HOP)
    assert found.pedal.numpy() == pytest.approx(PEDAL.numpy(), abs=2.6 * HOP)
    assert found.sounding().notes.offsets.tolist() == pytest.approx([16, 2, 16, 16, 17.4, 19], abs=2.6 * HOP)
    assert [move.value for move in found.to_pretty_midi().instruments[0].control_changes] == [127, 0, 127, 0]


@pytest.mark.parametrize("pedal", [False, True])
def test_a_stream_keeps_notes_under_a_pedal_that_went_down_before_all_that_it_remembers(pedal):
    audio, model = torch.randn(20 * RATE), Oracle()
    whole, stream = transcribe(audio, RATE, model, pedal=pedal, tuning_hz=440), PianoStream(model, pedal=pedal)
    model.start = lambda: stream._audio_start
    parts = [stream.push(block) for block in audio.split(3000)] + [stream.finish()]
    rows = sorted(row for part in parts for row in part.notes.rows())
    assert np.array(rows)[:, :3] == pytest.approx(np.array(whole.notes.rows())[:, :3])
    assert not pedal or torch.cat([part.pedal for part in parts]).numpy() == pytest.approx(whole.pedal.numpy())
    assert stream.delay < 2


def test_the_command_and_the_stream_give_keys_and_a_pedal_that_add_up_to_the_sounding_notes(tmp_path):
    audio, _ = piece(8)
    io.save_audio(tmp_path / "a.wav", audio, RATE)
    for name, flags in (("keys", ["--pedal"]), ("sound", [])):
        assert not main(["transcribe", str(tmp_path / "a.wav"), "-o", str(tmp_path / f"{name}.mid"), *flags])
    keys, sound = (load_pedalled(tmp_path / f"{name}.mid") for name in ("keys", "sound"))
    assert np.array(keys.sounding.rows()) == pytest.approx(np.array(sound.keys.rows()), abs=0.003)
    assert not len(sound.pedal)
    stream = PianoStream(level=float(loud_level(audio, RATE)), chunk=2, pedal=True)
    moves = torch.cat([stream.push(audio).pedal, stream.finish().pedal])
    assert moves.numpy() == pytest.approx(keys.pedal.numpy(), abs=0.03)


def test_a_model_without_the_pedal_says_so():
    model = io.load_model(Path(__file__).parents[1] / "files" / "piano_deep_kernel_3.pt")
    for use in (lambda: transcribe(torch.randn(RATE), RATE, model, pedal=True), lambda: PianoStream(model, pedal=True)):
        with pytest.raises(ValueError, match="does not hear the pedal"):
            use()


@pytest.mark.parametrize(("hz", "given"), [(430, None), (449, None), (415, 415)])
def test_another_tuning(hz, given):
    audio, true = piece(10)
    found = transcribe(resample(audio, hz, 440), RATE, tuning_hz=given).notes
    assert f1(match_counts(replace(found, onsets=found.onsets * hz / 440), true, 10))[1] > 0.85


@pytest.mark.parametrize("semitones", [-2, 1, 5])
def test_a_transposed_pair_is_named_with_its_cure(semitones, tmp_path):
    audio, notes = piece(12)
    io.save_audio(tmp_path / "a.wav", audio, RATE)
    io.save_midi(tmp_path / "a.mid", replace(notes, pitches=notes.pitches + semitones))
    with pytest.raises(io.FileError, match=f"transpose it by .?{abs(semitones)} semitones"):
        checked_pair(tmp_path / "a.wav", tmp_path / "a.mid")
