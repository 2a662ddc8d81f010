"""Playing one part of a score: a player, on an instrument."""

import warnings
from typing import Any, NamedTuple, overload

import torch

from torchbow._internal.checks import warn
from torchbow.expression.rendering.instrumentation import instrument_for
from torchbow.expression.rendering.player.habits import learn_player, with_vibrato
from torchbow.expression.rendering.player.model import FRAMES_AFTER, Player, shipped_player, usual_level_db
from torchbow.expression.rendering.sounds import player_of
from torchbow.music.keyswitches import keyswitches
from torchbow.music.midi_objects import AnyScore, as_score
from torchbow.music.notes import Score
from torchbow.music.units import db_to_power, midi_to_hz, power_to_db
from torchbow.synth.base import Fit, Sound
from torchbow.synth.controls import FRAME_RATE, OFF_DB, InstrumentControls
from torchbow.synth.learned.fit import CompactFit
from torchbow.synth.learned.instrument import Instrument
from torchbow.synth.learned.performer import Performer
from torchbow.synth.learned.shipped import shipped_instrument
from torchbow.synth.reverb import Room, band_weights
from torchbow.synth.synthesiser import Synthesiser
from torchbow.synth.violin.fit import ViolinFit

RATE = 44100

_LOWEST_STRING = 36  # the cello's C
_LONGEST = 3600  # seconds
_LOUD_DB = 4.0  # of loud playing, over a usual note
_HIGHEST_USUAL_DB, _CREST_DB = -27.0, 15.0  # the first leaves room for a fortissimo; by the second, peaks exceed levels
HABIT_SECONDS = 90


class Soloist(NamedTuple):
    instrument: Synthesiser
    player: Player


@overload
def play_score(score: AnyScore, like: ViolinFit | Performer | str | None = ..., **options: Any) -> ViolinFit: ...
@overload
def play_score(score: AnyScore, like: CompactFit | Instrument, **options: Any) -> CompactFit: ...
@overload
def play_score(score: AnyScore, like: Sound, **options: Any) -> Fit: ...
@torch.no_grad()  # type: ignore[misc]
def play_score(
    score: AnyScore,
    like: Sound | str | None = None,
    *,
    player: Player | None = None,
    manner: str | None = None,
    variation: float = 1.0,
    seed: int = 0,
) -> Fit:
    """One part as a learned player plays it, at its written tempo. For gradients, call a :class:`Player` itself.

    Args:
        score: The notes, with their marks, controllers and terms. A mark that is not played is named in a warning.
        like: Any instrument; a fit, whose instrument, room and habits are taken over; or a ``manner``. By default, the
            shipped instrument that suits the part.
        player: Who plays, in place of the shipped player or the fit's.
        manner: ``"dolce"``, ``"marcato"`` or ``"feroce"``.
        variation: Multiplies how much the player's notes differ by chance.
        seed: Which playing, noise and fluctuation are drawn.

    Returns:
        A fit, whose ``render()`` is the sound. It is a :class:`CompactFit` for an :class:`Instrument` or a compact
        fit, and a :class:`ViolinFit` for a violin fit, a performer or no sound.

    Example:
        >>> from torchbow import expression, music
        >>> low = music.Score.from_notes(music.Notes.from_rows([(0, 0.5, 48), (0.5, 1, 43)]))
        >>> expression.play_score(low).instrument
        'cello'
    """
    score = playable(as_score(score))
    if like is None or isinstance(like, str):
        fit: Any = perform(score, shipped_soloist(score, player), manner or like, variation, seed)
        return fit.expanded()
    return like._in_own_class(perform(score, soloist_of(like, player), manner, variation, seed))


def playable(score: Score) -> Score:
    """Without keyswitches, which a file may hold without saying what instrument it is for."""
    check_length(score)
    found = keyswitches(score.notes.pitches, _LOWEST_STRING)
    if found.any():
        warnings.warn(f"{int(found.sum())} notes far below any string are left out as keyswitches", stacklevel=2)
    return score[~found]


def check_length(score: Score) -> None:
    if not len(score) or score.notes.offsets.max() > _LONGEST:
        raise ValueError("need a score with notes that lasts an hour at most")


def shipped_soloist(score: Score, player: Player | None = None, sample_rate: int = RATE) -> Soloist:
    return soloist_of(shipped_instrument(instrument_for(score)).at_rate(sample_rate), player)


def soloist_of(sound: Sound, player: Player | None = None) -> Soloist:
    """A fit that holds played notes lends its habits too."""
    instrument = player_of(sound)
    if player is None and sound._has_strokes:
        fit: Any = sound.without_room()
        dry = fit._with(length=min(fit.length, HABIT_SECONDS * fit.sample_rate)).render()
        player = learn_player(
            dry, sound.sample_rate, room=None if sound.room else instrument.room, wind=instrument.wind
        )
    return Soloist(instrument, player or with_vibrato(shipped_player(wind=instrument.wind), *instrument._habits()[1]))


@torch.no_grad()
def perform(score: Score, soloist: Soloist, manner: str | None, variation: float, seed: int) -> Fit:
    if score.unplayed:
        warn(f"not played in {score.name or 'the score'}: {', '.join(score.unplayed)}")
    instrument, room = soloist.instrument, soloist.instrument.room
    usual_db = float(usual_level_db(score, min(instrument._habits()[0] - _LOUD_DB, _HIGHEST_USUAL_DB)))
    controls = soloist.player(
        score,
        level_db=usual_db,
        manner=manner,
        open_strings=instrument.open_strings,
        wind=instrument.wind,
        variation=variation,
        generator=torch.Generator().manual_seed(seed),
    )
    controls = InstrumentControls(*(x.float().to(instrument._device) for x in controls))
    gain_db = -float(room.gain_db()) if room else 0.0
    if "level" not in score.terms:
        gain_db -= max(float(power_to_db(db_to_power(controls.level_db).sum(0).max())) + _CREST_DB, 0)
    level_db = (controls.level_db + gain_db).clamp(min=OFF_DB).where(controls.level_db > OFF_DB, OFF_DB)
    tail = tail_seconds(room, float(midi_to_hz(score.notes.pitches.min())))
    more_frames = max(round(tail * FRAME_RATE) - FRAMES_AFTER, 0)
    frames = torch.arange(level_db.shape[-1] + more_frames, device=level_db.device)
    controls = controls._replace(level_db=level_db).over_frames(lambda x: x[frames.clamp(max=len(x) - 1)])
    voices = [InstrumentControls(*string) for string in zip(*controls)]
    length = round((len(frames) - 1) / FRAME_RATE * instrument.sample_rate)
    loud_db = level_db.new_tensor(usual_db + _LOUD_DB + gain_db)
    return instrument._perform(voices, instrument.sample_rate, length, loud_db)._with(seed=seed)


def tail_seconds(room: Room | None, lowest_hz: float = 0.0) -> float:
    """After which the reverb is 35 dB down. The bass rings longest, and a high part has none."""
    if room is None:
        return 0.0
    whole = len(room.impulse_response()) / room.sample_rate / 2
    if room.response is not None:
        return whole
    decays = room.decay.detach()
    return whole * float(decays[int(band_weights(torch.tensor(lowest_hz)).argmax()) :].max() / decays.max())
