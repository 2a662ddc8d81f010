from pathlib import Path

import click

from torchbow.cli.support import common
from torchbow.cli.support.folders import each_file, shard_option
from torchbow.io import formats

_LONGEST_STEMS = 20 * 60  # seconds


@click.command("pitch")
@click.argument("audio", type=common.PATH)
@common.output_option("The text file, with a line a frame: the time and each pitch in Hz. A picture is put beside it.")
@click.option("--voices", type=click.IntRange(1, 8), help="The most that sound at once.  [default: found]")
@click.option("--plot", type=common.PATH, help="Another name for the picture.")
@click.option("--midi", type=common.PATH, help="Also write the voices as MIDI with pitch bends.")
@click.option("--stems", type=common.PATH, help="Also write the sound of each voice into this folder.")
@shard_option
@common.device_option
def command(
    audio: Path,
    output: Path,
    voices: int | None,
    plot: Path | None,
    midi: Path | None,
    stems: Path | None,
    device: str | None,
) -> int:
    """Follow the pitch of one voice or several.

    Example: torchbow pitch duet.wav -o duet.txt --midi duet.mid
    """
    on = common.start(device)
    from torchbow import io, pitch
    from torchbow.features.resampling import ANALYSIS_RATE
    from torchbow.io.pitches import save_bent_midi, save_pitches
    from torchbow.report.figures import save_figure
    from torchbow.report.piano_roll import voices_picture

    def work(source: Path, target: Path) -> None:
        picture = common.beside(audio, target, plot, ".png") or target.with_suffix(".png")
        song = common.beside(audio, target, midi, ".mid")
        name = target.stem if audio.is_dir() else source.stem
        first_stem = stems and stems / f"{name}.voice1.wav"
        common.check_outputs(
            (target, formats.TABLE), (picture, formats.PICTURE), (song, formats.MIDI), (first_stem, formats.AUDIO)
        )
        whole = io.load_audio(source, longest=_LONGEST_STEMS) if stems else None
        samples, rate = whole or io.load_audio(source, sample_rate=ANALYSIS_RATE)
        with common.progress_bar(source.name) as progress:
            found = pitch.track_voices(samples.to(on), rate, voices=voices, progress=progress)
        save_pitches(target, found)
        save_figure(picture, voices_picture(found))
        if song:
            save_bent_midi(song, found)
        if stems:
            for number, sound in enumerate(pitch.separate_voices(samples.to(on), rate, found), 1):
                io.save_audio(stems / f"{name}.voice{number}.wav", sound, rate)

    return each_file(audio, output, work, writes=formats.TABLE, suffix=".txt")
