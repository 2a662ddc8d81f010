"""Audio files."""

import math
import mmap
import os
import re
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

from torchbow._internal.checks import Samples, as_audio
from torchbow.features.conditioning import channel_weights
from torchbow.features.resampling import resample_blocks
from torchbow.io import formats
from torchbow.io.audio import containers
from torchbow.io.audio.containers import CUT_SHORT
from torchbow.io.files import FileError, PathLike, existing_file, writing

LONGEST_AUDIO = 4 * 3600  # seconds

_BLOCK = 1 << 18
_FORMATS = {".wav": "WAV", ".flac": "FLAC", ".ogg": "OGG", ".mp3": "MP3", ".aif": "AIFF", ".aiff": "AIFF"}
_UNKNOWN_LENGTH = 1 << 60
_PIPED_SIZE = 0x7FFF0000  # bytes; writers to a pipe announce so many or more
_PADDING = 8  # bytes that a header may announce too many
_MOST_MISSING = 0.1  # the share of a file that may lack at its end, with a warning
_LOWEST_RATE, _HIGHEST_RATE = 4000, 384000
_RATE_ERROR = 1.001  # an odd rate is resampled by a near fraction
_MP3_SURE = 0.9  # the share of its length that an MP3 must have: the length is an estimate
_MOST_WAV_SAMPLES = 1e9  # that fit its 4 GB
_FULL_SCALE = 0.99


class Audio(NamedTuple):
    """Float32 samples, ``(samples,)`` or ``(channels, samples)``, and their rate."""

    samples: Tensor
    sample_rate: int


class AudioInfo(NamedTuple):
    seconds: float
    sample_rate: int


def audio_info(path: PathLike) -> AudioInfo:
    with open_audio(existing_file(path)) as file:
        return AudioInfo(file.frames / file.samplerate, file.samplerate)


def load_audio(
    path: PathLike, *, sample_rate: int | None = None, mono: bool = True, longest: float = LONGEST_AUDIO
) -> Audio:
    """Read WAV, FLAC, Ogg, MP3, AIFF, M4A, AAC, CAF, WebM, or the sound of a video.

    Args:
        path: The file.
        sample_rate: Resample to this rate while reading, so that the original is never held whole.
        mono: Average the channels, first inverting any that would cancel the others.
        longest: Refuse a file of more seconds than this, before reading it.

    Returns:
        The samples as float32, ``(samples,)`` or without ``mono`` ``(channels, samples)``, and their sample rate.

    Example:
        >>> import torch
        >>> from torchbow import io
        >>> io.save_audio("stereo.flac", torch.zeros(2, 44100), 44100)
        >>> audio, rate = io.load_audio("stereo.flac", sample_rate=16000)
        >>> audio.shape, rate
        (torch.Size([16000]), 16000)
    """
    path = existing_file(path)
    with open_audio(path, longest) as file:
        warn_of_missing_end(file, path)
        rate = file.samplerate
        if file.frames > longest * rate:
            raise FileError(
                path, f"lasts {file.frames / rate / 60:.0f} minutes, over the limit of {longest / 60:.0f}; cut it up"
            )
        if not _LOWEST_RATE <= rate <= _HIGHEST_RATE:
            raise FileError(path, f"has a sample rate of {rate} Hz; convert it to one from 8 to 192 kHz")
        blocks = _blocks(file, path)
        if mono:
            weights = channel_weights(_blocks(file, path)) if file.channels > 1 else torch.ones(1)
            blocks = (weights @ block for block in blocks)
        sample_rate, filled = sample_rate or rate, 0
        samples = torch.empty(*[file.channels] * (not mono), int(file.frames * sample_rate / rate * _RATE_ERROR) + 2)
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
def open_audio(path: Path, longest: float = math.inf) -> Iterator[soundfile.SoundFile]:
    """The file itself where libsndfile reads it whole, and else a decoded copy."""
    with containers.memory_map(path) as data:
        links = containers.ogg_links(data, path)
        pieces = [] if links == [slice(0, len(data))] else [data[link] for link in links]
        unfinished = containers.wav_outruns_header(data) or containers.flac_lacks_length(data)
        file = None if pieces or unfinished else _direct(path, data)
    if file:
        with file:
            if _missing_share(file) > _MOST_MISSING:
                raise FileError(path, CUT_SHORT)
            yield file
        return
    from torchbow.io.audio.decoding import decode

    with tempfile.TemporaryDirectory() as folder:
        decode(path, pieces, Path(folder) / "decoded.w64", longest)
        with soundfile.SoundFile(Path(folder) / "decoded.w64") as file:
            yield file


