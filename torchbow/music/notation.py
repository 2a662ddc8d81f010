"""What a musician sees in a score besides pitch and time."""

import enum
from dataclasses import dataclass, field

import torch
from torch import Tensor

LETTERS = "CDEFGAB"
NATURALS = (0, 2, 4, 5, 7, 9, 11)  # semitones above C
USUAL_NEIGHBOURS = 2, -1


class Mark(enum.IntFlag):
    """What is written at a note. Test with ``notation.marks & Mark.TRILL != 0``.

    Example:
        >>> from torchbow import music
        >>> bool((music.Mark.TRILL | music.Mark.FERMATA) & music.Mark.TRILL)
        True
    """

    STACCATO = enum.auto()
    STACCATISSIMO = enum.auto()
    TENUTO = enum.auto()
    ACCENT = enum.auto()
    MARCATO = enum.auto()
    FERMATA = enum.auto()
    TRILL = enum.auto()
    MORDENT = enum.auto()
    TURN = enum.auto()
    GRACE = enum.auto()
    TREMOLO = enum.auto()
    HARMONIC = enum.auto()
    PIZZICATO = enum.auto()
    UP_BOW = enum.auto()
    DOWN_BOW = enum.auto()
    INVERTED = enum.auto()  # of a mordent, which then goes up, or of a turn, which then begins below
    DELAYED = enum.auto()  # of a turn, which then ends its note
    GLISSANDO = enum.auto()  # to the next note
    MUTED = enum.auto()
    OPEN_STRING = enum.auto()
    BREATH = enum.auto()  # after the note


@dataclass(frozen=True)
class Bar:
    """One bar as it is played: a repeated bar is there once for each pass.

    Attributes:
        number: As printed. A bar without one, such as the second half of a split bar, has that of the bar before.
        printed: Its place among the printed bars, from 0.
        beat: Where it begins, in quarter notes from the score's zero.
        end_beat: Where it ends.
        time: 1 on the first pass through this printed bar, 2 on the second.
        movement: From 1.
    """

    number: int
    printed: int
    beat: float
    end_beat: float
    time: int = 1
    movement: int = 1


@dataclass(frozen=True)
class Dynamic:
    """A mark such as ``"pp"`` or ``"sfz"`` at a beat, or a ``"crescendo"`` or ``"diminuendo"`` up to ``end_beat``."""

    text: str
    beat: float
    end_beat: float


@dataclass(frozen=True)
class Notation:
    """How each note of a score is written. The first eight are ``(notes,)``. All but ``beats_in_bar`` are integers.

    Attributes:
        bars: Its bar, as an index into the score's ``bars``.
        bar_numbers: That bar's printed number.
        beats_in_bar: From 1, in the unit of the time signature's lower figure. A pickup ends its bar.
        printed: Which printed note it is. The passes of a repeat, and the strokes of a tremolo, share one.
        times: Which pass through its bar it belongs to, from 1.
        letters: Its line or space at sounding pitch: 28 for any C4, 29 for any D4.
        marks: A sum of :class:`Mark` values.
        slurs: A number that the notes under one slur share, or -1.
        neighbours: Semitones to the notes above and below that an ornament takes, ``(notes, 2)``.
    """

    bars: Tensor
    bar_numbers: Tensor
    beats_in_bar: Tensor
    printed: Tensor
    times: Tensor
    letters: Tensor
    marks: Tensor
    slurs: Tensor
    neighbours: Tensor = field(default_factory=lambda: torch.zeros(0, 2, dtype=torch.long))

    def __post_init__(self) -> None:
        if len(self.neighbours) != self.marks.numel():
            object.__setattr__(self, "neighbours", torch.tensor(USUAL_NEIGHBOURS).expand(self.marks.numel(), 2))

    def __getitem__(self, index: Tensor | slice) -> "Notation":
        return Notation(*(column[index] for column in vars(self).values()))


def letters_in_key(pitches: Tensor, fifths: Tensor | int) -> Tensor:
    """The plainest spelling under a key signature of ``fifths`` sharps, or flats if it is negative."""
    flattest = fifths - 3  # on the line of fifths: C major is spelled from E flat to G sharp
    place = (7 * pitches - flattest) % 12 + flattest
    sharps = (place + 1) // 7
    return 7 * ((pitches - sharps) // 12 - 1) + 4 * place % 7


def on_line_of_fifths(pitches: Tensor, letters: Tensor) -> Tensor:
    """Each spelled note's distance from C in fifths: F is -1, G♯ is 8 and A♭ is -4."""
    steps = letters % 7
    sharps = pitches - torch.tensor(NATURALS)[steps] - 12 * (letters // 7 + 1)
    return (2 * steps + 1) % 7 - 1 + 7 * sharps


def likely_key(pitches: Tensor) -> int:
    """The key signature, in sharps, under which the fewest notes need an accidental."""
    counts = (pitches % 12).bincount(minlength=12)
    return max(
        sorted(range(-6, 7), key=abs), key=lambda fifths: int(counts[(torch.tensor(NATURALS) + 7 * fifths) % 12].sum())
    )


def note_name(pitch: int, letter: int) -> str:
    """Such as ``"G♯4"``."""
    octave, step = divmod(letter, 7)
    sharps = pitch - NATURALS[step] - 12 * (octave + 1)
    return f"{LETTERS[step]}{'♯' * sharps}{'♭' * -sharps}{octave}"
