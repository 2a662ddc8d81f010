"""A training run from a YAML file, through LightningCLI."""

import os
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import ArgumentError
from pytorch_lightning import Callback, LightningDataModule, LightningModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.strategies import Strategy

from torchbow._internal.checks import warn
from torchbow._internal.saved import shipped_path, to_bytes
from torchbow._internal.suffixes import MIDI_SUFFIXES
from torchbow.io.audio.recordings import recordings_in
from torchbow.io.files import FileError, existing_file, files_under, writing
from torchbow.io.ledger import keeping
from torchbow.io.settings import read_yaml
from torchbow.lightning.encoder import EncoderTask
from torchbow.lightning.excerpts import ExcerptData
from torchbow.lightning.instrument import InstrumentData, InstrumentTask
from torchbow.lightning.pairs import split_tables
from torchbow.lightning.performer import PerformerTask, SoloData
from torchbow.lightning.piano_data import PianoData
from torchbow.lightning.piano_task import PianoTask
from torchbow.lightning.player import PlayerData, PlayerTask, score_beside
from torchbow.lightning.run_folder import CHECKPOINT, LOGS, MODEL, RunFolder, fingerprints, inside

_TASKS: dict[str, tuple[type[LightningModule], type[LightningDataModule]]] = {
    "piano": (PianoTask, PianoData),
    "instrument": (InstrumentTask, InstrumentData),
    "performer": (PerformerTask, SoloData),
    "encoder": (EncoderTask, ExcerptData),
    "player": (PlayerTask, PlayerData),
}


def find_config(name: Path) -> Path:
    """A file, or the shipped config of that name."""
    names = {path.stem: path for path in sorted(shipped_path("configs", "").glob("*.yaml"))}
    if not name.is_file() and name.stem not in names:
        raise FileError(name, f"no such file; name one, or one of the shipped configs: {', '.join(names)}")
    return name if name.is_file() else names[name.stem]


def train(
    config: Path,
    output: str,
    device: torch.device,
    overrides: Sequence[str] = (),
    *,
    after_step: Callable[[], None] | None = None,
) -> str | None:
    """Train into a folder or an address, going on from its last checkpoint. The first process returns the model's."""
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as scratch:
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        cli = _parsed(config, output, device, overrides)
        trainer, settings = cli.trainer, yaml.safe_load(cli.parser.dump(cli.config))
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            trainer.strategy.checkpoint_io = _WholeCheckpoints()
        trainer.callbacks.append(_Hooks(output, settings, after_step))  # type: ignore[attr-defined]
        checkpoint = _begin(trainer.strategy, output, settings)
        if checkpoint:
            Path(scratch, CHECKPOINT).write_bytes(checkpoint)
        try:
            trainer.fit(cli.model, cli.datamodule, ckpt_path=Path(scratch, CHECKPOINT) if checkpoint else None)
        except SystemExit:  # how Lightning passes on Ctrl-C and SIGTERM, the latter with the status 0
            raise KeyboardInterrupt from None
    if not trainer.is_global_zero:
        return None
    if RunFolder(output).recorded_settings() != settings:
        warn(f"{output} was finished, so the new settings changed nothing; train for longer, or into another folder")
    return inside(output, MODEL)


def _parsed(config: Path, output: str, device: torch.device, overrides: Sequence[str]) -> LightningCLI:
    with keeping():  # apart from the command's ledger: it may be the run's own record, whose old text is kept
        settings = read_yaml(config)
    task = settings.pop("task", "piano")
    if task not in _TASKS:
        raise FileError(config, f"has the task {task!r}; choose from {', '.join(_TASKS)}")
    defaults: dict[str, Any] = {
        "accelerator": device.type,
        "devices": 1 if device.index is None else [device.index],
        "logger": {
            "class_path": "pytorch_lightning.loggers.CSVLogger",
            "init_args": {"save_dir": output, "name": LOGS},
        },
        "callbacks": [ModelCheckpoint(output, "last", enable_version_counter=False, save_on_train_epoch_end=True)],
        "default_root_dir": output,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "log_every_n_steps": 10,
        "max_epochs": 1,
    }
    try:
        return LightningCLI(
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


def _begin(strategy: Strategy, output: str, settings: dict[str, Any]) -> bytes | None:
    """The first process looks into the run's folder, and hands the others its checkpoint or its refusal."""
    launcher = strategy.launcher
    outcome = launcher.launch(_shared, strategy, output, settings) if launcher else _outcome(output, settings)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _shared(strategy: Strategy, output: str, settings: dict[str, Any]) -> bytes | Exception | None:
    strategy.setup_environment()
    return strategy.broadcast(_outcome(output, settings) if strategy.is_global_zero else None)


def _outcome(output: str, settings: dict[str, Any]) -> bytes | Exception | None:
    try:
        return RunFolder(output).begin(
            settings, fingerprints(_data_files(settings["data"]) | _model_files(settings["model"]))
        )
    except (ImportError, OSError, ValueError) as error:
        return error


def _data_files(data: dict[str, Any]) -> dict[str, Path]:
    """What the data module reads, by name within its folder."""
    if not data.get("folder"):
        return {}
    folder = Path(data["folder"])
    files = recordings_in(folder, data.get("pattern", "*"))
    if "generate" in data:  # a piano's
        files += [path for path in files_under(folder) if path.suffix.lower() in MIDI_SUFFIXES] + split_tables(folder)
    if "notes" in data:  # a player's
        files += filter(None, map(score_beside, list(files)))
    return {os.path.relpath(path, folder): path for path in map(existing_file, files)}


def _model_files(model: dict[str, Any]) -> dict[str, Path]:
    named = {"the starting model": model.get("start_from"), "the instrument": model.get("instrument")}
    paths = {what: Path(name) for what, name in named.items() if isinstance(name, str)}
    paths = {what: path / MODEL if path.is_dir() else path for what, path in paths.items()}
    return {what: path for what, path in paths.items() if path.is_file()}


class _Hooks(Callback):
    """A resumed run's settings are recorded only once a step is taken with them."""

    def __init__(self, output: str, settings: dict[str, Any], after_step: Callable[[], None] | None) -> None:
        self._output, self._settings, self._after_step = output, settings, after_step

    def on_train_batch_end(self, *_: Any) -> None:
        if self._after_step:
            self._after_step()

    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        if trainer.is_global_zero:
            RunFolder(self._output).change_settings(self._settings, trainer.global_step)


class _WholeCheckpoints(TorchCheckpointIO):
    """Lightning moves a checkpoint in from the system's temporary folder, so a full disk would cut the only one."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with writing(path) as temporary:
            temporary.write_bytes(to_bytes(checkpoint))