def _direct(path: Path, data: mmap.mmap) -> soundfile.SoundFile | None:
    start = containers.after_tags(data)
    is_mp3 = data[start : start + 1] == b"\xff" or (start and data[start : start + 4] not in (b"fLaC", b"RIFF"))
    if is_mp3 and not containers.mp3_header_holds(data, path):
        return None
    try:
        file = soundfile.SoundFile(_native(path))
    except (soundfile.SoundFileError, TypeError):
        return None
    if (file.format == "MP3" and not is_mp3) or file.frames > _UNKNOWN_LENGTH or "lacks an end" in file.extra_info:
        file.close()
        return None
    return file


def _native(path: Path) -> str | bytes:
    """soundfile cannot encode a name that is not UTF-8, which a POSIX disk may hold."""
    return str(path) if os.name == "nt" else os.fsencode(path)


def _missing_share(file: soundfile.SoundFile) -> float:
    """Of the audio that the header announces."""
    sizes = re.findall(r"^\s*(?:data|SSND)\s*: (\d+) \(should be (\d+)\)", file.extra_info, re.MULTILINE)
    for announced, present in sizes:
        if int(present) + _PADDING < int(announced) < _PIPED_SIZE:
            return 1 - int(present) / int(announced)
    wide = re.search(r"does not match value from 'ds64' chunk of (\d+)", file.extra_info)
    return abs(1 - file.frames / max(int(wide[1]), 1)) if wide else 0.0


def warn_of_missing_end(file: soundfile.SoundFile, path: Path) -> None:
    if share := _missing_share(file):
        seconds = share / (1 - share) * file.frames / file.samplerate
        warnings.warn(f"{path} lacks its last {seconds:.2g} s; the rest is read", stacklevel=3)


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
        raise FileError(path, CUT_SHORT) from None
    if count < file.frames * (_MP3_SURE if file.format == "MP3" else 1):
        raise FileError(path, CUT_SHORT)
    if not count:
        raise FileError(path, "holds no samples; record or export it again")


def save_audio(path: PathLike, samples: Samples, sample_rate: int) -> None:
    """Write ``(samples,)`` or ``(channels, samples)`` in the format that the name ends with.

    WAV is written as float, at any level. In the other formats, audio that would clip is turned down.

    Args:
        path: Ends in ``.wav``, ``.flac``, ``.ogg``, ``.mp3`` or ``.aiff``.
        samples: The audio, where 1 is full scale.
        sample_rate: Sample rate in Hz.

    Example:
        >>> from torchbow import io
        >>> audio, rate, _ = io.load_example()
        >>> io.save_audio("phrase.flac", audio, rate)
    """
    kind = _FORMATS.get(Path(path).suffix.lower(), "WAV")  # writing refuses any other ending
    data = torch.atleast_2d(as_audio(samples).detach().cpu().float())
    peak = float(max(data.max(), -data.min())) if data.numel() else 0.0
    if not np.isfinite(peak):
        raise FileError(path, "would hold NaN or infinite samples; check the controls that made them")
    gain = 1.0 if kind == "WAV" or peak <= 1 else _FULL_SCALE / peak
    if gain < 1:
        warnings.warn(f"{path} was turned down by {-20 * np.log10(gain):.1f} dB so as not to clip", stacklevel=2)
    subtype = {"WAV": "FLOAT", "FLAC": "PCM_24", "AIFF": "PCM_24"}.get(kind)
    kind = "RF64" if kind == "WAV" and data.numel() > _MOST_WAV_SAMPLES else kind
    with writing(path, formats.AUDIO) as temporary:
        try:
            with soundfile.SoundFile(_native(temporary), "w", sample_rate, len(data), subtype, format=kind) as file:
                for block in data.split(1 << 16, -1):
                    file.write(gain * block.T.numpy())
        except soundfile.SoundFileError:
            raise FileError(
                path, f"cannot be written as {kind} at {sample_rate} Hz; try .wav, or another disk"
            ) from None
        _check_disk_not_full(temporary)


def _check_disk_not_full(path: Path) -> None:
    """libsndfile ignores a write that fails while it closes a file. A disk that filled then takes no further byte."""
    size = path.stat().st_size
    with path.open("ab", buffering=0) as file:
        file.write(b"\0")
        file.truncate(size)
