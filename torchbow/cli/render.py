from pathlib import Path

import click

from torchbow.cli.common import PATH, device_option, each_file, output_option, progress_bar, start


@click.command("render")
@click.argument("source", metavar="PARAMS", type=PATH)
@output_option("The audio file, or a folder if the input is one.")
@click.option("--transpose", type=float, default=0.0, metavar="SEMITONES", help="Move the pitch; the body stays.")
@click.option("--stretch", type=float, default=1.0, metavar="FACTOR", help="Multiply the duration; the pitch stays.")
@device_option
def command(source: Path, output: Path, transpose: float, stretch: float, device: str | None) -> int:
    """Play fitted controls.

    Example: torchbow render take.pt --transpose 3 -o higher.wav
    """
    on = start(device)
    from torchbow import io
    from torchbow.io.audio import check_audio_name

    def work(path: Path, target: Path) -> None:
        check_audio_name(target)
        fit = io.load_fit(path, device=on).transposed(transpose).stretched(stretch)
        with progress_bar(path.name) as progress:
            io.save_audio(target, fit.render(progress=progress), fit.sample_rate)

    return each_file(source, output, work, writes=".wav", reads=[".pt"])
