from pathlib import Path

import click

from torchbow.cli.common import PATH, check_outputs, device_option, each_file, output_option, progress_bar, start

_LONGEST = 20 * 60


@click.command("fit")
@click.argument("audio", type=PATH)
@output_option("The .pt file of controls, or a folder if AUDIO is one.")
@click.option("--instrument", type=click.Choice(["violin", "viola", "cello"]), default="violin", show_default=True)
@click.option(
    "--loss", type=click.Choice(["both", "spectral", "mfcc", "timbre"]), help="[default: both, spectral and mfcc]"
)
@click.option("--steps", type=click.IntRange(0), help="Steps of gradient descent; 0 stops at the analysis.")
@click.option("--body", type=PATH, help="A measured impulse response of the instrument's body.")
@click.option("--plot", type=PATH, help="Also draw the fit in this picture.")
@device_option
def command(
    audio: Path,
    output: Path,
    instrument: str,
    loss: str | None,
    steps: int | None,
    body: Path | None,
    plot: Path | None,
    device: str | None,
) -> int:
    """Find the controls that play a recording.

    Example: torchbow fit take.wav --instrument cello -o take.pt
    """
    on = start(device)
    from torchbow import fitting, io

    options: dict = {name: value for name, value in (("loss", loss), ("steps", steps)) if value is not None}

    def work(source: Path, target: Path) -> None:
        picture = plot / f"{target.stem}.png" if plot and audio.is_dir() else plot
        check_outputs([target, picture], [source, body])
        samples, rate = io.load_audio(source, longest=_LONGEST)
        response = io.load_audio(body, sample_rate=rate).samples.to(on) if body else None
        with progress_bar(source.name) as progress:
            fit = fitting.fit_violin(
                samples.to(on), rate, instrument=instrument, response=response, progress=progress, **options
            )
        io.save_fit(target, fit)
        if picture:
            from torchbow.report.figures import save_figure
            from torchbow.report.fit_picture import fit_picture

            save_figure(picture, fit_picture(fit, {"Recording": samples, "Resynthesis": fit.render()}))

    return each_file(audio, output, work, writes=".pt")
