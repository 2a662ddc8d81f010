"""What a part's chords mean to the player: harmonics, two-note tremolos, slurs, pizzicato, mutes and dynamics."""

import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace

from torchbow.io.musicxml.dynamics import velocities_at, written_dynamics
from torchbow.io.musicxml.printed import Chord, Head, Measure
from torchbow.music.notation import Dynamic, Mark

# From the semitones between the stopped and the touched note, to the semitones and the steps up to the sounding one.
_PARTIALS = {3: (31, 18), 4: (28, 16), 5: (24, 14), 7: (19, 11), 9: (28, 16), 12: (12, 7)}
_STRINGS = {  # pitches and letters, from the highest down
    r"cell[oi]|\bvc\b": ((57, 26), (50, 22), (43, 18), (36, 14)),
    r"viola\b|bratsche|\bvla\b": ((69, 33), (62, 29), (55, 25), (48, 21)),
    r"contrab|double ?bass|kontrab": ((43, 18), (38, 15), (33, 12), (28, 9)),
    r"viol[ií]n|violon\b|geige|\bvl?n\b": ((76, 37), (69, 33), (62, 29), (55, 25)),
}
_MOST_SLURS = 16
_LASTING = {"plucked": Mark.PIZZICATO, "muted": Mark.MUTED}  # what holds until it is called off


def interpret(
    measures: list[Measure], starts: list[float], instrument: str, slur_numbers: Iterator[int]
) -> list[Dynamic]:
    """Settle each chord in place. Returns the part's dynamics, timed like ``starts`` from the first printed bar."""
    strings = next((found for name, found in _STRINGS.items() if re.search(name, instrument.casefold())), ())
    for measure in measures:
        for chord in measure.chords:
            if any(head.role for head in chord.heads):
                _sound_harmonics(chord, strings)
        _pair_tremolos(measure)
    chords = [chord for measure in measures for chord in measure.chords]
    beats = [start + chord.start for start, measure in zip(starts, measures) for chord in measure.chords]
    timed = [mark._replace(start=at + mark.start) for at, bar in zip(starts, measures) for mark in bar.directions]
    directions = sorted(timed, key=lambda mark: mark.start)
    dynamics = written_dynamics(directions)
    for chord, velocity in zip(chords, velocities_at(beats, directions, dynamics)):
        chord.velocity = velocity
    for kind, lasting in _LASTING.items():
        switches = [mark for mark in directions if mark.kind == kind]
        changes = [mark.start for mark in switches]
        for chord, beat in zip(chords, beats) if switches else ():
            if (k := bisect_right(changes, beat + 1e-6)) and switches[k - 1].text == "yes":
                chord.marks |= lasting
    _number_slurs(chords, slur_numbers)
    return dynamics


def _sound_harmonics(chord: Chord, strings: tuple[tuple[int, int], ...]) -> None:
    """A touched note sounds a partial of the note that is stopped under it, or else of an open string."""
    heads = chord.heads
    if sounding := [head for head in heads if head.role == "sounding"]:
        heads = sounding
    for touched in [head for head in heads if head.role == "touching"]:
        stopped = [head for head in heads if head.role != "touching" and touched.pitch - head.pitch in _PARTIALS]
        open_strings = [replace(touched, pitch=pitch, letter=letter) for pitch, letter in strings]
        base = next((head for head in stopped[::-1] + open_strings if touched.pitch - head.pitch in _PARTIALS), None)
        if base:
            heads = _with_partial(heads, base, touched)
            chord.marks |= Mark.HARMONIC
    chord.heads = heads


def _with_partial(heads: list[Head], base: Head, touched: Head) -> list[Head]:
    semitones, steps = _PARTIALS[touched.pitch - base.pitch]
    partial = replace(base, pitch=base.pitch + semitones, letter=base.letter + steps, role="")
    kept = [head for head in heads if head is not base and head is not touched and head.pitch != partial.pitch]
    return [*kept, partial] if partial.pitch <= 127 else heads


def _pair_tremolos(measure: Measure) -> None:
    chords: list[Chord] = []
    for chord in measure.chords:
        if chords and chords[-1].awaits_alternate and chords[-1].voice == chord.voice:
            first = chords[-1]
            first.length = first.length + chord.length
            first.alternate = chord.heads
            first.awaits_alternate = False
        else:
            chords.append(chord)
    measure.chords = chords


def _number_slurs(chords: list[Chord], numbers: Iterator[int]) -> None:
    """A slur covers its voice from its start to its stop. Of two over one note, the one that stops first has it."""
    begun: dict[str, list[Chord]] = {}
    for chord in chords:
        for members in begun.values():
            if members[0].voice == chord.voice:
                members.append(chord)
        for kind, key in sorted(chord.slur_signs, reverse=True):  # stops before starts
            if kind == "stop" and key in begun:
                number = next(numbers)
                for member in (*begun.pop(key), chord):
                    member.slur = number if member.slur < 0 else member.slur
            elif kind == "start" and len(begun) < _MOST_SLURS:
                begun[key] = [chord]
