import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchbow._suffixes import AUDIO_SUFFIXES, MIDI_SUFFIXES
from torchbow.cli import common
from torchbow.cli.folders import each_file

if TYPE_CHECKING:
    from torchbow.accompaniment import Accompanist, Event
    from torchbow.music import Score

_SHARE = click.FloatRange(0, 1)


def _list_devices(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        from torchbow.io.devices import describe_devices

        click.echo("\n".join(describe_devices()))
        context.exit()


@click.command("accompany")
@click.argument("solo_score", type=common.PATH)
@click.argument("part_score", type=common.PATH)
@click.option("--input", "source", type=common.PATH, required=True, metavar="AUDIO|MIDI|live", help="The soloist.")
@common.output_option("The accompaniment as MIDI, on the input's clock.")
@click.option("--bpm", type=click.FloatRange(10, 600), help="The opening tempo, in quarter notes a minute.")
@click.option("--expression", type=common.PATH, metavar="MIDI", help="A human performance of the part, to play like.")
@click.option("--degree", type=_SHARE, default=1.0, show_default=True, help="How much of its expression to play.")
@click.option("--independence", type=_SHARE, default=0.0, show_default=True, help="0 follows the soloist, 1 leads.")
@click.option("--degrees", type=common.PATH, metavar="CSV|YAML", help="Those settings for each beat and kind.")
@click.option("--latency", type=click.FloatRange(0, 2), default=0.0, metavar="S", help="Decide each note this early.")
@click.option("--log", type=common.PATH, metavar="CSV", help="Also write the time of each beat and chord.")
@click.option("--plot", type=common.PATH, help="Also draw tempo and asynchrony in this picture.")
@click.option("--mix", type=common.PATH, metavar="AUDIO", help="For a recording: also write both players as audio.")
@common.method_option("paper: keep time by the beat controller alone.")
@click.option("--part", help="The soloist's part in SOLO_SCORE, by name or number.")
@click.option("--accompanying-part", default="all", show_default=True, help="What to play of PART_SCORE.")
@common.movement_option
@click.option("--microphone", metavar="NAME", help="Live: the audio input.  [default: the system's]")
@click.option("--midi-in", metavar="NAME", help="Live: listen to this MIDI port instead.")
@click.option("--midi-out", metavar="NAME", help="Live: the port to play on, if there are several.")
@click.option(
    "--list-devices", is_flag=True, is_eager=True, expose_value=False, callback=_list_devices, help="Name them."
)
@common.device_option
def command(solo_score: Path, part_score: Path, source: Path, output: Path, **options: Any) -> int:
    """Play a part with a soloist, recorded or live.

    Example: torchbow accompany violin.mid piano.mid --input take.wav -o out.mid --mix out.wav

    Example: torchbow accompany violin.mid piano.mid --input live --midi-out Piano -o out.mid
    """
    common.start(options["device"])
    from torchbow import accompaniment, alignment, io
    from torchbow.io.audio import check_audio_name

    solo = io.load_score(solo_score, part=options["part"], movement=options["movement"])
    part = io.load_score(part_score, part=options["accompanying_part"], movement=options["movement"])
    degrees, model = accompaniment.Degrees(options["independence"], *[options["degree"]] * 3), options["expression"]
    degrees = io.load_degrees(options["degrees"], degrees) if options["degrees"] else degrees
    try:
        if model:
            expression = accompaniment.extract_expression(
                io.load_score(model, part="all").notes, part, pedal=io.load_pedal(model)
            )
        else:
            expression = accompaniment.written_expression(
                part, io.load_pedal(part_score) if part_score.suffix.lower() in MIDI_SUFFIXES else None
            )
    except alignment.ScoreMismatch as error:
        raise io.FileError(part_score, f"against {model}, {error}") from None

    def work(path: Path, target: Path) -> None:
        extras = {
            name: common.beside(source, target, options[name], end)
            for name, end in (("log", ".csv"), ("plot", ".png"), ("mix", ".wav"))
        }
        common.check_outputs([target, *extras.values()], [path, solo_score, part_score, model, options["degrees"]])
        if extras["mix"]:
            check_audio_name(extras["mix"])
        settings = {name: options[name] for name in ("bpm", "latency", "method")}
        accompanist = accompaniment.Accompanist(solo, expression, degrees=degrees, **settings)
        events: list[Event] = []
        try:
            if str(path) == "live":
                _live(accompanist, solo, events, options)
            else:
                _recorded(accompanist, solo, events, path, extras["mix"])
        except (KeyboardInterrupt, OSError):
            _save(accompanist, events, target, extras)
            common.say(f"stopped; what was played is in {target}")
            raise
        _save(accompanist, events, target, extras)

    if str(source) == "live" and options["mix"]:
        raise click.UsageError("--mix is for a recording; leave it out")
    return each_file(source, output, work, writes=".mid", reads=(*AUDIO_SUFFIXES, *MIDI_SUFFIXES))


def _live(accompanist: "Accompanist", solo: "Score", events: "list[Event]", options: dict[str, Any]) -> None:
    from torchbow.accompaniment.live import play_live
    from torchbow.alignment import AudioFollower, MidiFollower
    from torchbow.io import devices

    if options["midi_in"]:
        soloist = devices.midi_input(options["midi_in"], MidiFollower(solo, bpm=accompanist.bpm))
    else:
        soloist = devices.microphone(options["microphone"], AudioFollower(solo, bpm=accompanist.bpm))
    with devices.midi_output(options["midi_out"]) as send, soloist as listen:
        common.say("listening; Ctrl-C stops")
        play_live(accompanist, listen, send, events)


def _recorded(accompanist: "Accompanist", solo: "Score", events: "list[Event]", path: Path, mix: Path | None) -> None:
    from torchbow import alignment, io
    from torchbow.accompaniment import recorded
    from torchbow.features.resampling import ANALYSIS_RATE
    from torchbow.music.rolls import with_pedal

    notes = io.load_score(path, part="all").notes if path.suffix.lower() in MIDI_SUFFIXES else None
    with common.progress_bar(path.name) as progress:
        if notes:
            hearing = recorded.hear_notes(alignment.MidiFollower(solo, bpm=accompanist.bpm), notes)
        else:
            samples = io.load_audio(path, sample_rate=ANALYSIS_RATE).samples
            hearing = recorded.hear_audio(alignment.AudioFollower(solo, bpm=accompanist.bpm), samples, progress)
        events.extend(recorded.play_along(accompanist, hearing))
    heard, written = len({arrival.chord for arrival in accompanist.arrivals}), len(accompanist.plan.beats)
    if heard < written / 2:
        warnings.warn(
            f"{path}: only {heard} of the soloist's {written} notes were heard; check the score", stacklevel=1
        )
    if mix:
        from torchbow.report.ensemble import ensemble_mix

        io.save_audio(
            mix, *ensemble_mix(notes or io.load_audio(path, longest=1800), with_pedal(*recorded.performed(events)))
        )


def _save(accompanist: "Accompanist", events: "list[Event]", target: Path, extras: dict[str, Path | None]) -> None:
    from torchbow import io
    from torchbow.accompaniment.recorded import performed
    from torchbow.io.text import write_table

    notes, pedal = performed(events)
    io.save_midi(target, notes, pedal=pedal)
    if extras["log"]:
        write_table(
            extras["log"],
            {"beat": [beat for beat, _ in accompanist.log], "time": [float(time) for _, time in accompanist.log]},
        )
    if extras["plot"]:
        from torchbow.report.ensemble import ensemble_picture
        from torchbow.report.figures import save_figure

        save_figure(extras["plot"], ensemble_picture(accompanist))
