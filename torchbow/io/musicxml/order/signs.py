"""Reading repeat signs, endings and jumps."""

import re
from xml.etree.ElementTree import Element

from torchbow.io.musicxml.document import number
from torchbow.io.musicxml.printed import Signs

_JUMPS = {
    "dacapo": re.compile(r"\bd\.\s*c\b|^d\s?c\b|\bda\s*capo"),
    "dalsegno": re.compile(r"\bd\.\s*s\b|^d\s?s\b|\bdal\s*segno"),
    "tocoda": re.compile(r"^\W*(to|al|alla|zur)\s+(the\s+)?(coda|𝄌)"),
    "coda": re.compile(r"^\W*coda\W*$|^𝄌$"),
    "segno": re.compile(r"^𝄋$"),
    "fine": re.compile(r"^\W*(il\s+)?fine?\W*$"),
}
_TRIO = re.compile(r"^\W*(trio|alternativo)\b|^\W*(m[ei]nuet+o?|gavott[ae]|bourr[eé]e|passepied)\s+(ii|2)\b")
_MOST_ENDINGS = 100


def read_barline(barline: Element, signs: list[Signs], index: int) -> None:
    """A sign counts for the bar on whose side of the line it faces, whichever bar's element holds it."""
    left = barline.get("location") == "left"
    before, after = (index - 1, index) if left else (index, index + 1)
    if barline.get("location") == "middle":
        after = index
    repeats = barline.findall("repeat")
    for repeat in repeats:
        if repeat.get("direction") == "forward" and after < len(signs):
            signs[after].opens = True
        elif repeat.get("direction") == "backward" and before >= 0:
            signs[before].times = max(signs[before].times, round(number(repeat.get("times"), 2)), 1)
            signs[before].after_jump |= repeat.get("after-jump") == "yes"
    if barline.findtext("bar-style") == "light-heavy" and not repeats and before >= 0:
        signs[before].final = True
    for ending in barline.iterfind("ending"):
        if ending.get("type") == "start":
            signs[index].ending = signs[index].ending or _numbers(ending.get("number") or ending.text or "")
        else:
            signs[index].ending_stops = True


def _numbers(text: str) -> tuple[int, ...]:
    """The passes of a bracket, from "1, 2" or "1-3"."""
    spans = re.findall(r"(\d{1,2})\.?(?:\s*[-–]\s*(\d{1,2}))?", text)[:_MOST_ENDINGS]
    return tuple(sorted({k for first, last in spans for k in range(int(first), int(last or first) + 1)})) or (1,)


def read_jumps(element: Element, signs: list[Signs], index: int, *, at_end: bool) -> None:
    """A jump is made at the end of its bar. A target that stands at the end of a bar means the next."""
    here = signs[index]
    ahead = signs[min(index + at_end, len(signs) - 1)]
    sounded = {
        name: value
        for holder in (*element.iter("sound"), *element.iter("barline"))
        for name, value in holder.attrib.items()
        if name in _JUMPS and value != "no"
    }
    for name, value in sounded.items():
        (ahead if name in ("segno", "coda") else here).heard[name] = value
    words = " ".join(found.text or "" for found in element.iter("words")).strip().casefold()
    here.trio |= bool(_TRIO.search(words))
    named = [name for name, pattern in _JUMPS.items() if pattern.search(words)]
    if sounded and not {"dacapo", "dalsegno"} & set(sounded):
        return
    for name in named or [name for name in ("segno", "coda") if next(element.iter(name), None) is not None]:
        (ahead if name == "segno" else here).seen[name] = words
