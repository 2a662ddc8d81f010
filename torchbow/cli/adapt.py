from pathlib import Path

import click

from torchbow.cli.support import common
from torchbow.io import formats


@click.command("adapt")
@click.argument("audio", type=common.PATH)
@click.argument("notes", metavar="MIDI_OR_SCORE", type=common.PATH)
@common.output_option("The .pt file, for transcribe --model.")
@click.option("--model", default="default", metavar="NAME_OR_FILE", help="Go on from this model, adapted or not.")
@common.tuning_option
@common.movement_option
@common.device_option
def command(
    audio: Path,
    notes: Path,
    output: Path,
    model: str,
    tuning: float | None,
    movement: int | None,
    device: str | None,
) -> None:
    """Teach the piano model your own piano, from a minute or two of a known piece.

    Give the MIDI that the piano recorded, or else the score, which is aligned for you.

    Example: torchbow adapt take.wav take.mid -o my_piano.pt
    """
    on = common.start(device)
    from torchbow import io, transcription
    from torchbow.features.resampling import ANALYSIS_RATE
    from torchbow.io.files import blaming
    from torchbow.io.midi.files import load_pedalled
    from torchbow.io.scores import score_format
    from torchbow.transcription.deep_kernel.adaptation import LONGEST

    start = io.load_model(model).to(on)
    common.will_read(audio, common.score_file(audio, notes))
    common.check_outputs((output, formats.SAVED))
    samples, rate = io.load_audio(audio, sample_rate=ANALYSIS_RATE, longest=LONGEST)
    with blaming(audio), common.score_for(audio, notes, "all", movement) as score:
        is_midi = score_format(common.score_file(audio, notes)) == "midi"
        played = load_pedalled(common.score_file(audio, notes)).sounding if is_midi else score.notes
        with common.progress_bar(audio.name) as progress:
            adapted = transcription.adapt(samples.to(on), rate, played, start, progress=progress, tuning_hz=tuning)
    io.save_model(output, adapted)
    common.say(f"wrote {output}")
