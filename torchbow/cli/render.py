import functools
from pathlib import Path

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
@click.option("--manner", type=click.Choice(["dolce", "marcato", "feroce"]), help="Play it in this manner.")
@click.option("--player", metavar="FILE", help="Play it with this trained player's habits.")
@click.option("--stems", type=common.PATH, metavar="FOLDER", help="Write a file for each of its parts here too.")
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
    player: str | None,
    stems: Path | None,
    seed: int | None,
    steady: bool,
    dry: bool,
    room: str | None,
    part: str | None,
    movement: int | None,
    device: str | None,
) -> int:
    """Play fitted controls (.pt) or a score.

    A score of several parts becomes a stereo mix, unless --part chooses one. An edited notes.csv of analyze is a score.

    Example: torchbow render take.pt --transpose 3 -o higher.wav

    Example: torchbow render piece.mid --like take.pt -o piece.wav
    """
    on = common.start(device)
    from torchbow import io
    from torchbow.cli.support.audio_output import chosen_room, chosen_soloist, write_sound
    from torchbow.cli.support.score_output import Playing
    from torchbow.io.scores import load_parts
    from torchbow.io.sounds import is_saved_file, sound_files
    from torchbow.synth.base import check_edit

    check_edit(semitones=transpose, factor=stretch)
    hall = chosen_room(room, dry)
    common.will_read(*sound_files(like) if like else ())
    habits = io.load_player(player) if player else None

    @functools.cache
    def playing() -> Playing:
        soloist = chosen_soloist(like, habits, on) if like else None
        return Playing(soloist, habits, manner, seed or 0, transpose, steady, dry, hall, on)

    def work(path: Path, target: Path) -> None:
        if not is_saved_file(path):
            parts = [io.load_score(path, part=part, movement=movement)] if part else load_parts(path, movement)
            folder = stems / target.stem if stems and source.is_dir() else stems
            return playing().write([each.stretched(stretch) for each in parts], target, folder)
        if like or manner or player or stems or part or movement:
            options = "--like, --manner, --player, --stems, --part and --movement"
            raise io.FileError(path, f"holds controls, but {options} are for scores; omit them")
        fit = io.load_fit(path, device=on).stretched(stretch)
        if dry and not fit.room:
            common.say(f"warning: {path} has no room to leave out; fit it with --room")
        write_sound(target, fit.transposed(transpose), hall, dry, seed, steady=steady)

    return each_file(source, output, work, writes=formats.AUDIO, reads=[".pt", *SCORE_SUFFIXES])
