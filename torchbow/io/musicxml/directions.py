"""Reading what stands over and under the staff: tempo, dynamics, hairpins, pizzicato, mutes and the pedals."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from torchbow.io.musicxml.document import number
from torchbow.io.musicxml.printed import Direction

_FORTE = 90  # the velocity of which MusicXML's dynamics are percentages
_UNITS = {"long": 16, "breve": 8, "whole": 4, "half": 2, "quarter": 1, "eighth": 0.5, "16th": 0.25, "32nd": 0.125}
_WORDS = {
    ("swell", "crescendo"): re.compile(r"\bcresc"),
    ("swell", "diminuendo"): re.compile(r"\b(dim\b|dimin|decresc)"),
    ("plucked", "yes"): re.compile(r"\bpizz"),
    ("plucked", "no"): re.compile(r"\barco\b"),
    ("muted", "yes"): re.compile(r"\b(con sord|mit dämpf|avec (la )?sourdine|with mute|mute on)|^(sord|mute[d.]?$)"),
    ("muted", "no"): re.compile(r"\b((senza|via) sord|ohne dämpf|sans sourdine|without mute|mute off|unmute)"),
}
_UNPLAYED = re.compile(
    r"\b(sul (pont\w*|tasto|[gdace]\b)|col legno|flautando|flutter\w*|ricochet|(non|senza|molto) vib\w*"
    r"|rit(ard\w*|en\w*)?\b|rall\w*|accel\w*|stringendo|allargando|calando|morendo|smorz\w*)"
)
_DOWN = 127
_PEDAL = {"start": (_DOWN,), "sostenuto": (_DOWN,), "resume": (_DOWN,), "change": (0, _DOWN), "stop": (0,)}
_PRESSES = {"start": "pedal", "sostenuto": "sostenuto"}  # the other signs serve both pedals
_PEDAL_SOUNDS = {"pedal": "damper-pedal", "sostenuto": "sostenuto-pedal"}
_DYNAMIC_IN_WORDS = re.compile(r"(p{1,6}|f{1,6}|m[pf]|sfz?|fp)(\s|$)")


def velocity_of(percent: float) -> int:
    return min(max(round(percent * _FORTE / 100), 1), 127)


def dynamics_in(element: Element, start: float, percent: float) -> Iterator[Direction]:
    for mark in element:
        text = (mark.text or "").strip() if mark.tag == "other-dynamics" else mark.tag
        yield Direction(start, "level", text, velocity_of(percent) if percent > 0 else 0)


def directions_in(element: Element, start: float, divisions: float, pressed: dict[str, str]) -> Iterator[Direction]:
    """From a ``<direction>``, or a ``<sound>`` on its own. ``pressed`` keeps the line number of each pedal now down."""
    sound = {name: value for found in element.iter("sound") for name, value in found.attrib.items()}
    shifted = max(start + number(element.findtext("offset")) / divisions, 0.0)
    if element.find("offset[@sound='yes']") is not None:
        start = shifted
    percent = number(sound.get("dynamics"))
    marks = [mark for dynamics in element.iter("dynamics") for mark in dynamics_in(dynamics, start, percent)]
    words = " ".join(found.text or "" for found in element.iter("words")).strip().casefold()
    spelled = _DYNAMIC_IN_WORDS.match(words)
    if not marks and (spelled or percent > 0):
        marks = [Direction(start, "level", spelled[1] if spelled else "", velocity_of(percent) if percent > 0 else 0)]
    yield from marks
    yield from (Direction(start, *meaning) for meaning, pattern in _WORDS.items() if pattern.search(words))
    yield from (Direction(start, "unplayed", found[0]) for found in _UNPLAYED.finditer(words))
    for mute in element.iter("string-mute"):
        yield Direction(start, "muted", "yes" if mute.get("type") == "on" else "no")
    for mute in element.iter("mute"):
        yield Direction(start, "muted", "no" if (mute.text or "").strip() == "off" else "yes")
    for wedge in element.iter("wedge"):
        yield Direction(shifted, "wedge", wedge.get("type", ""), number(wedge.get("number"), 1))
    if "pizzicato" in sound:
        yield Direction(start, "plucked", sound["pizzicato"])
    printed_pedals = list(_printed_pedals(element, shifted, pressed))
    yield from printed_pedals or _sounding_pedals(sound, shifted)
    yield from _tempo(next(element.iter("metronome"), Element("metronome")), number(sound.get("tempo")), start)


def _printed_pedals(element: Element, start: float, pressed: dict[str, str]) -> Iterator[Direction]:
    """A sign that names no pedal goes on from the one last pressed on its line, or else is the damper pedal's."""
    for sign in element.iter("pedal"):
        action, line = sign.get("type", ""), sign.get("number", "1")
        on_line = (pedal for pedal in reversed(pressed) if pressed[pedal] == line)
        pedal = _PRESSES.get(action) or next(on_line, "pedal")
        pressed.pop(pedal, None)
        if action != "stop":
            pressed[pedal] = line
        yield from (Direction(start, pedal, value=position) for position in _PEDAL.get(action, ()))


def _sounding_pedals(sound: dict[str, str], start: float) -> Iterator[Direction]:
    """What ``<sound>`` says of each: yes, no, or a percentage."""
    for pedal, attribute in _PEDAL_SOUNDS.items():
        if attribute in sound:
            percent = 100 if sound[attribute] == "yes" else min(max(number(sound[attribute]), 0), 100)
            yield Direction(start, pedal, value=round(percent * _DOWN / 100))


def _tempo(metronome: Element, sounding: float, start: float) -> Iterator[Direction]:
    """A plain metronome mark, else ``<sound>``, else the number in a vague mark, else an equation of note values."""
    units: list[float] = []
    for child in metronome:
        if child.tag == "beat-unit":
            units.append(_UNITS.get((child.text or "").strip(), 1))
        elif child.tag == "beat-unit-dot" and units:
            units[-1] *= 1.5
    text, unit = metronome.findtext("per-minute", ""), units[0] if units else 1
    vague = re.search(r"\d+(\.\d+)?", text)
    for bpm in (number(text) * unit, sounding, number(vague[0]) * unit if vague else 0):
        if bpm > 0:
            yield Direction(start, "tempo", value=bpm)
            return
    if len(units) == 2:
        yield Direction(start, "faster", value=units[1] / units[0])
