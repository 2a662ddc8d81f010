from pathlib import Path
from typing import Literal

import click

from torchbow.cli.support import common
from torchbow.cli.support.folders import each_file, shard_option
from torchbow.io import formats


@click.command("align")
@click.argument("audio", type=common.PATH)
@click.argument("score", type=common.PATH)
@common.output_option("The CSV file with a row for each note of the score, or a folder if AUDIO is one.")
@common.method_option("paper: DTW on the pitch track, then the nearest strong peak of CMKLD.")
@common.played_option
@common.part_option
@common.movement_option
@shard_option
@common.device_option
def command(
    audio: Path,
    score: Path,
    output: Path,
    method: Literal["default", "paper"],
    played: bool,
    part: str | None,
    movement: int | None,
    device: str | None,
) -> int:
    """Find each note of a score in a recording.

    SCORE is MIDI, MusicXML or CSV, or a folder of scores named like the recordings.

    Example: torchbow align take.wav piece.mid -o notes.csv

    Example: torchbow align practice.wav sonata.mxl --played -o notes.csv
    """
    if played and method == "paper":
        raise click.UsageError("the paper's method follows one pass through the score; leave out --played or --method")
    on = common.start(device)
    from torchbow import alignment, io
    from torchbow.features.resampling import ANALYSIS_RATE
    from torchbow.io.text import write_table
    from torchbow.report.tables import alignment_table, played_table

    def work(source: Path, target: Path) -> None:
        common.will_read(common.score_file(source, score))
        common.check_outputs((target, formats.TABLE))
        with (
            common.score_for(source, score, part, movement) as written,
            common.progress_bar(source.name) as progress,
        ):
            samples, rate = io.load_audio(source, sample_rate=ANALYSIS_RATE)
            if played:
                table = played_table(alignment.align_played(samples.to(on), rate, written, progress=progress), written)
            else:
                found = alignment.align(samples.to(on), rate, written, method=method, progress=progress)
                table = alignment_table(found, written)
        write_table(target, table)

    return each_file(audio, output, work, writes=formats.TABLE)
