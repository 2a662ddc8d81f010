"""The tasks under a Trainer that the user sets up."""

import copy
import json
import os
import pickle
import subprocess
import sys
from multiprocessing.reduction import ForkingPickler

import pytest
import torch
from lightning_fabric import accelerators as fabric_accelerators
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.accelerators import CUDAAccelerator, MPSAccelerator
from pytorch_lightning.plugins import MixedPrecision
from standin import StandIn
from torch.testing import assert_close

from torchbow import io
from torchbow.cli import main
from torchbow.io.example import PHRASE
from torchbow.lightning import InstrumentData, InstrumentTask, PerformerTask, PianoData, PianoTask, SoloData
from torchbow.lightning.optimiser import MuonAndAdam, joined_states

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

KINDS = {
    "deep-kernel": {"width": 16, "inducing": 8},
    "svm": {"frames": 150, "examples": 30},
    "gp": {"frames": 60},
    "sparse-gp": {"frames": 60, "inducing": 20},
    "gplvm": {"spectra": 2, "frames": 100, "latents": 8, "inducing": 20},
    "gpdm": {"frames": 60, "capacity": 5},
}
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}


class Watch(Callback):
    def __init__(self):
        self.sounds, self.rates, self.losses = [], [], []

    def on_train_batch_end(self, trainer, task, outputs, batch, index):
        self.sounds.append(float(batch[-1 if isinstance(task, PerformerTask) else 0].abs().sum()))
        self.rates.append(trainer.optimizers[0].param_groups[-1]["lr"])
        self.losses += [float(loss) for loss in (outputs or {}).values()]


@pytest.fixture(scope="module")
def short_pairs(piano_pairs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("short")
    for number in range(2):
        notes = io.load_score(piano_pairs / f"{number}.mid").notes
        io.save_audio(folder / f"{number}.wav", io.load_audio(piano_pairs / f"{number}.flac").samples[:32000], 16000)
        io.save_midi(folder / f"{number}.mid", notes[notes.onsets < 1.9])
    return folder


@pytest.fixture
def fit(tmp_path, short_pairs, brief_gpdm):
    def run(kind, steps=4, **options):
        torch.manual_seed(0)
        if kind == "performer":
            task, data = PerformerTask(width=8), SoloData(str(PHRASE), seconds=0.3, batch_size=1, steps=steps)
        else:
            task = (
                PianoTask(start_from=kind, learning_rate=1.5e-3) if kind == "default" else PianoTask(kind, KINDS[kind])
            )
            data = PianoData(str(short_pairs), seconds=0.6, batch_size=1, steps=steps)
        watch, before = Watch(), copy.deepcopy(task.state_dict())
        (tmp_path / "model.pt").unlink(missing_ok=True)
        Trainer(default_root_dir=tmp_path, callbacks=[watch], **QUIET, **options).fit(task, data)
        watch.moved = (
            max(float((x.cpu() - before[name]).abs().max()) for name, x in task.named_parameters())
            if kind != "svm"
            else 0
        )
        watch.model = (io.load_performer if kind == "performer" else io.load_model)(tmp_path / "model.pt")
        return watch

    return run


@pytest.mark.parametrize(
    ("options", "batches"),
    [
        ({"max_steps": 10}, 10),
        ({"max_epochs": 3, "accumulate_grad_batches": 2}, 12),
        ({"max_epochs": 3, "limit_train_batches": 3}, 9),
    ],
)
def test_the_rate_falls_towards_zero_at_the_trainers_last_step(fit, options, batches):
    watch = fit("default", accelerator="cpu", **options)
    assert len(watch.rates) == batches
    assert max(watch.rates) == pytest.approx(1.5e-3)
    assert 0 < watch.rates[-1] == min(watch.rates) < 0.3 * max(watch.rates)
    assert 0 < watch.moved < 0.05


@pytest.mark.parametrize("kind", ["default", "gplvm", "performer"])
def test_mixed_precision_learns_as_float32_does(fit, kind):
    options = {"accelerator": "cpu", "max_epochs": 1, "gradient_clip_val": 1.0}
    exact = fit(kind, **options)
    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=256))
    for mixed in (fit(kind, plugins=[scaled], **options), fit(kind, precision="bf16-mixed", **options)):
        assert mixed.losses == pytest.approx(exact.losses, rel=0.15)
        assert mixed.moved == pytest.approx(exact.moved, rel=0.2)


def test_a_step_that_overflows_is_skipped_by_both_optimisers(fit):
    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=2.0**100))
    assert fit("default", accelerator="cpu", max_steps=2, plugins=[scaled]).moved == 0


@pytest.mark.parametrize("kind", ["deep-kernel", "performer"])
def test_each_epoch_has_other_excerpts(fit, kind):
    sounds = fit(kind, steps=3, accelerator="cpu", max_epochs=3).sounds
    assert len({tuple(sounds[k : k + 3]) for k in (0, 3, 6)}) == 3


