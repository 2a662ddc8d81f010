"""What the bytes of an audio file say about its length, where libsndfile would believe a wrong header."""

import mmap
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchbow.io.files import FileError

CUT_SHORT = "is cut short or damaged; copy or export it again"

_TAGS = (b"TAG", b"ID3", b"APETAGEX", b"LYRICS")
_FIRST_PAGE, _LAST_PAGE, _PAGE_HEADER = 2, 4, 27
_MP3_SLACK = 2000  # bytes by which encoders' counts differ: about one frame
_FRAMES_AND_BYTES = 3  # the flags of a Xing header that has both counts
_ID3V1_BYTES = 128
_ID3_HEADER, _RIFF_HEADER, _CHUNK_HEADER = 10, 12, 8  # bytes
_ID3_SIZE = slice(6, 10)
_WAVE_NAME, _DS64_SIZE = slice(8, 12), slice(16, 24)
_XING_FLAGS, _XING_BYTES = slice(4, 8), slice(12, 16)
_FLAC_LENGTH, _FLAC_LENGTH_BITS = slice(21, 26), 36
_XING_REACH = 64  # bytes into the first frame
_PAGE_FLAGS = 5


@contextmanager
def memory_map(path: Path) -> Iterator[mmap.mmap]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        yield data


def _field(data: mmap.mmap, at: int, place: slice) -> bytes:
    """Of a header that begins ``at`` a byte."""
    return data[at + place.start : at + place.stop]


def after_tags(data: mmap.mmap) -> int:
    """Where the audio begins, after any ID3 tags with their pictures."""
    at = 0
    while data[at : at + 3] == b"ID3":
        size = _field(data, at, _ID3_SIZE)  # seven bits a byte
        at += _ID3_HEADER + sum((byte & 0x7F) << 7 * k for k, byte in enumerate(reversed(size)))
    return at


def wav_outruns_header(data: mmap.mmap) -> bool:
    """Whether samples go on after the announced ones, as when the recorder could not finish the file."""
    if data[:4] not in (b"RIFF", b"RF64") or data[_WAVE_NAME] != b"WAVE":
        return False
    at, wide_size = _RIFF_HEADER, None
    while at + _CHUNK_HEADER <= len(data):
        name, size = struct.unpack_from("<4sI", data, at)
        if name == b"ds64":
            wide_size = int.from_bytes(_field(data, at, _DS64_SIZE), "little")
        if name == b"data":
            end = at + _CHUNK_HEADER + (size if wide_size is None else wide_size)
            return len(data) > end + _CHUNK_HEADER and not any(_is_metadata(data, place) for place in (end, end + 1))
        at += _CHUNK_HEADER + size + size % 2
    return False


def _is_metadata(data: mmap.mmap, at: int) -> bool:
    name, size = struct.unpack_from("<4sI", data, at)
    is_chunk = name.replace(b" ", b"").replace(b"_", b"").isalnum() and at + size <= len(data)
    return is_chunk or data[at : at + _CHUNK_HEADER].startswith(_TAGS)


def flac_lacks_length(data: mmap.mmap) -> bool:
    at = after_tags(data)
    return data[at : at + 4] == b"fLaC" and not int.from_bytes(_field(data, at, _FLAC_LENGTH)) % (
        1 << _FLAC_LENGTH_BITS
    )


def mp3_header_holds(data: mmap.mmap, path: Path) -> bool:
    """Whether a Xing header counts the bytes that are there. One that counts more shows a file that is cut short."""
    start = after_tags(data)
    at = max(data.find(name, start, start + _XING_REACH) for name in (b"Xing", b"Info"))
    if at < 0 or int.from_bytes(_field(data, at, _XING_FLAGS)) & _FRAMES_AND_BYTES != _FRAMES_AND_BYTES:
        return False
    surplus = len(data) - start - int.from_bytes(_field(data, at, _XING_BYTES))
    if surplus < -_MP3_SLACK - start:  # some encoders count the tag too
        raise FileError(path, CUT_SHORT)
    return surplus <= _ID3V1_BYTES


def ogg_links(data: mmap.mmap, path: Path) -> list[slice]:
    """The recordings that are chained in an Ogg file, without the tags around them. Empty for other formats."""
    at = after_tags(data)
    links: list[slice] = []
    flags = 0
    if data[at : at + 4] != b"OggS":
        return links
    while at >= 0:
        header = data[at : at + _PAGE_HEADER]
        body = at + _PAGE_HEADER + header[-1]
        end = body + sum(data[at + _PAGE_HEADER : body])
        if end > len(data):
            raise FileError(path, CUT_SHORT)
        begins = not links or (header[_PAGE_FLAGS] & _FIRST_PAGE and not flags & _FIRST_PAGE)
        links.append(slice(at if begins else links.pop().start, end))
        flags, at = header[_PAGE_FLAGS], data.find(b"OggS", end)
    if not flags & _LAST_PAGE:
        warnings.warn(f"{path} stops without an end mark, so its end may be missing", stacklevel=2)
    return links
