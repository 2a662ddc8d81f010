import functools
from pathlib import Path
from typing import Any

import click

from torchbow._internal.suffixes import SCORE_SUFFIXES
from torchbow.cli.support import common
from torchbow.cli.support.folders import each_file, shard_option
from torchbow.io import formats


@click.command("render")
@click.argument("source", metavar="PARAMS_OR_SCORE", type=common.PATH)
@common.output_option("The audio file, or a folder if the input is one.")
@click.option("--transpose", type=float, default=0.0, metavar="SEMITONES", help="Move the pitch; the body stays.")
@click.option("--stretch", type=float, default=1.0, metavar="FACTOR", help="Multiply the duration; the pitch stays.")
@click.option("--like", metavar="SOUND", help="Play a score like this. " + common.SOUNDS)
@click.option("--manner", type=click.Choice(["dolce", "marcato", "feroce"]), help="Or in this one.  [default: dolce]")
@common.seed_option
@common.steady_option
@common.dry_option
@common.room_option
@common.part_option
@common.movement_option
@shard_option
@common.device_option
def command(
    source: Path,
    output: Path,
    transpose: float,
    stretch: float,
    like: str | None,
    manner: str | None,
    seed: int | None,
    steady: bool,
    dry: bool,
    room: str | None,
    part: str | None,
    movement: int | None,
    device: str | None,
) -> int:
    """Play fitted controls (.pt) or a score.

    Example: torchbow render take.pt --transpose 3 -o higher.wav

    Example: torchbow render piece.mid --like take.pt -o piece.wav
    """
    if like and manner:
        raise click.UsageError("--like and --manner both say how to play; give one of them")
    on = common.start(device)
    from torchbow import expression, io
    from torchbow.cli.support.audio_output import chosen_room, chosen_sound, write_sound
    from torchbow.expression.rendering.sounds import player_of
    from torchbow.io.sounds import is_saved_file, sound_files
    from torchbow.synth.base import Fit, check_edit

    check_edit(semitones=transpose, factor=stretch)
    hall = chosen_room(room, dry)
    common.will_read(*sound_files(like) if like else ())

    @functools.cache
    def sound() -> Any:
        if not like:
            return manner or "dolce"
        found = chosen_sound(like, on)
        return found if found._has_strokes else player_of(found)

    def work(path: Path, target: Path) -> None:
        if not is_saved_file(path):
            score = io.load_score(path, part=part, movement=movement).stretched(stretch)
            fit: Fit = expression.play_score(score, sound())
        elif like or manner or part or movement:
            raise io.FileError(
                path, "holds controls, but --like, --manner, --part and --movement are for scores; omit them"
            )
        else:
            fit = io.load_fit(path, device=on).stretched(stretch)
        if dry and is_saved_file(path) and not fit.room:
            common.say(f"warning: {path} has no room to leave out; fit it with --room")
        write_sound(target, fit.transposed(transpose), hall, dry, seed, steady=steady)

    return each_file(source, output, work, writes=formats.AUDIO, reads=[".pt", *SCORE_SUFFIXES])
