from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from sounds import RATE, play
from torch.testing import assert_close

from torchbow import io
from torchbow.cli import main
from torchbow.features.conditioning import conditioned
from torchbow.features.frames import loud_level
from torchbow.synth.plain_piano import synthetic_piano
from torchbow.transcription import PianoStream, adapt, export_onnx, transcribe
from torchbow.transcription.deep_kernel.correction import CorrectionGP
from torchbow.transcription.deep_kernel.labels import Labels, labels_for
from torchbow.transcription.kernel import rbf
from torchbow.transcription.metrics import f1, match_counts
from torchbow.transcription.synthetic_data import random_piece


def take(seed, seconds):
    """A piano whose notes ring on for 0.3 s after their keys are released, and what was played."""
    random = np.random.default_rng(seed)
    notes = random_piece(seconds, random)
    notes = replace(notes, offsets=notes.offsets.minimum(notes.onsets + 0.2))
    return synthetic_piano(replace(notes, offsets=notes.offsets + 0.3), seconds, random), notes[notes.order()]


def test_two_updates_give_the_exact_posterior_of_all_the_data():
    x = torch.linspace(-2, 2, 12)[:, None]
    y, gp = x[:, 0].sin(), CorrectionGP(1, 1, 12)
    gp.place(x, reach=0.4, height=2)
    for part in (slice(0, 5), slice(5, 12)):
        gp.observe_values(0, gp.basis(x[part]), y[part], torch.full_like(y[part], 10))
    prior = 4 * rbf(x, x, 0.4 * x.std(correction=0))
    assert_close(gp(x)[:, 0], prior @ torch.linalg.solve(prior + 0.1 * torch.eye(12), y), atol=0.01, rtol=0)


def test_labels_lead_to_their_true_probabilities():
    x, gp = torch.randn(6000, 1), CorrectionGP(1, 1, 12)
    gp.place(x, reach=1, height=3)
    labels = torch.bernoulli((x[:, 0].square() - 1).sigmoid())
    gp.observe_labels(0, gp.basis(x), torch.full((6000,), 2.0), labels, torch.ones(6000))
    assert (2 + gp(torch.tensor([[0.0], [1.0]]))[:, 0]).tolist() == pytest.approx([-1, 0], abs=0.2)


