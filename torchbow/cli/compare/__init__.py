from pathlib import Path
from typing import TYPE_CHECKING

import click

from torchbow.cli.support import common

if TYPE_CHECKING:
    from torchbow.expression.notes.temperaments import Temperament

_FILES = ("bars.csv", "report.html")


@click.command("compare")
@click.argument("takes", type=common.PATH, nargs=-1, required=True)
@click.option("--score", type=common.PATH, required=True, help="What all of them play.")
@common.output_option(f"The folder for {' and '.join(_FILES)}.")
@common.temperament_option
@common.part_option
@common.movement_option
@common.device_option
def command(
    takes: tuple[Path, ...],
    score: Path,
    output: Path,
    temperament: "Temperament",
    part: str | None,
    movement: int | None,
    device: str | None,
) -> None:
    """Set two or more takes side by side, bar by bar, and say what changed from the first.

    A take may stop and try again: its last attempt at each bar counts.

    Example: torchbow compare monday.wav friday.wav --score piece.mxl -o week
    """
    if len(takes) < 2:
        raise click.UsageError("name two takes or more; torchbow analyze explains one")
    on = common.start(device)
    from torchbow import expression, io
    from torchbow.report.comparison import Take, write_comparison
    from torchbow.report.lesson.bars import bar_facts
    from torchbow.report.lesson.facts import lesson_of
    from torchbow.report.markup import PAGE_RATE, audio_player

    common.will_read(*takes, score)
    common.check_outputs(*((output / name, None) for name in _FILES))
    compared = []
    for path, name in zip(takes, _names(takes)):
        with common.score_for(path, score, part, movement) as written, common.progress_bar(path.name) as progress:
            samples, rate = io.load_audio(path, sample_rate=PAGE_RATE)
            played = expression.analyze(samples.to(on), rate, written, played=True, progress=progress)
        if not played.score:
            raise io.FileError(path, "has no notes to compare; leave it out")
        bars = bar_facts(played, lesson_of(played, played.score, temperament))
        compared.append(Take(name, bars, audio_player(samples, rate)))
    write_comparison(output, f"{len(takes)} takes of {score.name}", compared)
    common.say(f"wrote {output}")


def _names(paths: tuple[Path, ...]) -> list[str]:
    """File names; with their folders, or else with numbers, if they must be told apart."""
    for names in ([path.name for path in paths], [path.as_posix() for path in paths]):
        if len(set(names)) == len(paths):
            return names
    return [f"{number}: {path.name}" for number, path in enumerate(paths, 1)]
