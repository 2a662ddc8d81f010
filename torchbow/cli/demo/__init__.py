import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING

import click

from torchbow.cli.support import common
from torchbow.cli.support.threads import our_cores
from torchbow.io.example import PHRASE

if TYPE_CHECKING:
    from torchbow.music import Score

_TUNE = [(69, 2), (71, 1), (73, 1), (74, 2), (69, 2), (71, 1), (67, 1), (66, 1), (64, 1), (62, 4)]  # pitch, quavers
_HARMONY = {  # under that tune
    "Violin 2": [(66, 4), (66, 2), (66, 2), (62, 2), (61, 2), (57, 4)],
    "Viola": [(62, 2), (57, 2), (57, 2), (62, 2), (59, 2), (55, 2), (54, 4)],
    "Cello": [(50, 2), (45, 2), (47, 2), (42, 2), (43, 2), (45, 2), (38, 4)],
}
_QUAVER = 0.3  # seconds


def _part(name: str, tune: list[tuple[int, int]]) -> "Score":
    from torchbow.music import Notes, Score

    ends = accumulate(length for _, length in tune)
    rows = ((_QUAVER * (end - length), _QUAVER * end, pitch) for (pitch, length), end in zip(tune, ends))
    return replace(Score.from_notes(Notes.from_rows(rows)), name=name)


@contextmanager
def _analysis_compiled_meanwhile() -> Iterator[None]:
    """Let a second core analyse the phrase once, so that those kernels are on disk by the end of the block."""
    if len(our_cores()) < 2 or "torch" in sys.modules:  # a running program may well have them loaded
        yield
        return
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "torchbow", "analyze", str(PHRASE), "-o", folder, "--device", "cpu"]
        with subprocess.Popen(words, env=os.environ | {"OMP_NUM_THREADS": "1"}, stderr=subprocess.DEVNULL) as helper:
            try:
                yield
            except BaseException:
                helper.terminate()
                raise


@click.command("demo")
@click.option(
    "-o", "--output", type=common.PATH, default="torchbow-demo", show_default=True, help="The folder to fill."
)
@common.device_option
def command(output: Path, device: str | None) -> None:
    """Fit a violin phrase, explain and retime it, play it on a saxophone, and play a new tune like it and as a quartet.

    The phrase was rendered from the FluidR3 sound font, not by torchbow.

    Example: torchbow demo -o demo
    """
    with _analysis_compiled_meanwhile():
        on = common.start(device)
        from torchbow import expression, fitting, io
        from torchbow.report.figures import save_figure
        from torchbow.report.fit_picture import fit_picture
        from torchbow.report.page import write_report

        samples, rate, score = io.load_example()
        audio = samples.to(on)
        io.save_audio(output / "original.wav", samples, rate)
        common.say("fitting a violin phrase that was rendered from the FluidR3 sound font")
        with common.progress_bar("fit") as progress:
            fit = fitting.fit_violin(audio, rate, progress=progress)
        io.save_fit(output / "fit.pt", fit)
        sounds = {"resynthesis": fit.render(), "transposed": fit.transposed(3).render()}
        titles = {"Original": samples, "Resynthesis": sounds["resynthesis"], "A minor third up": sounds["transposed"]}
        save_figure(output / "fit.png", fit_picture(fit, titles))
        sounds["on_a_saxophone"] = expression.transfer(audio, rate, io.load_instrument("saxophone")).render()
        sounds["retimed"] = expression.retime(audio, rate, score)

    tune = replace(_part("Violin 1", _TUNE), others=tuple(_part(*part) for part in _HARMONY.items()))
    sounds["wider_dynamics"] = expression.widen_dynamics(fit, 2).render()
    sounds["new_tune"] = expression.play_score(tune, fit).render()
    for name, sound in sounds.items():
        io.save_audio(output / f"{name}.wav", sound, rate)
    quartet = expression.play_ensemble(tune)
    sounds["quartet"] = quartet.render()
    io.save_audio(output / "quartet.wav", sounds["quartet"], quartet.sample_rate)
    write_report(output, "A phrase from the FluidR3 violin", expression.analyze(audio, rate, score), samples, rate)
    names = ", ".join(f"{name}.wav" for name in sounds)
    common.say(f"wrote {output}: open report.html and fit.png, and compare original.wav with {names}")
