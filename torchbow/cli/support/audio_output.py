"""What the commands that make sound share: the sound that is named, the room, the noise, and writing the result."""

from pathlib import Path

import click
import torch

from torchbow import io
from torchbow.cli.support.common import progress_bar
from torchbow.expression.rendering.player.habits import learn_player
from torchbow.expression.rendering.player.model import Player
from torchbow.expression.rendering.scores import HABIT_SECONDS, Soloist, soloist_of
from torchbow.fitting.learned.learning import learn_instrument
from torchbow.io.audio.recordings import joined_recordings
from torchbow.io.files import blaming
from torchbow.io.sounds import is_saved_file, load_sound
from torchbow.synth import Room
from torchbow.synth.base import Fit, Sound
from torchbow.synth.reverb import LONGEST_DECAY, apply_reverb

_RATE = 44100


def chosen_sound(name: str, device: torch.device) -> Sound:
    """What --to or --like names. From recordings, an instrument is learned."""
    if (sound := load_sound(name, device)) is not None:
        return sound
    with blaming(name), progress_bar(name) as progress:
        samples, rate = joined_recordings(Path(name))
        return learn_instrument(samples.to(device), rate, progress=progress)


def chosen_soloist(name: str, player: Player | None, device: torch.device) -> Soloist:
    """What --like names for a score. From recordings, an instrument and its player's habits are learned."""
    if (sound := load_sound(name, device)) is not None:
        return soloist_of(sound, player)
    with blaming(name), progress_bar(name) as progress:
        samples, rate = joined_recordings(Path(name))
        instrument = learn_instrument(samples.to(device), rate, progress=progress)
        return Soloist(instrument, player or learn_player(samples[: HABIT_SECONDS * rate], rate, room=instrument.room))


def chosen_room(name: str | None, dry: bool) -> Room | None:
    """The room that --room names."""
    if name is None:
        return None
    if dry:
        raise click.UsageError("--dry and --room both say where to play; give one of them")
    if not Path(name).exists() and name.replace(".", "", 1).isdigit():
        return Room(_RATE, decay=float(name))
    if not is_saved_file(name):
        samples, rate = io.load_audio(name)
        if len(samples) > 2 * LONGEST_DECAY * rate or not samples.any():
            raise io.FileError(name, "is silent, or too long for a room's response; name a recorded click or a fit")
        return Room.measured(samples, rate)
    room = getattr(load_sound(name, torch.device("cpu")), "room", None)
    if room is None:
        raise io.FileError(name, "has no room; fit it with --room")
    return room


def write_sound(
    target: Path,
    fit: Fit,
    room: Room | None,
    dry: bool,
    seed: int | None,
    *,
    steady: bool,
    below_full_scale: bool = False,
) -> None:
    fit = fit.steady() if steady else fit
    fit = fit if seed is None else fit._with(seed=seed)
    if dry or room:
        fit = fit.without_room()
    with progress_bar(target.name) as progress:
        audio = fit.render(progress=progress)
    if room:
        audio = apply_reverb(room.at_rate(fit.sample_rate).to(audio.device), audio)
    if below_full_scale:  # another seed or room may peak higher than the fit was made for
        audio = audio / audio.abs().max().clamp(min=1)
    io.save_audio(target, audio, fit.sample_rate)
