from pathlib import Path
from typing import Any

import click

from torchbow.cli.support import common
from torchbow.cli.support.folders import each_file, shard_option
from torchbow.io import formats


@click.command("transcribe")
@click.argument("audio", type=common.PATH)
@common.output_option("The MIDI file, or a folder if AUDIO is one.")
@click.option("--model", default="default", metavar="NAME_OR_FILE", help="A model that adapt or train wrote.")
@click.option("--plot", type=common.PATH, help="Also draw a piano roll in this picture.")
@click.option("--csv", "table", type=common.PATH, help="Also write the notes, with their confidence, to this file.")
@click.option("--pedal", is_flag=True, help="End notes with their keys, and write the sustain pedal as controller 64.")
@common.tuning_option
@shard_option
@common.device_option
def command(
    audio: Path,
    output: Path,
    model: str,
    plot: Path | None,
    table: Path | None,
    pedal: bool,
    tuning: float | None,
    device: str | None,
) -> int:
    """Turn a piano recording into MIDI.

    Example: torchbow transcribe piano.wav -o piano.mid --plot roll.png
    """
    on = common.start(device, kernels=False)
    from torchbow import io, transcription
    from torchbow.features.resampling import ANALYSIS_RATE
    from torchbow.io.models import found_model
    from torchbow.io.text import write_table

    transcriber = found_model(model, inference_only=True).to(on)
    if pedal:
        transcriber.check_pedal()

    def work(source: Path, target: Path) -> None:
        picture = common.beside(audio, target, plot, ".png")
        rows = common.beside(audio, target, table, ".csv")
        common.check_outputs((target, formats.MIDI), (picture, formats.PICTURE), (rows, formats.TABLE))
        samples, rate = io.load_audio(source, sample_rate=ANALYSIS_RATE)
        with common.progress_bar(source.name) as progress:
            options: dict[str, Any] = {"progress": progress, "pedal": pedal, "tuning_hz": tuning}
            found = transcription.transcribe(samples.to(on), rate, transcriber, **options)
        notes, confidence = found[:2]
        io.save_midi(target, notes, pedal=found.pedal if pedal else None)
        if rows:
            columns = notes.onsets, notes.offsets, notes.pitches, notes.velocities, confidence
            write_table(rows, dict(zip(("onset", "offset", "pitch", "velocity", "confidence"), columns)))
        if picture:
            from torchbow.report.figures import save_figure
            from torchbow.report.piano_roll import piano_roll

            save_figure(picture, piano_roll(notes))

    return each_file(audio, output, work, writes=formats.MIDI)