def test_adapting_by_command_helps_on_another_piece_and_leaves_the_network(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (audio, notes), (other, true) = take(1, 20), take(2, 10)
    io.save_audio("take.wav", torch.cat([torch.zeros(RATE), audio]), RATE)  # the two recorders began apart
    io.save_midi("take.mid", notes)
    assert main(["adapt", "take.wav", "take.mid", "-o", "mine.pt"]) == 0
    models = io.load_model(), io.load_model("mine.pt")
    before, after = (f1(match_counts(transcribe(other, RATE, model).notes, true, 10)) for model in models)
    assert after[0] > before[0] + 0.05
    assert after[1] > before[1] - 0.03
    assert all(torch.equal(*pair) for pair in zip(*(model.parameters() for model in models)))


def test_an_excerpt_is_found_in_a_score_at_another_tempo():
    model, (audio, notes) = io.load_model(), take(3, 30)
    heard = model.rolls(conditioned(audio[8 * RATE : 20 * RATE], RATE))
    written = replace(notes, onsets=0.7 * notes.onsets, offsets=0.7 * notes.offsets)
    struck = labels_for(heard, model.notes(heard).notes, written, model.hop).rolls.onset
    played = notes[(notes.onsets > 8.3) & (notes.onsets < 19.7)]
    assert (struck[((played.onsets - 8) / model.hop).round().long(), played.pitches - 21] > 0.3).float().mean() > 0.85
    with pytest.raises(ValueError, match="another piece"):
        adapt(audio[: 8 * RATE], RATE, replace(written, pitches=written.pitches.flip(0) + 1))


def test_sound_that_is_no_piano_gets_a_warning_and_little_confidence():
    rows = [(0.4 * k, 0.4 * k + 0.4, 60 + 7 * k % 15) for k in range(24)]
    with pytest.warns(UserWarning, match="piano"):
        confidence = transcribe(play(rows, attack=0.06, vibrato=0.3), RATE).confidence
    assert confidence.sum() <= 0.3 * len(confidence)


def test_a_stream_gives_the_same_notes_within_its_delay():
    audio = take(4, 9)[0]
    whole, stream, rows = transcribe(audio, RATE).notes, PianoStream(level=float(loud_level(audio, RATE))), []
    for start in range(0, len(audio), 1000):
        found = stream.push(audio[start : start + 1000]).notes
        assert (start / RATE - found.offsets <= stream.delay).all()
        rows += found.rows()
    rows = np.array(sorted(rows + stream.finish().notes.rows(), key=lambda row: (row[2], row[0])))
    expected = np.array(sorted(whole.rows(), key=lambda row: (row[2], row[0])))
    assert rows[:, :3] == pytest.approx(expected[:, :3], abs=0.002)
    assert np.abs(rows[:, 3] - expected[:, 3]).max() <= 4


def test_a_stream_keeps_a_bounded_past_under_a_held_tone_and_still_knows_its_onset():
    time = torch.arange(24 * RATE, dtype=torch.float64) / RATE
    tone = sum(torch.sin(2 * torch.pi * 220 * k * time) / k**1.5 for k in range(1, 9)) * (0.3 + torch.exp(-3 * time))
    audio = torch.nn.functional.pad(0.1 * tone.float(), (RATE // 2, RATE))
    stream, rows = PianoStream(level=float(loud_level(audio, RATE)), chunk=2), []
    for block in audio.split(RATE):
        rows += stream.push(block).notes.rows()
        assert sum(map(len, stream._tables)) < 600
    longest = [
        max(x, key=lambda row: row[1] - row[0])
        for x in (rows + stream.finish().notes.rows(), transcribe(audio, RATE).notes.rows())
    ]
    assert longest[0][1] > 20 and longest[0] == pytest.approx(longest[1], abs=0.002)


@pytest.fixture
def onnxruntime():
    return pytest.importorskip("onnxruntime")


def test_onnx_gives_the_rolls_and_the_pedal_at_any_length(tmp_path, onnxruntime):
    export_onnx(tmp_path / "piano.onnx", pedal=True)
    audio = conditioned(take(5, 2.3)[0], RATE)[None]
    found = onnxruntime.InferenceSession(tmp_path / "piano.onnx").run(None, {"audio": audio.numpy()})
    model = io.load_model()
    ends = model.ends(model.levels(audio), model.features(audio))
    assert_close(tuple(map(torch.from_numpy, found)), (*model(audio), *ends), atol=2e-3, rtol=0)


def test_an_adapted_model_gives_the_same_rolls_in_chunks_and_in_onnx(tmp_path, monkeypatch, onnxruntime):
    audio, notes = take(6, 10)
    model = adapt(audio, RATE, notes)
    audio = conditioned(audio, RATE)
    whole = model(audio)
    monkeypatch.setattr("torchbow.transcription.base._CHUNK", 150)
    assert_close(model.rolls(audio), whole, atol=5e-3, rtol=0)
    export_onnx(tmp_path / "mine.onnx", model)
    found = onnxruntime.InferenceSession(tmp_path / "mine.onnx").run(None, {"audio": audio[None].numpy()})
    assert_close(torch.from_numpy(np.concatenate(found)), torch.stack(whole), atol=2e-2, rtol=0)


def test_an_adaptation_of_format_2_takes_a_further_take(monkeypatch):
    monkeypatch.setattr(
        "torchbow.transcription.deep_kernel.adaptation.labels_for", lambda heard, *_: Labels(heard, heard)
    )
    old = io.load_model(Path(__file__).parents[1] / "files/piano_deep_kernel_2.pt")  # too small to find the notes
    audio, notes = take(6, 2)
    model = adapt(audio, RATE, notes, old)
    assert "looks_ahead" not in model.options
    assert (model.correction.precision - old.correction.precision).diagonal(0, 1, 2).min() > 0
