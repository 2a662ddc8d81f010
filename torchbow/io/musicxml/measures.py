"""Reading the measures of one part."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from torchbow.io.musicxml.directions import directions_in, dynamics_in, velocity_of
from torchbow.io.musicxml.document import number
from torchbow.io.musicxml.order.signs import read_barline, read_jumps
from torchbow.io.musicxml.printed import Chord, Direction, Head, Measure, Signs
from torchbow.music.notation import LETTERS, NATURALS, Mark

_MARKS = {
    "staccato": Mark.STACCATO,
    "spiccato": Mark.STACCATO,
    "staccatissimo": Mark.STACCATISSIMO,
    "tenuto": Mark.TENUTO,
    "detached-legato": Mark.TENUTO | Mark.STACCATO,
    "accent": Mark.ACCENT,
    "strong-accent": Mark.MARCATO,
    "fermata": Mark.FERMATA,
    "trill-mark": Mark.TRILL,
    "shake": Mark.TRILL,
    "wavy-line": Mark.TRILL,
    "mordent": Mark.MORDENT,
    "inverted-mordent": Mark.MORDENT | Mark.INVERTED,
    "turn": Mark.TURN,
    "inverted-turn": Mark.TURN | Mark.INVERTED,
    "delayed-turn": Mark.TURN | Mark.DELAYED,
    "harmonic": Mark.HARMONIC,
    "snap-pizzicato": Mark.PIZZICATO,
    "up-bow": Mark.UP_BOW,
    "down-bow": Mark.DOWN_BOW,
    "open-string": Mark.OPEN_STRING,
    "breath-mark": Mark.BREATH,
    "caesura": Mark.BREATH,
}
_GROUPS = "ornaments", "technical", "articulations"
_KNOWN = {*_MARKS, "tremolo", "accidental-mark", "fingering", "string", "fret", "thumb-position", "heel", "toe"}
_ORNAMENTS = int(Mark.TRILL | Mark.MORDENT | Mark.TURN)
_ACCIDENTALS = {"sharp": 1, "natural": 0, "flat": -1, "double-sharp": 2, "sharp-sharp": 2, "flat-flat": -2}
_ORDER_OF_SHARPS = 3, 0, 4, 1, 5, 2, 6  # as steps from C
_ROLES = {"base-pitch": "base", "touching-pitch": "touching", "sounding-pitch": "sounding"}
_STEPS = {letter: step for step, letter in enumerate(LETTERS)}
_FLAGS = {"eighth": 1, "16th": 2, "32nd": 3, "64th": 4, "128th": 5}
_UNMEASURED_STROKES, _MOST_STROKES = 3, 5
_ODDEST_TUPLET = 4  # the factor by which one may change a tremolo's strokes
_FEWEST_DIVISIONS = 1e-3


class PartReader:
    """Reads a part's measures in their order, and keeps what holds from one to the next."""

    def __init__(self, note_numbers: Iterator[int]) -> None:
        self.note_numbers = note_numbers
        self.divisions, self.nominal, self.unit = 1.0, 0.0, 1.0
        self.semitones = self.steps = self.fifths = 0
        self.accidentals: dict[int, int] = {}  # in this bar so far, by written letter
        self.pedals: dict[str, str] = {}
        self.measure, self.cursor = Measure(), 0.0
        self.chord = Chord(0.0, 0.0, "")

    def read(self, element: Element, signs: list[Signs], index: int) -> Measure:
        """The measure that is bar ``index`` of the score. Its repeats and jumps go into ``signs``."""
        self.measure, self.cursor = Measure(), 0.0
        self.chord = Chord(0.0, 0.0, "")
        self.accidentals.clear()
        for child in element:
            if child.tag == "note":
                self._note(child)
            elif child.tag == "backup":
                self.cursor = max(self.cursor - self._length(child), 0.0)
            elif child.tag == "forward":
                self.cursor += self._length(child)
                self.measure.filler = max(self.measure.filler, self.cursor)
            elif child.tag == "attributes":
                metre = self.nominal, self.unit
                self._attributes(child)
                signs[index].new_metre |= metre != (self.nominal, self.unit)
            elif child.tag == "barline":
                read_barline(child, signs, index)
                read_jumps(child, signs, index, at_end=child.get("location", "right") == "right")
            elif child.tag in ("direction", "sound"):
                self.measure.directions += directions_in(child, self.cursor, self.divisions, self.pedals)
                read_jumps(child, signs, index, at_end=0 < self.nominal <= self.cursor + 1e-6)
        self.measure.nominal, self.measure.unit = self.nominal, self.unit
        return self.measure

    def _length(self, element: Element) -> float:
        return max(number(element.findtext("duration")), 0.0) / self.divisions

    def _attributes(self, element: Element) -> None:
        if (divisions := number(element.findtext("divisions"))) > _FEWEST_DIVISIONS:
            self.divisions = divisions
        if (time := element.find("time")) is not None:
            uppers = [sum(map(number, re.findall(r"\d+", upper.text or ""))) for upper in time.iterfind("beats")]
            units = [4 / max(number(lower.text, 4), 1) for lower in time.iterfind("beat-type")]
            self.nominal = sum(upper * unit for upper, unit in zip(uppers, units))
            self.unit = min(units, default=1.0)
        self.fifths = round(number(element.findtext("key/fifths"), self.fifths))
        if (transpose := element.find("transpose")) is not None:
            octaves, semitones = (round(number(transpose.findtext(tag))) for tag in ("octave-change", "chromatic"))
            self.semitones = semitones + 12 * octaves
            self.steps = round(number(transpose.findtext("diatonic"), semitones * 7 / 12)) + 7 * octaves

    def _note(self, element: Element) -> None:
        printed, pitch = next(self.note_numbers), element.find("pitch")
        length = 0.0 if element.find("grace") is not None else self._length(element)
        if element.find("chord") is None:
            self.chord = Chord(self.cursor, length, element.findtext("voice") or "1")
            self.cursor += length
            self._reach(element, pitched=pitch is not None)
        head = None if pitch is None else self._head(element, pitch, printed)
        if head:
            if not self.chord.heads:
                self.measure.chords.append(self.chord)
            head.share = length / self.chord.length if 0 < length < self.chord.length else 1.0
            self.chord.heads.append(head)
            self.chord.marks |= Mark.GRACE if element.find("grace") is not None else 0
            self.chord.marks |= Mark.PIZZICATO if element.get("pizzicato") == "yes" else 0
        for notations in element.findall("notations"):
            self._notations(notations, element, head or Head(0, 0, printed))

    def _reach(self, note: Element, *, pitched: bool) -> None:
        rest = None if pitched else note.find("rest")
        if rest is not None and (
            rest.get("measure") == "yes"
            or note.get("print-object") == "no"
            or (self.chord.start == 0 and note.findtext("type", "whole") == "whole")
        ):
            self.measure.filler = max(self.measure.filler, self.cursor)
        else:
            self.measure.content = max(self.measure.content, self.cursor)

    def _head(self, note: Element, pitch: Element, printed: int) -> Head | None:
        """None for a cue, a silent note, or a pitch that is none."""
        step = _STEPS.get(pitch.findtext("step", "").strip().upper())
        percent = number(note.get("dynamics"), -1) if note.attrib else -1
        if step is None or percent == 0 or note.find("cue") is not None:
            return None
        octave = round(number(pitch.findtext("octave"), 4))
        alter = self.accidentals[7 * octave + step] = round(number(pitch.findtext("alter")))
        key = 12 * (octave + 1) + NATURALS[step] + alter + self.semitones
        if not 0 <= key <= 127:
            return None
        head = Head(key, 7 * octave + step + self.steps, printed)
        head.velocity = velocity_of(percent) if percent > 0 else None
        head.role = "touching" if note.findtext("notehead") == "diamond" else ""
        for tie in note.findall("tie"):
            _tie(head, tie)
        return head

    def _notations(self, notations: Element, note: Element, head: Head) -> None:
        for sign in notations.iter():
            if sign.tag in _MARKS:
                self.chord.marks |= _MARKS[sign.tag]
                if sign.tag == "fermata":
                    self.measure.fermatas.append(self.chord.start + self.chord.length)
            elif sign.tag == "slur":
                self.chord.slur_signs.append((sign.get("type", ""), sign.get("number", "1")))
            elif sign.tag in ("glissando", "slide") and sign.get("type") == "start":
                self.chord.marks |= Mark.GLISSANDO
            elif sign.tag in _GROUPS:
                unknown = (mark.tag for mark in sign if mark.tag not in _KNOWN)
                self.measure.directions += (Direction(self.chord.start, "unplayed", tag) for tag in unknown)
            elif sign.tag == "arpeggiate":
                self.measure.directions.append(Direction(self.chord.start, "unplayed", "arpeggio"))
            elif sign.tag == "tied":
                _tie(head, sign)
            elif sign.tag in _ROLES:
                head.role = _ROLES[sign.tag]
            elif sign.tag == "dynamics":
                self.measure.directions += dynamics_in(sign, self.chord.start, 0.0)
            elif sign.tag == "tremolo" and not self.chord.stroke and self.chord.length:
                self._tremolo(sign, note)
        if self.chord.marks & _ORNAMENTS:
            head.neighbours = self._neighbours(head, notations)

    def _neighbours(self, head: Head, notations: Element) -> tuple[int, int]:
        """By an accidental at the ornament, else by one earlier in the bar, else by the key."""
        marked = {}
        for sign in notations.iter("accidental-mark"):
            goes_down = self.chord.marks & (Mark.MORDENT | Mark.INVERTED) == Mark.MORDENT
            is_lower = goes_down or (self.chord.marks & Mark.TURN and sign.get("placement") == "below")
            marked[-1 if is_lower else 1] = _ACCIDENTALS.get((sign.text or "").strip(), 0)

        def interval(side: int) -> int:
            letter = head.letter - self.steps + side
            octave, step = divmod(letter, 7)
            by_key = (self.fifths - _ORDER_OF_SHARPS.index(step) + 6) // 7
            alter = marked.get(side, self.accidentals.get(letter, by_key))
            semitones = 12 * (octave + 1) + NATURALS[step] + alter + self.semitones - head.pitch
            return side * min(max(side * semitones, 1), 3)

        return interval(1), interval(-1)

    def _tremolo(self, sign: Element, note: Element) -> None:
        """Each stroke through the stem halves the note's own flags once more."""
        kind = sign.get("type", "single")
        strokes = min(max(round(number(sign.text)), 0), _MOST_STROKES) or _UNMEASURED_STROKES
        normal, actual = (number(note.findtext(f"time-modification/{x}-notes"), 1) for x in ("normal", "actual"))
        tuplet = min(max(normal / max(actual, 1), 1 / _ODDEST_TUPLET), _ODDEST_TUPLET)
        if kind in ("start", "stop") and tuplet <= 0.5:  # both notes are printed at the length of the pair
            tuplet *= 2
        self.chord.stroke = tuplet / 2 ** (strokes + _FLAGS.get(note.findtext("type", ""), 0))
        self.chord.awaits_alternate = kind == "start"
        self.chord.marks |= Mark.TREMOLO


def _tie(head: Head, sign: Element) -> None:
    head.tied_on |= sign.get("type") in ("start", "continue")
    head.tied_back |= sign.get("type") in ("stop", "continue")
