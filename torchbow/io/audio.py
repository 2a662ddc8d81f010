"""Audio files."""

import re
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from torch import Tensor

from torchbow._checks import (
    Samples,
    as_audio,
)
from torchbow.features.conditioning import channel_weights
from torchbow.features.resampling import resample_blocks
from torchbow.io.files import FileError, PathLike, existing_file, writing

_BLOCK = 1 << 18
_FORMATS = {".wav": "WAV", ".flac": "FLAC", ".ogg": "OGG", ".mp3": "MP3", ".aif": "AIFF", ".aiff": "AIFF"}
_CUT_SHORT = "is cut short or damaged; copy or export it again"


class Audio(NamedTuple):
    """Float32 samples, ``(samples,)`` or ``(channels, samples)``, and their rate."""

    samples: Tensor
    sample_rate: int


def load_audio(
    path: PathLike, *, sample_rate: int | None = None, mono: bool = True, longest: float = 4 * 3600
) -> Audio:
    """Read WAV, FLAC, Ogg, MP3 or AIFF, or M4A if ffmpeg is on the PATH.

    Args:
        path: The file.
        sample_rate: Resample to this rate while reading, so that the original is never held whole.
        mono: Average the channels, first inverting any that would cancel the others.
        longest: Refuse a file of more seconds than this, before reading it.
    """
    path = existing_file(path)
    with opened(path) as file:
        rate = file.samplerate
        if file.frames > longest * rate:
            raise FileError(
                path, f"lasts {file.frames / rate / 60:.0f} minutes, over the limit of {longest / 60:.0f}; cut it up"
            )
        if not 4000 <= rate <= 384000:
            raise FileError(path, f"has a sample rate of {rate} Hz; convert it to one from 8 to 192 kHz")
        blocks = _blocks(file, path)
        if mono:
            weights = channel_weights(_blocks(file, path)) if file.channels > 1 else torch.ones(1)
            blocks = (weights @ block for block in blocks)
        sample_rate, filled = sample_rate or rate, 0
        samples = torch.empty(*[file.channels] * (not mono), int(file.frames * sample_rate / rate * 1.001) + 2)
        for block in _resampled(blocks, rate, sample_rate):
            samples[..., filled : filled + block.shape[-1]] = block
            filled += block.shape[-1]
    return Audio(samples[..., :filled], sample_rate)


def _resampled(blocks: Iterator[Tensor], old_rate: int, new_rate: int) -> Iterator[Tensor]:
    """Resample around the file's offset, which would otherwise ring at both ends like a click."""
    if old_rate == new_rate:
        yield from blocks
        return
    first = next(blocks)
    offset = first.mean(-1, keepdim=True)
    centred = (block - offset for part in ([first], blocks) for block in part)
    yield from (block + offset for block in resample_blocks(centred, old_rate, new_rate))


@contextmanager
def opened(path: Path) -> Iterator[soundfile.SoundFile]:
    with path.open("rb") as stream, tempfile.TemporaryDirectory() as folder:
        readable = _decoded_by_ffmpeg(path, Path(folder) / "decoded.wav") if stream.read(8)[4:] == b"ftyp" else path
        try:
            file = soundfile.SoundFile(readable)
        except (soundfile.SoundFileError, TypeError):
            raise FileError(path, "is not audio that can be read; use WAV, FLAC, Ogg, MP3, AIFF or M4A") from None
        with file:
            if _promises_more(file):
                raise FileError(path, _CUT_SHORT)
            yield file


def _decoded_by_ffmpeg(path: Path, decoded: Path) -> Path:
    if not shutil.which("ffmpeg"):
        raise FileError(path, "is M4A, which needs ffmpeg; put it on the PATH, or convert the file to WAV")
    command = ["ffmpeg", "-nostdin", "-xerror", "-f", "mp4", "-i", f"file:{path}", "-vn", "-c:a", "pcm_f32le"]
    if subprocess.run([*command, "-rf64", "auto", str(decoded)], capture_output=True).returncode:
        raise FileError(path, _CUT_SHORT)
    return decoded


def _promises_more(file: soundfile.SoundFile) -> bool:
    """Whether the header announces audio that is not there. Writers to a pipe announce 2 GB or more."""
    sizes = re.findall(r"^\s*(?:data|SSND)\s*: (\d+) \(should be (\d+)\)", file.extra_info, re.MULTILINE)
    unfinished = re.search(
        "lacks an end-of-stream|Junk after the last page|does not match value from 'ds64'", file.extra_info
    )
    return bool(unfinished) or any(int(present) + 8 < int(announced) < 0x7FFF0000 for announced, present in sizes)


def _blocks(file: soundfile.SoundFile, path: Path) -> Iterator[Tensor]:
    """The file from its start, as ``(channels, samples)``."""
    count = 0
    try:
        file.seek(0)
        while len(block := file.read(_BLOCK, dtype="float32", always_2d=True)):
            if not np.isfinite(block).all():
                raise FileError(path, "has NaN or infinite samples; repair it or export it again")
            count += len(block)
            yield torch.from_numpy(block).T
    except soundfile.SoundFileError:
        raise FileError(path, _CUT_SHORT) from None
    if count < file.frames * (0.9 if file.format == "MP3" else 1):  # the length of an MP3 is an estimate
        raise FileError(path, _CUT_SHORT)
    if not count:
        raise FileError(path, "holds no samples; record or export it again")


def check_audio_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise FileError(path, f"has no ending of an audio format; use one of {', '.join(_FORMATS)}")


def save_audio(path: PathLike, samples: Samples, sample_rate: int) -> None:
    """Write ``(samples,)`` or ``(channels, samples)`` in the format that the name ends with.

    WAV is written as float, at any level. In the other formats, audio that would clip is turned down.
    """
    check_audio_name(path)
    kind, data = _FORMATS[Path(path).suffix.lower()], torch.atleast_2d(as_audio(samples).detach().cpu().float())
    peak = float(max(data.max(), -data.min())) if data.numel() else 0.0
    if not np.isfinite(peak):
        raise FileError(path, "would hold NaN or infinite samples; check the controls that made them")
    gain = 1.0 if kind == "WAV" or peak <= 1 else 0.99 / peak
    if gain < 1:
        warnings.warn(f"{path} was turned down by {-20 * np.log10(gain):.1f} dB so as not to clip", stacklevel=2)
    subtype = {"WAV": "FLOAT", "FLAC": "PCM_24", "AIFF": "PCM_24"}.get(kind)
    kind = "RF64" if kind == "WAV" and data.numel() > 1e9 else kind
    with writing(path) as temporary:
        try:
            with soundfile.SoundFile(temporary, "w", sample_rate, len(data), subtype, format=kind) as file:
                for block in data.split(1 << 16, -1):
                    file.write(gain * block.T.numpy())
        except soundfile.SoundFileError:
            raise FileError(
                path, f"cannot be written as {kind} at {sample_rate} Hz; try .wav, or another disk"
            ) from None
