"""An encoder, trained through an instrument."""

import math
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Trainer
from sounds import play
from standin import StandIn
from torch import nn
from torch.testing import assert_close

from torchbow import features, fitting, io, synth
from torchbow.cli import main
from torchbow.lightning import EncoderTask, ExcerptData

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


class Tilted(synth.Synthesiser):
    ranges = {"tilt": (0.3, 3.0)}  # noqa: RUF012

    def forward(self, f0_hz, level_db, tilt=1.0):
        orders = torch.arange(1, 9)
        turns = f0_hz.repeat_interleave(self.hop_samples, -1).cumsum(-1) / self.sample_rate
        amplitudes = (10 ** (level_db[..., None] / 20) * orders ** -tilt[..., None]).repeat_interleave(
            self.hop_samples, -2
        )
        return (amplitudes * torch.sin(2 * math.pi * turns[..., None] * orders)).sum(-1)


class Constant(nn.Module):
    def __init__(self, size):
        super().__init__()
        self.outputs = nn.Parameter(torch.zeros(size))

    def forward(self, audio, f0_hz, loudness_db):
        return self.outputs.expand(len(audio), -1)


def fitted(task, data, folder):
    trainer = Trainer(max_epochs=1, accelerator="cpu", default_root_dir=folder, **QUIET)
    trainer.fit(task, data)
    return trainer.callback_metrics


def test_ours_learns_an_instrument_of_ones_own_from_its_sound_and_is_saved(tmp_path):
    task = EncoderTask(Tilted(8000), loss="spectral", lead=0, width=16, learning_rate=0.01)
    assert fitted(task, ExcerptData(seconds=0.15, pitches=(55, 65), steps=150), tmp_path)["r2_tilt"] > 0.85
    inputs = torch.randn(1600), torch.full((20,), 220.0), torch.zeros(20)
    assert_close(io.load_encoder(tmp_path).controls(*inputs), task.encoder.controls(*inputs))


def test_any_encoder_finds_the_breath_noise_of_a_quiet_recording(tmp_path):
    clarinet = synth.Clarinet(16000, gradient="smoothed")
    io.save_audio(tmp_path / "a.wav", 0.05 * clarinet(torch.full((300,), 330.0), noise=0.2), 16000)
    task = EncoderTask(clarinet, Constant(1), ["noise"], fitting.SpectralLoss(16000), learning_rate=0.2)
    fitted(task, ExcerptData(str(tmp_path / "a.wav"), seconds=0.2, batch_size=2, steps=50), tmp_path)
    assert float(task.head(task.encoder.outputs.detach())["noise"]) == pytest.approx(0.2, rel=0.25)


@pytest.mark.parametrize(
    "make", [lambda: synth.Violin(8000, harmonics=8), lambda: io.load_instrument("flute").at_rate(8000)]
)
def test_the_additive_instruments_pass_a_gradient_to_it(make, tmp_path):
    task = EncoderTask(make().requires_grad_(False), loss="spectral", width=8)
    before = task.encoder.first.weight.clone()
    assert fitted(task, ExcerptData(seconds=0.1, batch_size=2, steps=2), tmp_path)["val_loss"].isfinite()
    assert not before.equal(task.encoder.first.weight)


@pytest.mark.parametrize("rate", [22050, 48000])
def test_pitch_and_loudness_lie_on_the_instruments_frames_to_the_end(rate, tmp_path):
    io.save_audio(tmp_path / "a.wav", play([(0.2, 0.7, 60), (38.5, 39.0, 64), (39.0, 39.6, 71)]), 16000)
    data = ExcerptData(str(tmp_path), sample_rate=rate, seconds=0.5, validation=0.5)
    data.setup()
    violin, meter = synth.Violin(rate, synth.Body(rate, response=torch.ones(1))), features.Loudness(rate)
    take = data.training.takes[0]
    times = (torch.arange(len(take.f0_hz)) + 1) / violin.frame_rate
    assert float(times[(take.f0_hz > 400).int().argmax()]) == pytest.approx(39.0, abs=0.03)
    batch = next(iter(data.train_dataloader()))
    again = violin(batch.f0_hz, batch.loudness_db)
    assert again.shape == batch.audio.shape
    assert (meter(again) - meter(batch.audio))[:, 1:][batch.loudness_db > -40].abs().median() < 0.5


