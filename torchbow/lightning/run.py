"""A training run from a YAML file, through LightningCLI."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import ArgumentError
from pytorch_lightning import LightningDataModule, LightningModule
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.cli import LightningCLI

from torchbow._saved import shipped
from torchbow.io.files import FileError, writing
from torchbow.io.settings import read_yaml
from torchbow.lightning.instrument import InstrumentData, InstrumentTask
from torchbow.lightning.performer import PerformerTask, SoloData
from torchbow.lightning.piano_data import PianoData
from torchbow.lightning.piano_task import PianoTask

_TASKS: dict[str, tuple[type[LightningModule], type[LightningDataModule]]] = {
    "piano": (PianoTask, PianoData),
    "instrument": (InstrumentTask, InstrumentData),
    "performer": (PerformerTask, SoloData),
}


def find_config(name: Path) -> Path:
    """A file, or the shipped config of that name."""
    names = {path.stem: path for path in sorted(shipped("configs", "").glob("*.yaml"))}
    if not name.is_file() and name.stem not in names:
        raise FileError(name, f"no such file; name one, or one of the shipped configs: {', '.join(names)}")
    return name if name.is_file() else names[name.stem]


def train(config: Path, output: Path, device: torch.device, overrides: Sequence[str] = ()) -> Path:
    """Train into a folder, going on from its last checkpoint if it has one, and return the model's path."""
    settings, last = read_yaml(config), output / "last.ckpt"
    task = settings.pop("task", "piano")
    if task not in _TASKS:
        raise FileError(config, f"has the task {task!r}; choose from {', '.join(_TASKS)}")
    defaults: dict[str, Any] = {
        "accelerator": device.type,
        "devices": 1 if device.index is None else [device.index],
        "logger": {
            "class_path": "pytorch_lightning.loggers.CSVLogger",
            "init_args": {"save_dir": str(output), "name": "logs"},
        },
        "callbacks": [ModelCheckpoint(output, "last", enable_version_counter=False, save_on_train_epoch_end=True)],
        "default_root_dir": str(output),
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "log_every_n_steps": 10,
        "max_epochs": 1,
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        try:
            cli = LightningCLI(
                *_TASKS[task],
                args=["--config", yaml.safe_dump(settings), *overrides],
                run=False,
                trainer_defaults=defaults,
                seed_everything_default=0,
                save_config_callback=None,
                parser_kwargs={"exit_on_error": False},
            )
        except (ArgumentError, TypeError) as error:
            raise FileError(config, f"{error}; mend the config or the options after it") from None
        if not cli.trainer.global_rank:
            _record(yaml.safe_load(cli.parser.dump(cli.config)), output)
        cli.trainer.fit(cli.model, cli.datamodule, ckpt_path=last if last.exists() else None)
    return output / "model.pt"


def _record(settings: dict[str, Any], output: Path) -> None:
    """Keep the settings with the run, and refuse a folder that holds the results of other ones."""
    path = output / "config.yaml"
    if (output / "last.ckpt").exists() and path.exists():
        before = yaml.safe_load(path.read_text("utf-8"))
        kept = [(value, settings[part].get(name)) for part in ("model", "data") for name, value in before[part].items()]
        if any(old != new for old, new in kept):
            raise FileError(output, "holds a run with another model or data; choose another folder")
    elif (output / "model.pt").exists() or (path.exists() and not (output / "logs").exists()):
        raise FileError(output, "holds a model.pt or config.yaml that training would replace; choose another folder")
    (output / "logs").mkdir(parents=True, exist_ok=True)
    with writing(path) as temporary:
        temporary.write_text(yaml.safe_dump(settings), "utf-8")
