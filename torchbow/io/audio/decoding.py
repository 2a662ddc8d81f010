"""Decoding with the FFmpeg that PyAV carries: videos, AAC, WebM, and streams whose header gives no true length."""

import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path
from typing import IO, Any

import av
import numpy as np
import soundfile

from torchbow.io.audio.containers import CUT_SHORT
from torchbow.io.files import FileError

# No playlists, which would open other files or addresses.
_DEMUXERS = "mov,matroska,ogg,mp3,aac,flac,wav,w64,aiff,caf,au,avi,asf,mpegts,mpeg,flv,amr,ac3,eac3,wv,ape"
_OPTIONS = {"format_whitelist": _DEMUXERS, "ignore_length": "1"}
_KNOWN_STARTS = (b"ftyp", b"\x1aE\xdf\xa3", b"caff", b"OggS", b"fLaC", b"RIFF", b"FORM")
_EXACT_DURATIONS = ("mov", "matroska", "caf")  # the others' are estimates
_MISSING_SECONDS = 0.5
_SEAMS = 2  # bad packets that are only the tags between joined MP3s
_BATCH = 1 << 16


def _open(stream: IO[bytes]) -> "av.container.InputContainer":
    """Before version 19, PyAV must be told to bear tags that are not UTF-8. Since then it has no such argument."""
    lenient: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    return av.open(stream, "r", options=_OPTIONS, **lenient)


def holds_sound(path: Path) -> bool:
    try:
        with path.open("rb") as stream, _open(stream) as container:
            return any(found.codec_context and found.sample_rate for found in container.streams.audio)
    except (av.FFmpegError, OSError):
        return False


def decode(path: Path, links: list[bytes], target: Path, longest: float) -> None:
    """Write the first sound track of ``links``, or else of the file, as float samples. Stops soon after ``longest``."""
    sources: list[IO[bytes]] = [io.BytesIO(link) for link in links]
    with ExitStack() as stack:
        frames = (
            frame for source in sources or [stack.enter_context(path.open("rb"))] for frame in _frames(source, path)
        )
        file = None
        for block, rate in _uniform(frames):
            file = file or stack.enter_context(
                soundfile.SoundFile(target, "w", rate, len(block), "FLOAT", format="W64")
            )
            file.write(block.T)
            if file.frames > longest * rate:
                raise FileError(path, f"lasts over the limit of {longest / 60:.0f} minutes; cut it up")
    if file is None:
        raise FileError(path, "holds no samples; record or export it again")


def _frames(source: IO[bytes], path: Path) -> Iterator[av.AudioFrame]:
    head = source.read(8)
    source.seek(0)
    try:
        container = _open(source)
    except (av.FFmpegError, OSError):
        known = any(start in head for start in _KNOWN_STARTS)
        unknown = "is not audio that can be read; use WAV, FLAC, Ogg, MP3, AIFF, M4A, CAF, WebM or a video"
        raise FileError(path, CUT_SHORT if known else unknown) from None
    with container:
        if not container.streams.audio:
            raise FileError(path, "has no sound; export it again with its audio track")
        stream, seconds, skipped = container.streams.audio[0], 0.0, 0
        try:
            for packet in container.demux(stream):
                try:
                    frames = packet.decode()
                except av.FFmpegError:
                    frames, skipped = [], skipped + 1
                seconds += sum(frame.samples / frame.sample_rate for frame in frames)
                yield from frames
        except (av.FFmpegError, OSError):
            raise FileError(path, CUT_SHORT) from None
        if seconds < _announced(container) - _MISSING_SECONDS:
            raise FileError(path, CUT_SHORT)
        if not seconds and skipped:
            raise FileError(path, "is not audio that can be read; export it again")
        if skipped > _SEAMS * (container.format.name == "mp3"):
            warnings.warn(f"{path} has {skipped} damaged packets, whose sound is left out", stacklevel=2)


def _announced(container: "av.container.InputContainer") -> float:
    """The seconds of sound that the file promises, or 0."""
    stream = container.streams.audio[0]
    if not container.format.name.startswith(_EXACT_DURATIONS):
        return 0.0
    if stream.duration and stream.time_base:
        return float(stream.duration * stream.time_base)
    start = (container.start_time or 0) / av.time_base
    if tagged := stream.metadata.get("DURATION", ""):
        fields = [field for field in tagged.split(":") if field.replace(".", "", 1).isdecimal()]
        return sum(float(field) * 60**k for k, field in enumerate(reversed(fields))) - start
    return 0.0 if len(container.streams) > 1 else (container.duration or 0) / av.time_base - start


def _uniform(frames: Iterable[av.AudioFrame]) -> Iterator[tuple[np.ndarray, int]]:
    """Blocks ``(channels, samples)`` at the first frame's rate and in its channels, whatever later ones have."""
    first = None
    for _, run in groupby(frames, lambda frame: (frame.format.name, frame.layout.name, frame.sample_rate)):
        resampler = None
        for frame in run:
            first, frame.pts = first or frame, None
            resampler = resampler or av.AudioResampler("flt", first.layout, first.sample_rate, _BATCH)
            yield from map(_block, resampler.resample(frame))
        if resampler:
            yield from map(_block, resampler.resample(None))


def _block(frame: av.AudioFrame) -> tuple[np.ndarray, int]:
    return frame.to_ndarray().reshape(frame.samples, -1).T, frame.sample_rate
