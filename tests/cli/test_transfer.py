import csv
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from sounds import RATE, dominant_hz, hz, level_db, noise, play

from torchbow import io
from torchbow.music import Notes

FILES = Path(__file__).parents[1] / "files"


@pytest.fixture(autouse=True)
def inputs(run):
    io.save_audio("take.wav", play([(0.1, 0.6, 69)], rate=22050, after=0.6), 22050)
    io.save_midi("score.mid", Notes.from_rows([(0.1, 0.6, 69)]))


def assert_plays_an_a(path):
    audio, rate = io.load_audio(path)
    assert dominant_hz(audio[rate // 5 : rate // 2], rate, 300, 600) == pytest.approx(hz(69), rel=0.015)
    return audio, rate


@pytest.mark.parametrize("sound", ["saxophone", "instrument_1.pt", "compact_fit_1.pt", "performer_1.pt"])
def test_every_kind_of_sound_plays_a_recording_and_a_score(run, sound):
    sound = FILES / sound if sound.endswith(".pt") else sound
    run(f"transfer take.wav --to {sound} -o a.wav")
    run(f"render score.mid --like {sound} -o b.wav")
    audio, rate = assert_plays_an_a("a.wav")
    assert (len(audio), rate) == (len(io.load_audio("take.wav").samples), 22050)
    assert_plays_an_a("b.wav")


def test_an_instrument_is_learned_from_a_recording_and_kept(run):
    io.save_audio("sound.wav", play([(0, 0.4, 64), (0.4, 0.8, 72)], rate=8000, after=0.05), 8000)
    assert "give it 20 s" in run("transfer take.wav --to sound.wav --keep mine.pt -o a.wav")
    run("transfer take.wav --to mine.pt -o b.wav")
    assert torch.allclose(assert_plays_an_a("a.wav")[0], io.load_audio("b.wav").samples, atol=1e-3)


def test_rooms_go_in_and_out_and_a_seed_changes_only_the_noise(run):
    io.save_audio("hall.wav", 0.1 * noise(RATE) * 0.9997 ** torch.arange(RATE), RATE)
    sounds = {}
    for option in ("--seed 0", "--seed 5", "--dry", "--room 3", "--room hall.wav"):
        run(f"transfer take.wav --to violin --steady {option} -o a.wav")
        sounds[option] = io.load_audio("a.wav").samples
    tails = {option: level_db(audio[-8000:]) for option, audio in sounds.items()}
    assert tails.pop("--dry") < min(tails.values()) - 10
    assert 0 < (sounds["--seed 5"] - sounds["--seed 0"]).norm() < 0.3 * sounds["--seed 0"].norm()
    assert "no room to leave out" in run(f"render {FILES / 'violin_fit_1.pt'} --dry -o a.wav")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("transfer take.wav --to kazoo -o a.wav", "violin, viola, cello, flute, clarinet, saxophone"),
        ("transfer hiss.wav --to flute -o a.wav", "hiss.wav: the recording has noise"),
        ("transfer take.wav --to hiss.wav -o a.wav", "hiss.wav: the recording has noise"),
        ("transfer take.wav --to hiss.wav -o hiss.wav", "also an input"),
        ("export flute -o a.pt", "use one of .onnx, .pt2"),
        (f"export {FILES / 'performer_1.pt'} -o a.pt2", "not a learned instrument"),
        ("render score.mid --room flute -o a.wav", "flute: "),
    ],
)
def test_a_mistake_gets_one_line(run, line, words):
    io.save_audio("hiss.wav", 0.1 * noise(RATE), RATE)
    said = run(line, 1)
    assert (words in said, said.count("\n")) == (True, 1), said


def test_training_lowers_the_validation_loss(run):
    rows = [(0.4 * k, 0.4 * k + 0.35, 60 + 5 * k % 12) for k in range(12)]
    io.save_audio("takes/a.wav", play(rows, rate=8000), 8000)
    run("train --config instrument --data.folder takes -o run --data.steps 8 --trainer.max_epochs 3")
    with next(Path("run").rglob("metrics.csv")).open() as file:
        losses = [float(row["val_loss"]) for row in csv.DictReader(file) if row["val_loss"]]
    assert losses[-1] < losses[0]
    run("transfer take.wav --to run -o a.wav")
    assert_plays_an_a("a.wav")


def test_an_exported_instrument_plays_in_plain_torch(run):
    assert "160 samples a step" in run("export clarinet --rate 16000 --dry -o a.pt2")
    script = """
import sys, torch
program = torch.export.load("a.pt2")
step, state, blocks = program.module(), torch.zeros_like(program.example_inputs[0][1]), []
for _ in range(60):
    block, state = step(torch.tensor([440.0, -25, 0, 0, 0, 0, 0, 0]), state)
    blocks.append(block)
torch.save(torch.cat(blocks), "sound.pt")
assert "torchbow" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    sound = torch.load("sound.pt")
    assert (dominant_hz(sound, high=600), level_db(sound)) == pytest.approx((440, -25), abs=1.5)
