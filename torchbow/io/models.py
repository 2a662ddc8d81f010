"""Trained models on disk."""

from pathlib import Path

from torchbow._saved import restored, unpack
from torchbow.io.files import FileError, PathLike, blaming, existing_file
from torchbow.io.saving import write_saved
from torchbow.synth.performer import Performer
from torchbow.transcription.base import Transcriber
from torchbow.transcription.models import KINDS, packed, read_model


def save_model(path: PathLike, model: Transcriber) -> None:
    """Write a piano model as a ``.pt`` file that ``torch.load(weights_only=True)`` opens."""
    write_saved(path, packed(model))


def load_model(source: PathLike = "default") -> Transcriber:
    """The shipped piano model, a saved one, or the one in a training run's folder. It is frozen, on the CPU."""
    return found_model(source, only_to_listen=False)


def found_model(source: PathLike, *, only_to_listen: bool) -> Transcriber:
    path = Path(source)
    if source in ("default", "deep-kernel"):
        return read_model(only_to_listen=only_to_listen)
    if source in KINDS and not path.exists():
        raise FileError(
            source, f"has no shipped weights; run torchbow train --config {source} --data.folder PAIRS -o {source}"
        )
    path = existing_file(path / "model.pt" if path.is_dir() else path)
    with blaming(path):
        return read_model(path, only_to_listen=only_to_listen)


def save_performer(path: PathLike, performer: Performer) -> None:
    """Write a performer as a ``.pt`` file that ``torch.load(weights_only=True)`` opens."""
    weights = {name: value.cpu() for name, value in performer.state_dict().items()}
    write_saved(path, {"kind": "performer", "version": 1, "options": performer.options, "weights": weights})


def load_performer(path: PathLike) -> Performer:
    """A performer that this or any earlier release saved, on the CPU."""
    path = existing_file(path)
    with blaming(path):
        return restored(unpack(path, {"performer": 1}), Performer)
