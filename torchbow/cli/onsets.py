from pathlib import Path
from typing import Literal

import click

from torchbow.cli.common import PATH, device_option, each_file, method_option, output_option, progress_bar, start


@click.command("onsets")
@click.argument("audio", type=PATH)
@output_option("The CSV file of onsets in seconds, or a folder if AUDIO is one.")
@method_option("paper: the peaks of CMKLD above the dynamic threshold.")
@device_option
def command(audio: Path, output: Path, method: Literal["default", "paper"], device: str | None) -> int:
    """Find where notes begin.

    Example: torchbow onsets take.wav -o onsets.csv
    """
    on = start(device)
    from torchbow import alignment, io
    from torchbow.features.resampling import ANALYSIS_RATE
    from torchbow.io.text import write_table

    def work(source: Path, target: Path) -> None:
        samples, rate = io.load_audio(source, sample_rate=ANALYSIS_RATE)
        with progress_bar(source.name) as progress:
            write_table(
                target, {"onset": alignment.detect_onsets(samples.to(on), rate, method=method, progress=progress)}
            )

    return each_file(audio, output, work, writes=".csv")
