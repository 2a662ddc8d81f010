from pathlib import Path

import click

from torchbow.cli.support import common
from torchbow.cli.support.folders import JOURNAL, each_file, shard_option
from torchbow.io import formats


@click.command("transfer")
@click.argument("audio", type=common.PATH)
@common.output_option("The audio file, or a folder if AUDIO is one.")
@click.option("--to", required=True, metavar="SOUND", help=common.SOUNDS)
@click.option("--octaves", type=click.IntRange(-4, 4), help="Move the pitch.  [default: into the instrument's range]")
@click.option("--keep", type=common.PATH, metavar="FILE", help="Also save the instrument, to name as --to next time.")
@common.seed_option
@common.steady_option
@common.dry_option
@common.room_option
@shard_option
@common.device_option
def command(
    audio: Path,
    output: Path,
    to: str,
    octaves: int | None,
    keep: Path | None,
    seed: int | None,
    steady: bool,
    dry: bool,
    room: str | None,
    device: str | None,
) -> int:
    """Play a recording of one player on another instrument.

    Example: torchbow transfer singing.wav --to cello -o cello.wav

    Example: torchbow transfer singing.wav --to my_violin.wav --keep my_violin.pt -o violin.wav
    """
    on = common.start(device)
    from torchbow import expression, io
    from torchbow.cli.support.audio_output import chosen_room, chosen_sound, write_sound
    from torchbow.expression.rendering.sounds import player_of
    from torchbow.io.files import existing_file
    from torchbow.io.sounds import sound_files

    hall = chosen_room(room, dry)
    common.will_read(*sound_files(to))
    if not audio.is_dir():
        common.will_read(existing_file(audio))
    common.check_outputs((keep, formats.SAVED), (output / JOURNAL, None) if audio.is_dir() else (output, formats.AUDIO))
    with common.progress_bar(to) as progress:
        player = player_of(chosen_sound(to, on), progress)
    if keep:
        io.save_instrument(keep, player)
    player = player.without_room() if dry or hall else player

    def work(source: Path, target: Path) -> None:
        samples, rate = io.load_audio(source)
        write_sound(
            target,
            expression.transfer(samples.to(on), rate, player, octaves=octaves),
            hall,
            dry,
            seed,
            steady=steady,
            below_full_scale=True,
        )

    return each_file(audio, output, work, writes=formats.AUDIO)
