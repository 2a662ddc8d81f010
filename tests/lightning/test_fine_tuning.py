"""A model that was fine-tuned on a few pieces."""

import numpy as np
import pytest
from pytorch_lightning import Trainer
from sounds import RATE, play

from torchbow import io
from torchbow.lightning import PianoData, PianoTask
from torchbow.music import Notes
from torchbow.synth.plain_piano import synthetic_piano
from torchbow.transcription import transcribe

SECONDS = 4


def piece(seed):
    """All are on one piano, and each keeps to one of four octaves."""
    random, lowest = np.random.default_rng(seed), 40 + 12 * (seed % 4)
    onsets = np.arange(0.1, SECONDS - 0.3, 0.12)
    notes = Notes.from_rows([(t, t + 0.11, lowest + random.integers(12), random.integers(50, 100)) for t in onsets])
    return synthetic_piano(notes, SECONDS, np.random.default_rng(0)), notes


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_it_trusts_new_pieces_on_its_piano_and_still_doubts_a_bowed_sound(tmp_path):
    for seed in range(4):
        audio, notes = piece(seed)
        io.save_audio(tmp_path / f"pairs/{seed}.wav", audio, RATE)
        io.save_midi(tmp_path / f"pairs/{seed}.mid", notes)
    trainer = Trainer(accelerator="cpu", max_epochs=1, default_root_dir=tmp_path, logger=False, num_sanity_val_steps=0)
    data = PianoData(str(tmp_path / "pairs"), seconds=0.6, steps=1)
    trainer.fit(PianoTask(start_from="default", learning_rate=1e-5), data)
    assert trainer.callback_metrics["note_f1"] > 0.8  # of the held-out piece
    model = io.load_model(tmp_path / "model.pt")

    assert min(transcribe(piece(seed)[0], RATE, model).confidence.mean() for seed in range(4, 8)) > 0.75
    bowed = play([(0.4 * k, 0.4 * k + 0.4, 60 + 7 * k % 15) for k in range(24)], attack=0.06, vibrato=0.3)
    confidence = transcribe(bowed, RATE, model).confidence
    assert confidence.sum() <= 0.3 * len(confidence)
