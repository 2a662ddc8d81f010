from itertools import accumulate
from pathlib import Path

import click

from torchbow.cli import common

PHRASE = Path(__file__).with_name("demo_phrase.flac")
_TUNE = [(69, 2), (71, 1), (73, 1), (74, 2), (69, 2), (71, 1), (67, 1), (66, 1), (64, 1), (62, 4)]  # pitch, quavers


@click.command("demo")
@click.option(
    "-o", "--output", type=common.PATH, default="torchbow-demo", show_default=True, help="The folder to fill."
)
@common.device_option
def command(output: Path, device: str | None) -> None:
    """Fit a violin phrase, explain it, retime it, play a new tune in its manner, and play it on a saxophone.

    The phrase was rendered from the FluidR3 sound font, not by torchbow.

    Example: torchbow demo -o demo
    """
    on = common.start(device)
    from torchbow import expression, fitting, io, music
    from torchbow.report.figures import save_figure
    from torchbow.report.fit_picture import fit_picture
    from torchbow.report.page import write_report

    samples, rate = io.load_audio(PHRASE)
    io.save_audio(output / "original.wav", samples, rate)
    common.say("fitting a violin phrase that was rendered from the FluidR3 sound font")
    with common.progress_bar("fit") as progress:
        fit = fitting.fit_violin(samples.to(on), rate, progress=progress)
    io.save_fit(output / "fit.pt", fit)
    score, ends = io.load_score(PHRASE.with_suffix(".csv")), accumulate(length for _, length in _TUNE)
    tune = music.Notes.from_rows((0.3 * (end - length), 0.3 * end, pitch) for (pitch, length), end in zip(_TUNE, ends))
    sounds = {
        "resynthesis": fit.render(),
        "transposed": fit.transposed(3).render(),
        "wider_dynamics": expression.widen_dynamics(fit, 2).render(),
        "retimed": expression.retime(samples.to(on), rate, score),
        "new_tune": expression.play_score(music.Score.from_notes(tune), fit).render(),
        "on_a_saxophone": expression.transfer(samples.to(on), rate, io.load_instrument("saxophone")).render(),
    }
    for name, audio in sounds.items():
        io.save_audio(output / f"{name}.wav", audio, rate)
    titles = {"Original": samples, "Resynthesis": sounds["resynthesis"], "A minor third up": sounds["transposed"]}
    save_figure(output / "fit.png", fit_picture(fit, titles))
    write_report(
        output, "A phrase from the FluidR3 violin", expression.analyze(samples.to(on), rate, score), samples, rate
    )
    common.say(
        f"wrote {output}: open report.html and fit.png, and compare original.wav with {'.wav, '.join(sounds)}.wav"
    )
