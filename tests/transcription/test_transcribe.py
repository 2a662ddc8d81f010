import subprocess
import sys
from pathlib import Path

import mir_eval
import numpy as np
import pytest
import torch

from torchbow import io
from torchbow.features.resampling import resample
from torchbow.music import Notes
from torchbow.music.pedals import with_pedal
from torchbow.music.rolls import piano_rolls
from torchbow.synth.plain_piano import synthetic_piano
from torchbow.transcription import transcribe
from torchbow.transcription.metrics import f1, match_counts, matched
from torchbow.transcription.models import read_model
from torchbow.transcription.synthetic_data import random_piece

FILES = Path(__file__).parents[1] / "files"


def test_a_piece_with_its_velocities_and_a_confidence_that_means_something():
    random = np.random.default_rng(11)
    true = random_piece(25, random)
    notes, confidence = transcribe(synthetic_piano(true, 25, random), 16000)
    partners = matched(notes, true)
    right = partners >= 0
    assert f1(match_counts(notes, true, 25)).min() > 0.8
    assert np.corrcoef(notes.velocities[right], true.velocities[partners[right]])[0, 1] > 0.6
    assert -0.1 < confidence.mean() - right.float().mean() < 0.02  # it is calibrated on harder sound than this
    assert confidence[right].mean() > confidence[~right].mean() + 0.1


def test_repeated_notes_from_the_first_sample_to_a_late_one_at_another_rate():
    true = Notes.from_rows([(0, 0.25, 60), (0.25, 0.5, 60), (0.5, 1, 60), (40, 40.5, 72)])
    notes, _ = transcribe(resample(synthetic_piano(true, 41, np.random.default_rng(0)), 16000, 22050), 22050)
    assert np.array(notes.rows())[:, [0, 2]] == pytest.approx(np.array(true.rows())[:, [0, 2]], abs=0.025)


@pytest.mark.parametrize("audio", [torch.zeros(16000), torch.ones(3)])
def test_silence_has_no_notes(audio):
    assert len(transcribe(audio, 16000).notes) == 0


def test_decoding_undoes_the_rolls():
    true = Notes.from_rows([(0.31, 0.8, 40, 30), (0.8, 1.5, 40, 30), (0.913, 1.2, 108, 64)])
    notes, _ = io.load_model().decode(piano_rolls(true, 80, 0.024), [0.5, 0.5])
    assert np.array(notes.rows()) == pytest.approx(np.array(true.rows()), abs=0.04)


def test_the_pedal_holds_a_note_until_it_lifts_or_the_key_is_struck_again():
    notes = Notes.from_rows([(0, 0.2, 60), (0.4, 0.6, 62), (1, 1.2, 62), (2.5, 2.6, 64)])
    assert with_pedal(notes, torch.tensor([[0.3, 127], [2, 0]]).double()).offsets.tolist() == [0.2, 1, 2, 2.6]


def test_matching_agrees_with_mir_eval():
    for seed in range(20):
        found, true = (
            Notes.from_rows((t, t + 1, 60) for t in np.random.default_rng([seed, k]).uniform(0, 3, 30))
            for k in range(2)
        )
        assert (matched(found, true) >= 0).sum() == len(
            mir_eval.util.match_events(true.onsets.numpy(), found.onsets.numpy(), 0.05)
        )


@pytest.mark.parametrize("path", sorted(FILES.glob("piano_*_1.pt")), ids=lambda path: path.stem)
def test_model_format_1_still_predicts_what_it_did(path):
    audio = synthetic_piano(Notes.from_rows([(0.1, 0.5, 60), (0.2, 0.5, 67)]), 0.5, np.random.default_rng(0))
    expected = torch.load(FILES / "piano_predictions.pt", weights_only=True)[path.stem]
    assert torch.allclose(io.load_model(path).rolls(audio).frame[-6], expected, atol=2e-3)


def test_the_command_draws_a_roll_and_does_not_import_lightning(piano_pairs, tmp_path):
    words = ["transcribe", str(piano_pairs / "0.flac"), "-o", "a.mid", "--plot", "a.png", "--csv", "a.csv"]
    script = f"import sys, torchbow.cli; sys.exit(torchbow.cli.main({words}) or 'pytorch_lightning' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0
    assert len(io.load_score(tmp_path / "a.mid")) == len(io.load_score(tmp_path / "a.csv")) > 10
    assert (tmp_path / "a.png").stat().st_size > 5000


@pytest.mark.parametrize("name", ["piano_deep_kernel_2", "piano_deep_kernel_3", "piano_deep_kernel_4"])
def test_later_formats_still_predict_and_doubt_what_they_did(name):
    audio = synthetic_piano(Notes.from_rows([(0.1, 0.5, 60), (0.2, 0.5, 67)]), 0.5, np.random.default_rng(0))
    expected = torch.load(FILES / "piano_predictions.pt", weights_only=True)[name]
    assert torch.allclose(io.load_model(FILES / f"{name}.pt").tables(audio)[:10], expected, atol=2e-3)


def test_the_model_that_only_listens_hears_what_the_whole_one_does():
    audio = synthetic_piano(Notes.from_rows([(0.1, 0.5, 60), (0.2, 0.5, 67)]), 0.5, np.random.default_rng(0))
    assert torch.allclose(read_model(inference_only=True).tables(audio), io.load_model().tables(audio), atol=1e-5)
