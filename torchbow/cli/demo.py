from pathlib import Path

import click

from torchbow.cli.common import PATH, device_option, progress_bar, say, start

PHRASE = Path(__file__).with_name("demo_phrase.flac")


@click.command("demo")
@click.option("-o", "--output", type=PATH, default="torchbow-demo", show_default=True, help="The folder to fill.")
@device_option
def command(output: Path, device: str | None) -> None:
    """Fit a violin phrase, and play it back as it was and transposed.

    The phrase was rendered from the FluidR3 sound font, not by torchbow.

    Example: torchbow demo -o demo
    """
    on = start(device)
    from torchbow import fitting, io
    from torchbow.report.figures import save_figure
    from torchbow.report.fit_picture import fit_picture

    samples, rate = io.load_audio(PHRASE)
    io.save_audio(output / "original.wav", samples, rate)
    say("fitting a violin phrase that was rendered from the FluidR3 sound font")
    with progress_bar("fit") as progress:
        fit = fitting.fit_violin(samples.to(on), rate, progress=progress)
    io.save_fit(output / "fit.pt", fit)
    sounds = {"resynthesis": fit.render(), "transposed": fit.transposed(3).render()}
    for name, audio in sounds.items():
        io.save_audio(output / f"{name}.wav", audio, rate)
    titles = {"Original": samples, "Resynthesis": sounds["resynthesis"], "A minor third up": sounds["transposed"]}
    save_figure(output / "fit.png", fit_picture(fit, titles))
    say(f"wrote {output}: listen to original.wav, resynthesis.wav and transposed.wav, and open fit.png")
