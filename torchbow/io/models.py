"""Piano models on disk."""

from pathlib import Path

from torchbow.io.files import FileError, PathLike, blaming, existing_file, write_saved
from torchbow.transcription.base import Transcriber
from torchbow.transcription.models import KINDS, packed, read_model


def save_model(path: PathLike, model: Transcriber) -> None:
    """Write a piano model as a ``.pt`` file that ``torch.load(weights_only=True)`` opens.

    Args:
        path: The file.
        model: What to save.

    Example:
        >>> from torchbow import io
        >>> io.save_model("piano.pt", io.load_model())
    """
    write_saved(path, packed(model))


def load_model(source: PathLike = "default") -> Transcriber:
    """The shipped piano model, a saved one, or the one in a training run's folder. It is frozen, on the CPU.

    Args:
        source: ``"default"``, a file, or a training run's folder.

    Returns:
        The model, for :func:`~torchbow.transcription.transcribe`.

    Example:
        >>> from torchbow import io
        >>> type(io.load_model()).__name__
        'DeepKernelGP'
    """
    return found_model(source, inference_only=False)


def found_model(source: PathLike, *, inference_only: bool) -> Transcriber:
    path = Path(source)
    if source in ("default", "deep-kernel"):
        return read_model(inference_only=inference_only)
    if source in KINDS and not path.exists():
        raise FileError(
            source, f"has no shipped weights; run torchbow train --config {source} --data.folder PAIRS -o {source}"
        )
    path = existing_file(path / "model.pt" if path.is_dir() else path)
    with blaming(path):
        return read_model(path, inference_only=inference_only)
