from pathlib import Path
from typing import Literal

import click

from torchbow.cli.support import common
from torchbow.cli.support.folders import each_file, shard_option
from torchbow.io import formats

_LONGEST = 30 * 60  # seconds


@click.command("retime")
@click.argument("audio", type=common.PATH)
@click.argument("score", type=common.PATH)
@common.output_option("The audio file, or a folder if AUDIO is one.")
@click.option(
    "--amount", type=click.FloatRange(0, 1), default=1.0, show_default=True, help="How much of each slip to remove."
)
@click.option(
    "--levels",
    type=click.FloatRange(0, 1),
    default=0.0,
    show_default=True,
    help="How much of each note's unintended loudness to remove.",
)
@common.method_option("paper: the polynomial tempo curve and Griffin-Lim.")
@common.part_option
@common.movement_option
@shard_option
@common.device_option
def command(
    audio: Path,
    score: Path,
    output: Path,
    amount: float,
    levels: float,
    method: Literal["default", "paper"],
    part: str | None,
    movement: int | None,
    device: str | None,
) -> int:
    """Remove slips of timing and level, and keep the rubato and the dynamics.

    Example: torchbow retime take.wav piece.mid --amount 0.8 --levels 0.5 -o even.wav
    """
    on = common.start(device)
    from torchbow import expression, io
    from torchbow.expression.tempo.retiming import LONGEST_PAPER

    longest = LONGEST_PAPER if method == "paper" else _LONGEST

    def work(source: Path, target: Path) -> None:
        with (
            common.score_for(source, score, part, movement) as written,
            common.progress_bar(source.name) as progress,
        ):
            samples, rate = io.load_audio(source, mono=False, longest=longest)
            even = expression.retime(
                samples.to(on), rate, written, amount=amount, levels=levels, method=method, progress=progress
            )
            io.save_audio(target, even, rate)

    return each_file(audio, output, work, writes=formats.AUDIO)
