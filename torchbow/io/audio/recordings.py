"""A folder of one player's takes, to learn from."""

from pathlib import Path

import torch
from torch import Tensor

from torchbow._internal.checks import warn
from torchbow._internal.suffixes import AUDIO_SUFFIXES
from torchbow.io.audio.files import Audio, audio_info, load_audio
from torchbow.io.files import FileError, files_under

_LONGEST, _GAP = 20 * 60, 0.3  # seconds of playing that are learned from, and of silence between two recordings
_FULL_RATE = 32000  # from this sample rate on, a take has all the treble that an instrument learns


def recordings_in(folder: Path, pattern: str = "*") -> list[Path]:
    """The recordings anywhere under a folder, or the one file that is named in its place."""
    if not folder.is_dir():
        return [folder]
    found = (path for path in files_under(folder) if path.suffix.lower() in AUDIO_SUFFIXES)
    return [path for path in found if path.relative_to(folder).match(pattern.removeprefix("**/"))]


def joined_recordings(folder: Path, pattern: str = "*") -> Audio:
    """Those recordings one after another, at their own levels and the highest rate, in a fixed random order."""
    paths = recordings_in(folder, pattern)
    if not paths:
        raise FileError(folder, "holds no recording; name a folder of one player's takes")
    if len(paths) == 1:
        rate = None
    else:
        paths, rate = _with_treble(paths)
    parts: list[Tensor] = []
    for k in torch.randperm(len(paths), generator=torch.Generator().manual_seed(0)).tolist():
        samples, rate = load_audio(paths[k], sample_rate=rate)
        parts += [samples - samples.mean(), samples.new_zeros(round(_GAP * rate))]
        if sum(map(len, parts)) > _LONGEST * rate:
            warn(f"only {_LONGEST // 60} minutes of {folder} are learned from")
            break
    assert rate
    return Audio(torch.cat(parts[:-1])[: _LONGEST * rate], rate)


def _with_treble(paths: list[Path]) -> tuple[list[Path], int]:
    """The takes to use, and their highest rate. Those of a low one would teach that the instrument has no treble."""
    infos = {path: audio_info(path) for path in paths}
    rate = max(info.sample_rate for info in infos.values())
    dull = [path for path in paths if infos[path].sample_rate < min(rate, _FULL_RATE)]
    if not dull:
        return paths, rate
    named = str(dull[0]) + (f" and {len(dull) - 1} more" if dull[1:] else "")
    if 2 * sum(infos[path].seconds for path in dull) > sum(info.seconds for info in infos.values()):
        warn(f"the low sample rate of {named} will dull the instrument; record more at {rate} Hz")
        return paths, rate
    warn(f"passed over {named}, whose low sample rate would dull the instrument")
    return [path for path in paths if path not in dull], rate
