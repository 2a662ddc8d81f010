"""What the commands that make sound share: the room, the noise, and writing the result."""

from dataclasses import replace
from pathlib import Path

import click
import torch

from torchbow import io
from torchbow.cli.common import progress_bar
from torchbow.io.fits import Fit, is_saved_file
from torchbow.synth import Room, WaveguideFit
from torchbow.synth.room import LONGEST_DECAY, heard_in

_RATE = 44100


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
    from torchbow.io.instruments import load_sound

    room = getattr(load_sound(name, torch.device("cpu")), "room", None)
    if room is None:
        raise io.FileError(name, "has no room; fit it with --room")
    return room


def write_sound(target: Path, fit: Fit, room: Room | None, dry: bool, seed: int | None) -> None:
    fit = fit if seed is None else replace(fit, seed=seed)
    if (dry or room) and not isinstance(fit, WaveguideFit):
        fit = fit.with_room(None)
    with progress_bar(target.name) as progress:
        audio = fit.render(progress=progress)
    if room:
        audio = heard_in(room.at_rate(fit.sample_rate).to(audio.device), audio)
    io.save_audio(target, audio, fit.sample_rate)
