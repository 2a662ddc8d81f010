"""Instruments on disk, and whatever else may be named as a sound."""

from pathlib import Path

import torch

from torchbow._saved import shipped, unpack
from torchbow._tensors import Progress
from torchbow.expression.sounds import Sound
from torchbow.fitting.learning import learn_instrument
from torchbow.io import fits
from torchbow.io.files import FileError, PathLike, blaming, existing_file
from torchbow.io.models import load_performer
from torchbow.io.packing import instrument_from, moved, plain
from torchbow.io.recordings import joined_recordings, recordings_in
from torchbow.io.saving import write_saved
from torchbow.synth.instrument import Instrument
from torchbow.synth.waveguide_fit import WaveguideFit

SHIPPED = "violin", "cello", "flute", "saxophone"

_VERSIONS = {"instrument": 1}


def save_instrument(path: PathLike, instrument: Instrument) -> None:
    """Write an instrument, with its body and room, as a ``.pt`` file that ``torch.load(weights_only=True)`` opens."""
    write_saved(path, {"kind": "instrument", "version": _VERSIONS["instrument"], **plain(instrument)})


def load_instrument(source: PathLike) -> Instrument:
    """``"violin"``, ``"cello"``, ``"flute"``, ``"saxophone"``, a saved instrument or a training run's, on the CPU."""
    path = _model_file(source)
    with blaming(path):
        saved = unpack(path, _VERSIONS)
    try:
        return instrument_from(moved(saved, "cpu"))
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise FileError(path, f"is not a whole instrument ({error}); learn it again") from None


def _model_file(source: PathLike) -> Path:
    if source in SHIPPED:
        return shipped("checkpoints", f"{source}.pt")
    if not Path(source).exists():
        raise FileError(source, f"no such file; name one, or one of the shipped instruments: {', '.join(SHIPPED)}")
    return existing_file(Path(source) / "model.pt" if Path(source).is_dir() else source)


def _is_takes(source: PathLike) -> bool:
    return source not in SHIPPED and Path(source).is_dir() and not (Path(source) / "model.pt").exists()


def sound_files(source: PathLike) -> list[Path]:
    """What :func:`load_sound` would read."""
    return recordings_in(Path(source)) if _is_takes(source) else [_model_file(source)]


def load_sound(source: PathLike, device: torch.device, progress: Progress | None = None) -> Sound:
    """A shipped instrument, a trained model or a fit; or an instrument that is learned from recordings."""
    is_takes = _is_takes(source)
    path = Path(source) if is_takes else _model_file(source)
    with blaming(path):
        if is_takes or not fits.is_saved_file(path):
            samples, rate = joined_recordings(path)
            return learn_instrument(samples.to(device), rate, progress=progress)
        kind = unpack(path, {"performer": 1} | _VERSIONS | fits.VERSIONS)["kind"]
        if kind in ("instrument", "performer"):
            return (load_instrument if kind == "instrument" else load_performer)(path).to(device)
        fit = fits.load_fit(path, device=device)
        if isinstance(fit, WaveguideFit):
            return learn_instrument(fit.render(), fit.sample_rate, room=False, progress=progress)
        return fit
