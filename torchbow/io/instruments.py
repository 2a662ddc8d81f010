"""Instruments on disk, and whatever else may be named as a sound."""

from pathlib import Path

import torch
from torch import Tensor

from torchbow._checks import warn
from torchbow._saved import shipped, unpack
from torchbow._suffixes import AUDIO_SUFFIXES
from torchbow._tensors import Progress
from torchbow.expression.sounds import Sound
from torchbow.fitting.learning import learn_instrument
from torchbow.io import fits
from torchbow.io.audio import Audio, load_audio
from torchbow.io.files import FileError, PathLike, blaming, existing_file, writing
from torchbow.io.models import load_performer
from torchbow.io.packing import instrument_from, moved, plain
from torchbow.synth.instrument import Instrument
from torchbow.synth.waveguide_fit import WaveguideFit

SHIPPED = "violin", "cello", "flute", "saxophone"

_VERSIONS = {"instrument": 1}
_LONGEST, _GAP = 20 * 60, 0.3  # seconds of playing that are learned from, and of silence between two recordings


def save_instrument(path: PathLike, instrument: Instrument) -> None:
    """Write an instrument, with its body and room, as a ``.pt`` file that ``torch.load(weights_only=True)`` opens."""
    with writing(path) as temporary:
        torch.save({"kind": "instrument", "version": _VERSIONS["instrument"], **plain(instrument)}, temporary)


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


def load_sound(source: PathLike, device: torch.device, progress: Progress | None = None) -> Sound:
    """A shipped instrument, a trained model or a fit; or an instrument that is learned from recordings."""
    is_takes = source not in SHIPPED and Path(source).is_dir() and not (Path(source) / "model.pt").exists()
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


def recordings_in(folder: Path, pattern: str = "*") -> list[Path]:
    """The recordings anywhere under a folder, or the one file that is named in its place."""
    if not folder.is_dir():
        return [folder]
    found = (path for path in sorted(folder.rglob(pattern)) if path.suffix.lower() in AUDIO_SUFFIXES)
    return [path for path in found if not path.name.startswith(".")]


def joined_recordings(folder: Path, pattern: str = "*") -> Audio:
    """Those recordings one after another, at their own levels and the first one's rate, in a fixed random order."""
    paths = recordings_in(folder, pattern)
    if not paths:
        raise FileError(folder, "holds no recording; name a folder of one player's takes")
    parts: list[Tensor] = []
    rate = None
    for k in torch.randperm(len(paths), generator=torch.Generator().manual_seed(0)).tolist():
        samples, rate = load_audio(paths[k], sample_rate=rate)
        parts += [samples - samples.mean(), samples.new_zeros(round(_GAP * rate))]
        if sum(map(len, parts)) > _LONGEST * rate:
            warn(f"only {_LONGEST // 60} minutes of {folder} are learned from")
            break
    assert rate
    return Audio(torch.cat(parts[:-1])[: _LONGEST * rate], rate)
