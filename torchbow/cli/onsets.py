from pathlib import Path
from typing import Literal

import click

from torchbow.cli.support import common
from torchbow.cli.support.folders import each_file, shard_option
from torchbow.io import formats


@click.command("onsets")
@click.argument("audio", type=common.PATH)
@common.output_option("The CSV file of onsets in seconds, or a folder if AUDIO is one.")
@common.method_option("paper: the peaks of CMKLD above the dynamic threshold.")
@shard_option
@common.device_option
def command(audio: Path, output: Path, method: Literal["default", "paper"], device: str | None) -> int:
    """Find where notes begin.

    Example: torchbow onsets take.wav -o onsets.csv
    """
    on = common.start(device, kernels=False)
    from torchbow import alignment, io
    from torchbow.features.resampling import ANALYSIS_RATE
    from torchbow.io.text import write_table

    def work(source: Path, target: Path) -> None:
        samples, rate = io.load_audio(source, sample_rate=ANALYSIS_RATE)
        with common.progress_bar(source.name) as progress:
            onsets = alignment.detect_onsets(samples.to(on), rate, method=method, progress=progress)
        write_table(target, {"onset": onsets})

    return each_file(audio, output, work, writes=formats.TABLE)
