from pathlib import Path

import click

from torchbow._suffixes import SCORE_SUFFIXES
from torchbow.cli import common
from torchbow.cli.folders import each_file


@click.command("render")
@click.argument("source", metavar="PARAMS_OR_SCORE", type=common.PATH)
@common.output_option("The audio file, or a folder if the input is one.")
@click.option("--transpose", type=float, default=0.0, metavar="SEMITONES", help="Move the pitch; the body stays.")
@click.option("--stretch", type=float, default=1.0, metavar="FACTOR", help="Multiply the duration; the pitch stays.")
@click.option("--like", type=common.PATH, metavar="PARAMS", help="Play a score in the manner of this fit.")
@click.option("--manner", type=click.Choice(["dolce", "marcato", "feroce"]), help="Or in this one.  [default: dolce]")
@common.part_option
@common.movement_option
@common.device_option
def command(
    source: Path,
    output: Path,
    transpose: float,
    stretch: float,
    like: Path | None,
    manner: str | None,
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
    from torchbow import expression, io, synth
    from torchbow.io.audio import check_audio_name
    from torchbow.io.fits import is_saved_file
    from torchbow.synth.playable import check_edit

    check_edit(semitones=transpose, factor=stretch)

    def work(path: Path, target: Path) -> None:
        check_audio_name(target)
        common.check_outputs([target], [like])
        if not is_saved_file(path):
            score = io.load_score(path, part=part, movement=movement).stretched(stretch)
            model = io.load_fit(like, device=on) if like else manner or "dolce"
            if isinstance(model, synth.WaveguideFit):
                raise io.FileError(str(like), "is a waveguide's fit; --like needs one of a violin, viola or cello")
            fit: synth.ViolinFit | synth.WaveguideFit = expression.play_score(score, model)
        elif like or manner or part or movement:
            raise io.FileError(
                path, "holds controls, but --like, --manner, --part and --movement are for scores; omit them"
            )
        else:
            fit = io.load_fit(path, device=on).stretched(stretch)
        with common.progress_bar(path.name) as progress:
            io.save_audio(target, fit.transposed(transpose).render(progress=progress), fit.sample_rate)

    return each_file(source, output, work, writes=".wav", reads=[".pt", *SCORE_SUFFIXES])
