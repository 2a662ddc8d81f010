import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from torchbow.cli.support import common
from torchbow.cli.support.folders import each_file, shard_option

if TYPE_CHECKING:
    from torchbow.expression.notes.temperaments import Temperament

_FILES = ("notes.csv", "loudness.csv", "tempo.csv", "report.html", "analysis.mid", "analysis.labels.txt")


@click.command("analyze")
@click.argument("audio", type=common.PATH)
@click.argument("score", type=common.PATH, required=False)
@common.output_option(f"The folder for {', '.join(_FILES)}.")
@common.method_option("paper: the Gibbs sampler and the polynomial tempo curve.")
@common.played_option
@common.temperament_option
@common.part_option
@common.movement_option
@shard_option
@common.device_option
def command(
    audio: Path,
    score: Path | None,
    output: Path,
    method: Literal["default", "paper"],
    played: bool,
    temperament: "Temperament",
    part: str | None,
    movement: int | None,
    device: str | None,
) -> int:
    """Explain a performance: notes, dynamics, articulation, tempo.

    With the SCORE, a piano may play too, and the report speaks in bars.

    Example: torchbow analyze take.wav piece.mid -o take
    """
    if played and not score:
        raise click.UsageError("--played finds stops and retries in a score; name one")
    on = common.start(device)
    import torch

    from torchbow import alignment, io
    from torchbow.expression.analysis import LONGEST_PAPER, explain, run_front_end
    from torchbow.io.audio.files import LONGEST_AUDIO
    from torchbow.io.scores import score_format
    from torchbow.report.markup import PAGE_RATE
    from torchbow.report.page import write_report

    longest = LONGEST_PAPER if method == "paper" else LONGEST_AUDIO

    def work(source: Path, folder: Path) -> None:
        file = score and common.score_file(source, score)
        common.will_read(file)
        common.check_outputs(*((folder / name, None) for name in _FILES))
        written = common.score_for(source, score, part, movement) if score else nullcontext()
        with written as notes, common.progress_bar(source.name) as progress:
            samples, rate = io.load_audio(source, sample_rate=PAGE_RATE, longest=longest)
            front_end = run_front_end(samples.to(on), rate, method, progress)
            generator, notice = torch.Generator().manual_seed(0), ""
            try:
                performance = explain(front_end, notes, method, played, generator, progress)
            except alignment.ScoreMismatch as error:
                notice = f"Analysed without its score, because {error}."
                warnings.warn(f"{source}: {notice}", stacklevel=1)
                performance = explain(front_end, None, method, False, generator, progress)
        printed = file if file and score_format(file) == "musicxml" else None
        write_report(folder, source.name, performance, samples, rate, notice, printed, temperament)

    return each_file(audio, output, work, writes=None)
