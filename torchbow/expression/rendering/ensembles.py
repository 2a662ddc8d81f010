"""Playing all parts of a score, each on its own instrument, seated in stereo in one room."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchbow._internal.checks import warn
from torchbow._internal.tensors import Progress, spans, sub_progress
from torchbow.expression.rendering.instrumentation import is_piano
from torchbow.expression.rendering.player.model import Player
from torchbow.expression.rendering.scores import (
    RATE,
    Soloist,
    check_length,
    perform,
    playable,
    shipped_soloist,
    soloist_of,
    tail_seconds,
)
from torchbow.expression.rendering.timing import sounding_offsets, with_fermatas
from torchbow.music.midi_objects import AnyScore, as_parts
from torchbow.music.notes import Score
from torchbow.music.pedals import as_rows, until_struck_again, with_sostenuto
from torchbow.synth.base import Fit, Sound
from torchbow.synth.learned.shipped import shipped_instrument
from torchbow.synth.realtime.piano import LivePiano
from torchbow.synth.reverb import Room

_WIDTH = 0.6  # of the way to either side, at which the outer players sit
_PEAK = 0.97
_CHUNK, _PIANO_BLOCK = 1 << 19, 4096  # samples
_RING = 0.5  # seconds
_PIANO_GAIN = 0.7  # at which a chord of the piano is about as loud as a violin


@dataclass(frozen=True)
class Ensemble:
    """The parts of a score, ready to be heard.

    Attributes:
        names: Of the parts.
        fits: What each part plays, without a room. None for a piano.
        pans: Where each sits, from -1 on the left to 1 on the right.
        room: The room that they share, if any.
        sample_rate: Sample rate of ``render``.
        length: Samples of ``render``.
        parts: The written parts.

    Example:
        >>> from torchbow import expression, io
        >>> _, _, score = io.load_example()
        >>> expression.play_ensemble(score[:3]).render().shape[0]
        2
    """

    names: tuple[str, ...]
    fits: tuple[Fit | None, ...]
    pans: tuple[float, ...]
    room: Room | None
    sample_rate: int
    length: int
    parts: tuple[Score, ...] = field(repr=False)
    _known: dict[str, float] = field(default_factory=dict, init=False, repr=False, compare=False)

    def render(self, *, progress: Progress | None = None) -> Tensor:
        """The mix, ``(2, length)``, turned down if it would clip."""
        mix = self._mixed(range(len(self.parts)), progress)
        self._known["gain"] = _PEAK / max(float(mix.max()), -float(mix.min()), _PEAK)
        return mix.mul_(self._known["gain"])

    def with_room(self, room: Room | None) -> "Ensemble":
        """In another room, or with None in none."""
        longer = round((tail_seconds(room) - tail_seconds(self.room)) * self.sample_rate)
        return replace(self, room=room and room.at_rate(self.sample_rate), length=self.length + longer)

    def stem(self, part: int, *, progress: Progress | None = None) -> Tensor:
        """One part's share of the mix, ``(2, length)``, by its place from 0. The stems add up to the mix."""
        if "gain" not in self._known:
            self.render()
        return self._mixed([part], progress).mul_(self._known["gain"])

    @torch.no_grad()
    def _mixed(self, numbers: Sequence[int], progress: Progress | None) -> Tensor:
        mix = torch.zeros(2, self.length)
        for done, k in enumerate(numbers):
            told, fit = sub_progress(progress, done / len(numbers), (done + 1) / len(numbers)), self.fits[k]
            dry = play_piano(self.parts[k], self.sample_rate) if fit is None else fit.render(progress=told).cpu()
            _seat(mix, dry, self.pans[k], self.room)
            del dry
        return mix


def _seat(mix: Tensor, dry: Tensor, pan: float, room: Room | None) -> None:
    """Add a part. The direct sound is panned at equal power, and each ear has a reverb of its own."""
    angle = math.pi / 4 * (1 + pan)
    for channel, direct, side in zip(mix, (math.cos(angle), math.sin(angle)), _both_sides(room)):
        tail = None
        for span in spans(len(channel), _CHUNK):
            chunk = torch.nn.functional.pad(dry[span], (0, span.stop - span.start - len(dry[span])))
            if side is None:
                channel[span] += direct * chunk
                continue
            wet, tail = side.stream(chunk, tail)
            is_measured = side.response is not None  # then its direct sound cannot be told from its reverb
            channel[span] += direct * wet if is_measured else direct * chunk + (wet - chunk) / math.sqrt(2)


