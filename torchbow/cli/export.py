import logging
from pathlib import Path
from typing import Any

import click

from torchbow.cli.support import common
from torchbow.io import formats
from torchbow.io.files import FileError, writing


@click.command("export")
@click.argument("sound")
@common.output_option("The .onnx file, or a .pt2 file for torch.")
@click.option("--rate", type=click.IntRange(8000, 192000), metavar="HZ", help="[default: the instrument's own]")
@common.seed_option
@common.steady_option
@common.dry_option
@common.room_option
@common.device_option
def command(
    sound: str,
    output: Path,
    rate: int | None,
    seed: int | None,
    steady: bool,
    dry: bool,
    room: str | None,
    device: str | None,
) -> None:
    """Write an instrument that plays without torchbow, a frame at a time.

    SOUND is a shipped or learned instrument, a fit, or recordings to learn from. The file takes the eight controls of a
    frame and a state, zeros at first, and gives that frame's audio and the next state.

    Example: torchbow export flute --rate 48000 -o flute.onnx
    """
    on = common.start(device)
    from torchbow import synth
    from torchbow.cli.support.audio_output import chosen_room, chosen_sound
    from torchbow.expression.rendering.sounds import player_of
    from torchbow.io.sounds import sound_files

    hall = chosen_room(room, dry)
    common.will_read(*sound_files(sound))
    common.check_outputs((output, formats.EXPORTED))
    with common.progress_bar(sound) as progress:
        instrument = player_of(chosen_sound(sound, on), progress).cpu()
    if not hasattr(instrument, "_levels"):
        raise FileError(sound, "is not a learned instrument, the only kind that is exported; learn one from its sound")
    player: Any = instrument.steady() if steady else instrument
    player = player.in_room(hall) if dry or hall else player
    player = player.at_rate(rate or player.sample_rate)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with writing(output, formats.EXPORTED) as temporary:
        synth.export_instrument(temporary, player, seed=seed or 0)
    common.say(f"wrote {output}, which makes {player.hop_samples} samples a step at {player.sample_rate} Hz")