@pytest.fixture
def present(monkeypatch):
    """Lets Lightning find one device of a kind, as it would on such a machine."""

    def install(kind):
        accelerator = {"cuda": CUDAAccelerator, "mps": MPSAccelerator}[kind]
        for name, value in {"is_available": True, "auto_device_count": 1, "parse_devices": [0]}.items():
            monkeypatch.setattr(accelerator, name, staticmethod(lambda *_, value=value: value))
        monkeypatch.setattr(getattr(fabric_accelerators, accelerator.__name__), "is_available", lambda: True)
        for name in ("setup_device", "setup", "teardown"):
            monkeypatch.setattr(accelerator, name, lambda *_: None)
        monkeypatch.setattr(accelerator, "device_name", classmethod(lambda *_: kind), raising=False)

    return install


@pytest.mark.parametrize("kind", [*KINDS, "performer"])
def test_a_plain_trainer_on_a_device_learns_what_the_cpu_does(fit, present, kind):
    expected = fit(kind, steps=2, accelerator="cpu", max_epochs=1)
    inputs = [torch.full((20,), 440.0), torch.full((20,), -20.0)] if kind == "performer" else [0.1 * torch.randn(2000)]
    for device in ("cuda", "mps"):  # Lightning prefers the second, once both are present
        present(device)
        with StandIn(device) as stand_in:
            found = fit(kind, steps=2, max_epochs=1)
        assert stand_in.launches > 100
        assert found.losses == pytest.approx(expected.losses, rel=0.01)
        outputs = [torch.manual_seed(0) and watch.model(*inputs) for watch in (found, expected)]
        assert_close(*outputs, atol=0.01, rtol=0)


def test_the_command_trains_on_a_device(present, tmp_path):
    present("mps")
    line = f"train --config quick --data.generate 2 --data.steps 2 --trainer.max_epochs 1 --device mps -o {tmp_path}"
    with StandIn("mps") as stand_in:
        assert main(line.split()) == 0
    assert stand_in.launches > 100 and io.load_model(tmp_path).options["width"] == 16


def test_two_processes_each_take_their_own_steps_and_excerpts(tmp_path):
    script = tmp_path / "train.py"
    script.write_text(f"""
import json, pathlib, pytorch_lightning as pl
from torchbow.lightning import PerformerTask, SoloData
seen = []
class Watch(pl.Callback):
    def on_train_batch_start(self, trainer, task, batch, index):
        seen.append(float(batch[2].abs().sum()))
pl.seed_everything(0)
trainer = pl.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=2, callbacks=[Watch()], **{QUIET})
trainer.fit(PerformerTask(width=8), SoloData({str(PHRASE)!r}, seconds=0.2, batch_size=2, steps=3))
pathlib.Path(f"{{trainer.global_rank}}.json").write_text(json.dumps(seen))
trainer.strategy.barrier()
""")
    subprocess.run([sys.executable, script], cwd=tmp_path, check=True, timeout=280, capture_output=True)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert len(first) == len(second) == 6
    assert len(set(first + second)) == 12


@pytest.mark.skipif(sys.platform != "linux", reason="counts the handles in /proc")
def test_the_data_reaches_a_spawned_worker_without_file_handles(short_pairs):
    data = PianoData(str(short_pairs), seconds=0.5)
    data.trainer = Trainer(accelerator="cpu", **QUIET)
    data.trainer.strategy.connect(PianoTask(options=KINDS["deep-kernel"]))
    data.setup("fit")
    dataset, handles = data.train_dataloader().dataset, len(os.listdir("/proc/self/fd"))
    sent = bytes(ForkingPickler.dumps(dataset))
    assert len(os.listdir("/proc/self/fd")) <= handles
    assert_close(pickle.loads(sent)[1, 0], dataset[1, 0])


def test_one_optimiser_goes_on_from_the_states_of_two():
    def descend(optimisers, parameters):
        for x in parameters:
            x.grad = x.detach().sin()
        for optimiser in optimisers:
            optimiser.step()

    matrix, vector = torch.randn(4, 4, requires_grad=True), torch.randn(3, requires_grad=True)
    apart = MuonAndAdam([matrix], [vector], 0.1)._parts
    descend(apart, [matrix, vector])
    twins = [x.detach().clone().requires_grad_() for x in (matrix, vector)]
    together = MuonAndAdam(twins[:1], twins[1:], 0.1)
    together.load_state_dict(joined_states([copy.deepcopy(part.state_dict()) for part in apart]))
    descend(apart, [matrix, vector])
    descend([together], twins)
    assert_close(twins, [matrix, vector])


def test_an_instrument_learns_on_another_device_as_on_the_cpu(present, tmp_path):
    io.save_audio(tmp_path / "take.wav", io.load_audio(PHRASE, sample_rate=8000).samples[:32000], 8000)

    def validation_loss(**options):
        trainer = Trainer(default_root_dir=tmp_path, max_steps=3, enable_checkpointing=False, **QUIET, **options)
        trainer.fit(InstrumentTask(), InstrumentData(str(tmp_path / "take.wav"), batch_size=1, steps=3))
        assert io.load_instrument(tmp_path).room is not None
        return float(trainer.callback_metrics["val_loss"])

    exact = validation_loss(accelerator="cpu")
    assert validation_loss(accelerator="cpu", precision="bf16-mixed") == pytest.approx(exact, rel=0.05)
    present("mps")
    with StandIn("mps"):
        assert validation_loss() == pytest.approx(exact, rel=0.02)