def _both_sides(room: Room | None) -> tuple[Room | None, Room | None]:
    if room is None:
        return None, None
    left, right = (copy.deepcopy(room).cpu() for _ in range(2))
    right.noise = right.noise.flip(-1)
    return left, right


def play_piano(part: Score, sample_rate: int) -> Tensor:
    """A part on the built-in piano, with its pedals, fermatas and staccatos."""
    check_length(part)
    part = with_fermatas(part)
    notes = replace(part.notes, offsets=sounding_offsets(part).maximum(part.notes.onsets + 1 / sample_rate))
    piano, end = LivePiano(notes.pitches.tolist(), sample_rate), float(notes.offsets.max())
    events = [(time, 1, "pedal", 0, round(position)) for time, position in part.pedal]
    for onset, offset, pitch, velocity in until_struck_again(with_sostenuto(notes, as_rows(part.sostenuto))).rows():
        events += [(onset, 2, "on", pitch, velocity), (min(offset, end), 0, "off", pitch, 0)]
    for time, _, *event in sorted([*(event for event in events if event[0] <= end), (end, 3, "pedal", 0, 0)]):
        piano.play(time, *event)  # type: ignore[arg-type]
    audio = torch.empty(round((end + _RING) * sample_rate))
    for span in spans(len(audio), _PIANO_BLOCK):
        audio[span] = torch.from_numpy(piano.render(span.start / sample_rate, span.stop - span.start))
    return audio.mul_(_PIANO_GAIN)


@torch.no_grad()
def play_ensemble(
    score: AnyScore,
    like: Sound | None = None,
    *,
    player: Player | None = None,
    manner: str | None = None,
    variation: float = 1.0,
    seed: int = 0,
) -> Ensemble:
    """All parts of a score, each on the instrument that its name or its program asks for, from left to right.

    Args:
        score: A ``PrettyMIDI``, or any one part, whose ``others`` play with it: ``io.load_score(path, part=1)``.
        like: A sound for every part within its range but the piano's. Its room is then that of all.
        player: Who plays the parts that ``like`` takes, or without ``like`` all of them.
        manner: ``"dolce"``, ``"marcato"`` or ``"feroce"``.
        variation: Multiplies how much the players' notes differ by chance.
        seed: Which playing, noise and fluctuation are drawn.

    Returns:
        The ensemble, whose ``render()`` is a stereo mix.

    Example:
        >>> from torchbow import expression, io
        >>> _, _, score = io.load_example()
        >>> expression.play_ensemble(score[:3], manner="dolce").pans
        (0.0,)
    """
    chosen = None if like is None else soloist_of(like, player)
    return ensemble_of(as_parts(score), chosen, None if chosen else player, manner, variation, seed)


def ensemble_of(
    parts: Sequence[Score],
    chosen: Soloist | None,
    player: Player | None,
    manner: str | None,
    variation: float,
    seed: int,
    device: torch.device | str = "cpu",
) -> Ensemble:
    room = (chosen.instrument if chosen else shipped_instrument("violin")).room
    rate = chosen.instrument.sample_rate if chosen else RATE
    fits: list[Fit | None] = []
    for k, part in enumerate(parts):
        if is_piano(part, part.others):
            fits.append(None)
            continue
        part = playable(part)
        if chosen and _reaches(chosen, part):
            soloist = chosen._replace(instrument=chosen.instrument.without_room())
        else:
            instrument, own = shipped_soloist(part, player, rate)
            soloist = Soloist(instrument.without_room().to(device), own)
        fits.append(perform(part, soloist, manner, variation, seed + 2 * k))  # each string takes a seed
    if chosen and not any(fit and _reaches(chosen, playable(part)) for fit, part in zip(fits, parts)):
        warn("no part lies within the range of the sound that was named, so each keeps its own; choose a part for it")
    seconds = max(float(with_fermatas(part).notes.offsets.max()) for part in parts) + _RING + tail_seconds(room)
    names = tuple(part.name for part in parts)
    return Ensemble(
        names, tuple(fits), _pans(fits), room and room.at_rate(rate), rate, round(seconds * rate), tuple(parts)
    )


def _reaches(soloist: Soloist, part: Score) -> bool:
    lowest, highest = soloist.instrument.pitches
    return lowest <= int(part.notes.pitches.min()) and int(part.notes.pitches.max()) <= highest


def _pans(fits: Sequence[Fit | None]) -> tuple[float, ...]:
    """In the order of the score. A piano stands in the middle, and so does a soloist."""
    seated = sum(fit is not None for fit in fits)
    places = iter(torch.linspace(-_WIDTH, _WIDTH, seated).tolist() if seated > 1 else [0.0])
    return tuple(0.0 if fit is None else next(places) for fit in fits)
