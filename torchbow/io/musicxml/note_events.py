"""The notes of one part over the played bars: ties joined, tremolos struck, and grace notes given their time."""

from collections import defaultdict
from dataclasses import dataclass

from torchbow.io.musicxml.printed import Chord, Head, Measure
from torchbow.music.notation import Bar, Mark

_GRACE = 0.125  # quarter notes that a grace note takes, where there is time
_TOUCHING = 0.03  # quarter notes between notes that count as adjacent
_LONGEST_TIE = 2.0  # the same for a tie with both its ends printed, as from a broken chord
_MOST_VOICES = 8
_GRACE_BIT, _FERMATA_BIT = int(Mark.GRACE), int(Mark.FERMATA)


@dataclass(slots=True)
class NoteEvent:
    """A note from ``start`` to ``end``. It is written at ``offset`` in the played bar ``bar``."""

    start: float
    end: float
    bar: int
    offset: float
    head: Head
    chord: Chord
    marks: int


def count_notes(measure: Measure) -> float:
    """How many notes a bar makes at most."""
    return sum(
        (len(chord.heads) + len(chord.alternate)) * (chord.length / chord.stroke + 1 if chord.stroke else 1)
        for chord in measure.chords
    )


def note_events(measures: list[Measure], bars: tuple[Bar, ...]) -> list[NoteEvent]:
    player = _Player(bars)
    for index, bar in enumerate(bars):
        graces: dict[tuple[str, float], list[Chord]] = defaultdict(list)
        for chord in measures[bar.printed].chords:
            if chord.marks & _GRACE_BIT:
                graces[chord.voice, chord.start].append(chord)
            elif chord.length:
                run = graces.pop((chord.voice, chord.start), None)
                delay = player.graces(run, index, chord.length) if run else 0.0
                player.chord(chord, index, delay)
        for run in graces.values():
            player.graces(run, index, 1.0)
    return player.notes


class _Player:
    def __init__(self, bars: tuple[Bar, ...]) -> None:
        self.bars = bars
        self.notes: list[NoteEvent] = []
        self.last_onsets: dict[str, float] = {}
        self.tied: dict[int, list[tuple[NoteEvent, int]]] = defaultdict(list)  # by pitch, with the bar of the tie

    def graces(self, run: list[Chord], bar: int, available: float) -> float:
        """Before the beat. At the very opening they take time from the main note, and that time is returned."""
        beat = self.bars[bar].beat + run[0].start
        before = beat - self.last_onsets.get(run[0].voice, 0.0)
        opening = beat < _TOUCHING
        share = available / (2 * len(run)) if opening else before / (len(run) + 1)
        each = min(share, _GRACE) if share > 0 else _GRACE
        first = beat if opening else max(beat - each * len(run), 0.0)
        for k, chord in enumerate(run):
            for head in chord.heads:
                self._strike(head, chord, first + k * each, first + (k + 1) * each, bar)
        return each * len(run) if opening else 0.0

    def chord(self, chord: Chord, bar: int, delay: float) -> None:
        start = self.last_onsets[chord.voice] = self.bars[bar].beat + chord.start + delay
        length = chord.length - delay
        if not chord.stroke:
            for head in chord.heads:
                self._strike(head, chord, start, start + length * head.share, bar)
            return
        count = max(round(length / chord.stroke), 2 if chord.alternate else 1)
        for k in range(count):
            at, end = start + k * length / count, start + (k + 1) * length / count
            for head in chord.alternate if k % 2 and chord.alternate else chord.heads:
                self.notes.append(NoteEvent(at, end, bar, at - self.bars[bar].beat, head, chord, chord.marks))

    def _strike(self, head: Head, chord: Chord, start: float, end: float, bar: int) -> None:
        note = self._held(head, chord, start, bar) if self.tied.get(head.pitch) else None
        if note:
            note.end = end
            note.marks = note.marks & ~_GRACE_BIT | chord.marks & _FERMATA_BIT
        else:
            self.notes.append(note := NoteEvent(start, end, bar, chord.start, head, chord, chord.marks))
        if head.tied_on:
            self.tied[head.pitch].append((note, bar))

    def _held(self, head: Head, chord: Chord, start: float, bar: int) -> NoteEvent | None:
        """The tied note that this head prolongs. A tie without its second end holds, but not across a jump."""
        waiting = self.tied[head.pitch] = [tie for tie in self.tied[head.pitch][-_MOST_VOICES:] if tie[1] >= bar - 1]
        for k in sorted(range(len(waiting)), key=lambda k: waiting[k][0].chord.voice != chord.voice):
            note, tie_bar = waiting[k]
            in_print = tie_bar == bar or self.bars[tie_bar].printed + 1 == self.bars[bar].printed
            gap, own_voice = start - note.end, note.chord.voice == chord.voice
            if head.tied_back:
                holds = -_TOUCHING < gap < (_LONGEST_TIE if in_print else _TOUCHING)
            else:
                holds = in_print and own_voice and abs(gap) < _TOUCHING
            if holds:
                return waiting.pop(k)[0]
        return None
