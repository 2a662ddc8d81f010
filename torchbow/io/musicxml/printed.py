"""What is printed in one part, bar by bar. Times are quarter notes from the start of their bar."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torchbow.music.notation import USUAL_NEIGHBOURS


@dataclass(slots=True)
class Head:
    """One note head at sounding pitch. ``role`` is "base", "touching" or "sounding" in a harmonic, else empty."""

    pitch: int
    letter: int
    printed: int
    tied_on: bool = False
    tied_back: bool = False
    role: str = ""
    velocity: int | None = None
    share: float = 1.0  # of its chord's length: a violin leaves the lower strings early
    neighbours: tuple[int, int] = USUAL_NEIGHBOURS


@dataclass(slots=True)
class Chord:
    """The heads on one stem. A tremolo strikes them, and then ``alternate`` if there are any, every ``stroke``."""

    start: float
    length: float
    voice: str
    heads: list[Head] = field(default_factory=list)
    marks: int = 0
    slur: int = -1
    velocity: int = 0
    stroke: float = 0.0
    alternate: list[Head] = field(default_factory=list)
    awaits_alternate: bool = False
    slur_signs: list[tuple[str, str]] = field(default_factory=list)


class Direction(NamedTuple):
    """A ``kind`` of "level", "wedge", "swell" (a hairpin in words), "plucked", "muted", "pedal", "sostenuto", "tempo",
    "faster" or "unplayed".
    """

    start: float
    kind: str
    text: str = ""
    value: float = 0.0


@dataclass(slots=True)
class Signs:
    """What bears on the order of bars. The parts of a score share one for each bar.

    ``heard`` has the jumps and their targets that ``<sound>`` gives, by its attribute names, and ``seen`` those
    that words and symbols give.
    """

    label: str = ""
    implicit: bool = False
    opens: bool = False
    times: int = 0  # how often a repeat that closes here is played
    after_jump: bool = False
    ending: tuple[int, ...] = ()  # the numbers of a bracket that begins here
    ending_stops: bool = False
    final: bool = False
    trio: bool = False
    new_metre: bool = False
    heard: dict[str, str] = field(default_factory=dict)
    seen: dict[str, str] = field(default_factory=dict)


@dataclass(slots=True)
class Measure:
    """``content`` is how far its notes and rests reach, and ``filler`` how far bar rests and hidden rests do."""

    nominal: float = 0.0  # the time signature's length, or 0 without one
    unit: float = 1.0
    content: float = 0.0
    filler: float = 0.0
    chords: list[Chord] = field(default_factory=list)
    directions: list[Direction] = field(default_factory=list)
    fermatas: list[float] = field(default_factory=list)
