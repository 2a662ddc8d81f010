"""From a file to its XML tree, and from the tree's text to numbers."""

import lzma
import math
import re
import zipfile
import zlib
from html.entities import html5
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring

from torchbow.io.text import decode_text

LARGEST_BYTES = 200 << 20
_LARGEST_NUMBER = 1e9
_DAMAGED = "is cut short, or is not MusicXML; export it again"
_TOO_LARGE = f"holds more than the limit of {LARGEST_BYTES >> 20} MB of XML; export a part of it"
_DECLARATION = re.compile(r"^\s*<\?xml.*?\?>", re.DOTALL)
_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)""")
_ENTITY = re.compile(r"&(\w+;)")
_ARCHIVE_FAULTS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, RuntimeError, UnicodeError)


def read_document(path: Path) -> Element:
    """The ``score-partwise`` element."""
    if zipfile.is_zipfile(path):
        data = _unpacked(path)
    elif path.stat().st_size > LARGEST_BYTES:
        raise ValueError(_TOO_LARGE)
    else:
        data = path.read_bytes()
    root = _parsed(data)
    if root.tag.startswith("{"):
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
    if root.tag not in ("score-partwise", "score-timewise"):
        raise ValueError(_DAMAGED)
    return root if root.tag == "score-partwise" else _by_parts(root)


def _unpacked(path: Path) -> bytes:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
            listed = []
            if "META-INF/container.xml" in names:
                container = _parsed(_member(archive, "META-INF/container.xml"))
                listed = [root.get("full-path", "") for root in container.iterfind(".//{*}rootfile")]
            found = [name for name in names if name.endswith("xml") and not name.startswith(("META-INF", "__"))]
            name = next((name for name in listed + found if name in names), None)
            if name is None:
                raise ValueError(_DAMAGED)
            return _member(archive, name)
    except _ARCHIVE_FAULTS:
        raise ValueError(_DAMAGED) from None


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    size = archive.getinfo(name).file_size
    if size > LARGEST_BYTES:
        raise ValueError(_TOO_LARGE)
    with archive.open(name) as member:
        return member.read(size)


def _parsed(data: bytes) -> Element:
    declared = _ENCODING.match(data)
    text = _DECLARATION.sub("", decode_text(data, declared[1].decode() if declared else None), count=1)
    try:
        return fromstring(_ENTITY.sub(_numeric_entity, text))
    except (ParseError, UnicodeError):
        raise ValueError(_DAMAGED) from None


def _numeric_entity(found: re.Match[str]) -> str:
    """MusicXML's DTD names the Latin letters as HTML does, but the parser reads no DTD."""
    return "".join(f"&#{ord(letter)};" for letter in html5.get(found[1], "")) or found[0]


def _by_parts(timewise: Element) -> Element:
    root, parts = Element("score-partwise"), {}
    root.extend(timewise.findall("part-list"))
    for measure in timewise.iterfind("measure"):
        for content in measure.iterfind("part"):
            key = content.get("id", "")
            if key not in parts:
                parts[key] = SubElement(root, "part", id=key)
            SubElement(parts[key], "measure", measure.attrib).extend(content)
    return root


def number(text: str | None, default: float = 0.0) -> float:
    """The number that ``text`` is, if it is one of a sane size."""
    try:
        value = float(text or math.nan)
    except ValueError:
        return default
    return value if abs(value) < _LARGEST_NUMBER else default
