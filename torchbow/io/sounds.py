"""Instruments and fits on disk. docs/files.md describes the formats."""

from pathlib import Path
from typing import Any

import torch

from torchbow import synth
from torchbow._internal.saved import on_device, unpack
from torchbow.io.audio.recordings import recordings_in
from torchbow.io.files import FileError, PathLike, blaming, existing_file, model_file, write_saved
from torchbow.synth.base import KINDS, Fit, Sound, class_of, to_saved
from torchbow.synth.learned.shipped import SHIPPED, shipped_file
from torchbow.synth.synthesiser import Synthesiser

_LATER = "viola", "clarinet"
_OURS = synth.ViolinFit, synth.CompactFit, synth.WaveguideFit, synth.Performer  # importing a class registers it


def is_saved_file(path: PathLike) -> bool:
    """Whether a file is one of torch's, by its name or by its first entry."""
    with existing_file(path).open("rb") as file:
        return Path(path).suffix.lower() == ".pt" or b"data.pkl" in file.read(400)


def save_fit(path: PathLike, fit: Fit) -> None:
    """Write a fit as a ``.pt`` file that ``torch.load(weights_only=True)`` opens.

    Args:
        path: The file.
        fit: Any fit, with its instrument.

    Example:
        >>> from torchbow import expression, io
        >>> _, _, score = io.load_example()
        >>> io.save_fit("played.pt", expression.play_score(score))
    """
    write_saved(path, to_saved(fit))


def save_instrument(path: PathLike, instrument: Synthesiser) -> None:
    """Write an instrument, with its body and room, as a ``.pt`` file that ``torch.load(weights_only=True)`` opens.

    Args:
        path: The file.
        instrument: What to save.

    Example:
        >>> from torchbow import io
        >>> io.save_instrument("dry_cello.pt", io.load_instrument("cello").without_room())
    """
    write_saved(path, to_saved(instrument))


def save_performer(path: PathLike, performer: synth.Performer) -> None:
    """Write a performer as a ``.pt`` file that ``torch.load(weights_only=True)`` opens.

    Args:
        path: The file.
        performer: What to save.

    Example:
        >>> from torchbow import io, synth
        >>> io.save_performer("performer.pt", synth.Performer(16000))
    """
    save_instrument(path, performer)


def load_fit(path: PathLike, *, device: torch.device | str = "cpu") -> Any:
    """A fit that this or any earlier release saved, in its own class.

    Args:
        path: The file.
        device: Where the result is put.

    Returns:
        A :class:`~torchbow.synth.Fit`, whose ``render()`` is its sound.

    Example:
        >>> from torchbow import expression, io
        >>> _, _, score = io.load_example()
        >>> io.save_fit("played.pt", expression.play_score(score))
        >>> type(io.load_fit("played.pt")).__name__
        'ViolinFit'
    """
    return _load(existing_file(path), Fit, "a fit", device)


def load_instrument(source: PathLike) -> Any:
    """A saved instrument, a training run's, or a shipped one, on the CPU.

    Those are ``"violin"``, ``"viola"``, ``"cello"``, ``"flute"``, ``"clarinet"`` and ``"saxophone"``.

    Args:
        source: A name, a file, or a training run's folder.

    Returns:
        An :class:`~torchbow.synth.Instrument`, or whichever :class:`~torchbow.synth.Synthesiser` was saved.

    Example:
        >>> import torch
        >>> from torchbow import io
        >>> cello = io.load_instrument("cello").at_rate(16000)
        >>> cello(torch.full((100,), 220.0), torch.tensor(-20.0)).shape
        torch.Size([16000])
    """
    return _load(_model_file(source), Synthesiser, "an instrument", "cpu")


def load_performer(path: PathLike) -> synth.Performer:
    """A performer that this or any earlier release saved, on the CPU.

    Args:
        path: The file.

    Returns:
        The performer.

    Example:
        >>> from torchbow import io, synth
        >>> io.save_performer("performer.pt", synth.Performer(16000))
        >>> type(io.load_performer("performer.pt")).__name__
        'Performer'
    """
    return _load(existing_file(path), synth.Performer, "a performer", "cpu")


def load_sound(source: PathLike, device: torch.device) -> Sound | None:
    """A shipped instrument, or a saved instrument or fit. None if ``source`` names recordings."""
    if _is_takes(source) or not is_saved_file(path := _model_file(source)):
        return None
    return _load(path, Sound, "an instrument or a fit", device)


def sound_files(source: PathLike) -> list[Path]:
    """The file of such a sound, or those recordings."""
    return recordings_in(Path(source)) if _is_takes(source) else [_model_file(source)]


def _load(path: Path, base: type[Sound], wanted: str, device: torch.device | str) -> Any:
    def newest(kind: str) -> int | None:
        found = class_of(kind)
        return found._format_version if found and issubclass(found, base) else None

    with blaming(path):
        saved = unpack(path, newest, wanted)
    try:
        return KINDS[saved["kind"]]._from_saved(on_device(saved, device))
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        name = saved["kind"].split()[-1]
        raise FileError(path, f"is not a whole {name} ({error}); undo any edit, or make it again") from None


def _is_shipped(source: PathLike) -> bool:
    """A user's own file or folder keeps a name that was free when it was made."""
    return source in SHIPPED and not (source in _LATER and Path(source).exists())


def _is_takes(source: PathLike) -> bool:
    return not _is_shipped(source) and Path(source).is_dir() and not (Path(source) / "model.pt").exists()


def _model_file(source: PathLike) -> Path:
    return shipped_file(str(source)) if _is_shipped(source) else model_file(source, "instruments", SHIPPED)