def test_what_cannot_work_is_refused(tmp_path):
    data = {"seconds": 0.1, "steps": 1, "batch_size": 2}
    with pytest.raises(ValueError, match="runs at 8000"):
        fitted(EncoderTask(Tilted(8000)), ExcerptData(sample_rate=16000, **data), tmp_path)
    with pytest.raises(ValueError, match=r"gave \(2, 3\)"):
        fitted(EncoderTask(Tilted(8000), Constant(3)), ExcerptData(**data), tmp_path)
    with pytest.raises(ValueError, match="tilt; not slope"):
        EncoderTask(Tilted(8000), controls=["slope"])


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_step_on_a_device(kind):
    task, data = (
        EncoderTask(synth.BowedString(8000, gradient="smoothed"), absolute_level=False),
        ExcerptData(sample_rate=8000, pitches=(60, 70)),
    )
    data.setup()
    batch = next(iter(data.train_dataloader()))
    with StandIn(kind):
        loss = task.to(kind)._step(type(batch)(*(x.to(kind) for x in batch)))[0]
        assert (
            loss.device.type == kind and torch.autograd.grad(loss, task.encoder.first.weight)[0].cpu().isfinite().all()
        )


def test_the_command_trains_one(tmp_path):
    options = "--data.steps 2 --data.batch_size 2 --trainer.max_epochs 1 --model.width 8"
    assert main(["train", "--config", "encoder", "-o", str(tmp_path / "run"), *options.split()]) == 0
    assert list(io.load_encoder(tmp_path / "run").head.ranges) == ["force", "speed", "position"]


@pytest.mark.parametrize("body", ["violin", "cello"])
def test_the_shipped_one_finds_speed_and_position_behind_any_body(body):
    string = synth.BowedString(44100, body).requires_grad_(False)
    encoder, head = io.load_encoder("bowed").with_body_of(string), synth.ControlHead(string, ["speed", "position"])
    true, f0_hz = torch.rand(32, 1, 2), 110 * 2 ** (2 * torch.rand(32, 1)).expand(-1, 80)
    audio = string(f0_hz, **head.from_shares(true))[:, 40 * 441 :]
    found = head.to_shares(encoder.controls(audio, f0_hz[:, 40:], features.Loudness(44100)(audio)[:, 1:]))
    assert ((found.median(1).values - true[:, 0]).square().mean(0) < 0.25 * true[:, 0].var(0)).all()


def test_a_head_keeps_to_the_ranges_and_has_an_inverse():
    head = synth.ControlHead(synth.Violin(8000, harmonics=5), ["attack_db", "playing_db"])
    assert {name: x.shape for name, x in head(torch.zeros(2, 7, 6)).items()} == {
        "attack_db": (2, 7),
        "playing_db": (2, 7, 5),
    }
    head, outputs = synth.ControlHead(synth.Clarinet(8000)), 3 * torch.randn(50, 6)
    assert_close(head.to_shares(head(outputs)), outputs.sigmoid(), atol=1e-5, rtol=0)
    for end, controls in enumerate(head(torch.full((6,), x)) for x in (-50.0, 50.0)):
        assert controls == pytest.approx(
            {name: limits[end] for name, limits in synth.Clarinet.ranges.items()}, abs=1e-6
        )


def test_format_1_still_finds_what_it_did():
    files = Path(__file__).parents[1] / "files"
    found = io.load_encoder(files / "encoder_1.pt")(torch.arange(1600.0).mul(0.2).sin(), torch.full((20,), 255.0))
    assert_close(found, torch.load(files / "renders_3.pt", weights_only=True)["encoder_1.pt"], atol=1e-3, rtol=0)
