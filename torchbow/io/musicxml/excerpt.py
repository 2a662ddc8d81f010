"""The part of a printed score that a performance covers, for engraving."""

from itertools import count
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

from torchbow.io.musicxml.document import read_document

_CARRIED = ("divisions", "key", "time", "staves", "clef", "transpose")  # in the order that MusicXML asks for


def marked_excerpt(path: Path, printed: set[int]) -> str:
    """MusicXML of the parts that have these printed notes, from the first one's bar to the last's.

    Each note's id is ``n`` and its number.
    """
    document, numbers = read_document(path), count()
    wanted: dict[Element, list[int]] = {}
    for part in document.findall("part"):
        for index, measure in enumerate(part.findall("measure")):
            for note in measure.findall("note"):
                note.set("id", f"n{(number := next(numbers))}")
                if number in printed:
                    wanted.setdefault(part, []).append(index)
    first = min(bars[0] for bars in wanted.values())
    last = max(bars[-1] for bars in wanted.values())
    excerpt = Element("score-partwise", version="3.1")
    excerpt.append(listed := Element("part-list"))
    ids = {part.get("id") for part in wanted}
    listed.extend(entry for entry in document.iterfind("part-list/score-part") if entry.get("id") in ids)
    for part in wanted:
        measures = part.findall("measure")
        part[:] = measures[first : last + 1]
        if first and len(part):
            part[0].insert(0, _carried_attributes(measures[:first], part[0]))
        excerpt.append(part)
    return tostring(excerpt, "unicode")


def _carried_attributes(measures: list[Element], opening: Element) -> Element:
    """What earlier measures have set, and the opening one does not set anew."""
    renewed = {(sign.tag, sign.get("number", "1")) for sign in opening.iterfind("attributes[1]/*")}
    signs = (sign for measure in measures for sign in measure.iterfind("attributes/*") if sign.tag in _CARRIED)
    latest = {(sign.tag, sign.get("number", "1")): sign for sign in signs}
    kept = sorted(latest.keys() - renewed, key=lambda key: (_CARRIED.index(key[0]), key[1]))
    attributes = Element("attributes")
    attributes.extend(latest[key] for key in kept)
    return attributes
