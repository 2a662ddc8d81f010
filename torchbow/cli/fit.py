from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchbow.cli.support import common
from torchbow.cli.support.folders import each_file, shard_option
from torchbow.io import formats

if TYPE_CHECKING:
    from torch import Tensor

_LONGEST = 20 * 60  # seconds
_WAVEGUIDES = ("clarinet", "bowed")
_VIOLIN_ONLY = ("loss", "body", "room", "compact")
_WAVEGUIDE_ONLY = ("distance", "free", "posterior", "absolute_level")


@click.command("fit")
@click.argument("audio", type=common.PATH)
@common.output_option("The .pt file of controls, or a folder if AUDIO is one.")
@click.option(
    "--instrument", type=click.Choice(["violin", "viola", "cello", *_WAVEGUIDES]), default="violin", show_default=True
)
@click.option(
    "--method",
    type=click.Choice(["gradient", "grid"]),
    default="gradient",
    help="grid: the paper's search, for a waveguide.",
)
@click.option("--steps", type=click.IntRange(0), help="Steps of gradient descent.")
@click.option("--plot", type=common.PATH, help="Also draw the fit, or the grid's distances, in this picture.")
@click.option(
    "--loss",
    type=click.Choice(["both", "spectral", "mfcc", "timbre", "transport"]),
    help="Violin family: fit the one draw of the noise with this loss, which takes longer.",
)
@click.option("--room", is_flag=True, default=None, help="Violin family: fit the room too, apart from the playing.")
@click.option("--compact", is_flag=True, default=None, help="Violin family: a learned instrument and eight controls.")
@click.option("--body", type=common.PATH, help="Violin family: a measured impulse response of the body.")
@click.option(
    "--distance", type=click.Choice(["mean", "deviation", "both"]), help="What the grid compares.  [default: both]"
)
@click.option("--free", metavar="NAME,NAME", help="Waveguides: fit these controls only, as in pressure,noise.")
@click.option(
    "--posterior", is_flag=True, default=None, help="Waveguides: print credible intervals for the longest note."
)
@click.option(
    "--absolute-level",
    is_flag=True,
    default=None,
    help="Waveguides: match the loudness by breath or bow, not by a gain.",
)
@shard_option
@common.device_option
def command(
    audio: Path, output: Path, instrument: str, method: Any, plot: Path | None, device: str | None, **given: Any
) -> int:
    """Find the controls that play a recording.

    Violin, viola and cello are a source-filter model that follows every frame. Clarinet and bowed are
    waveguides, which are fitted note by note.

    Example: torchbow fit take.wav --instrument cello -o take.pt
    """
    options = {name: value for name, value in given.items() if value is not None}
    waveguide = instrument in _WAVEGUIDES
    misplaced = [
        f"--{name.replace('_', '-')}" for name in (_VIOLIN_ONLY if waveguide else _WAVEGUIDE_ONLY) if name in options
    ]
    if method == "grid" and not waveguide:
        misplaced.append("--method grid")
    if misplaced:
        raise click.UsageError(f"{misplaced[0]} does not go with --instrument {instrument}; leave it out")
    if "loss" in options and (other := {"room", "compact"} & set(options)):
        raise click.UsageError(f"--loss does not go with --{min(other)}; leave it out")
    compact = options.pop("compact", False)
    body, posterior = options.pop("body", None), options.pop("posterior", False)
    absolute_level = options.pop("absolute_level", False)
    if "free" in options:
        options["free"] = options["free"].split(",")
    on = common.start(device)
    from torchbow import fitting, io

    common.will_read(body)

    def work(source: Path, target: Path) -> None:
        picture = common.beside(audio, target, plot, ".png")
        common.check_outputs((target, formats.SAVED), (picture, formats.PICTURE))
        samples, rate = io.load_audio(source, longest=_LONGEST)
        samples = samples.to(on)
        fit: Any
        with common.progress_bar(source.name) as progress:
            if waveguide:
                from torchbow.fitting.waveguide import fit as guides

                take = guides.prepare_take(samples, rate, instrument, absolute_level)
                fit = guides.fit_take(take, method=method, progress=progress, **options)
            else:
                response = io.load_audio(body, sample_rate=rate).samples.to(on) if body else None
                fit_strings = fitting.fit_compact if compact else fitting.fit_violin
                fit = fit_strings(samples, rate, instrument=instrument, response=response, progress=progress, **options)
        io.save_fit(target, fit)
        if posterior:
            _print_intervals(source, guides.posterior_of(take, options.get("free")))
        if picture:
            from torchbow.report.figures import save_figure
            from torchbow.report.fit_picture import fit_picture, grid_picture

            if method == "grid":
                save_figure(picture, grid_picture(guides.distance_grid(take)))
            else:
                save_figure(picture, fit_picture(fit, {"Recording": samples, "Resynthesis": fit.render()}))

    return each_file(audio, output, work, writes=formats.SAVED)


def _print_intervals(source: Path, draws: "dict[str, Tensor]") -> None:
    click.echo(f"{source}: median and 90% credible interval")
    for name, values in draws.items():
        if values.ndim == 1:
            low, median, high = values.quantile(values.new_tensor([0.05, 0.5, 0.95])).tolist()
            click.echo(f"  {name:10} {median:.4f}  {low:.4f} to {high:.4f}")
