import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchbow._internal.suffixes import AUDIO_SUFFIXES, MIDI_SUFFIXES
from torchbow.cli.support import common
from torchbow.cli.support.folders import each_file, shard_option
from torchbow.io import formats

if TYPE_CHECKING:
    from torchbow.accompaniment import Accompanist, Event, Expression
    from torchbow.alignment import AudioFollower, MidiFollower
    from torchbow.music import Notes, Score

_LEAST_HEARD = 0.35  # of the written notes: a take without its repeats has half
_SHARE = click.FloatRange(0, 1)
_LONGEST_MIX = 1800  # seconds


def _list_devices(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        from torchbow.io.live.devices import describe_devices

        click.echo("\n".join(describe_devices()))
        context.exit()


@click.command("accompany")
@click.argument("solo_score", type=common.PATH)
@click.argument("part_score", type=common.PATH, required=False)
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
@click.option("--accompanying-part", help="What to play.  [default: all of PART_SCORE, or the rest of SOLO_SCORE]")
@common.movement_option
@click.option("--from", "bar", type=int, metavar="BAR", help="Begin at this bar.")
@click.option("--rehearsal", type=common.PATH, multiple=True, metavar="TAKE", help="An earlier take; give it for each.")
@click.option("--microphone", metavar="DEVICE", help="Live: the audio input.  [default: the system's]")
@click.option("--channel", type=click.IntRange(1), default=1, show_default=True, help="Live: which of its channels.")
@click.option("--speaker", metavar="DEVICE", help="Live: the audio output.  [default: the system's]")
@click.option("--midi-in", metavar="PORT", help="Live: listen to this MIDI port instead.")
@click.option("--midi-out", metavar="PORT", help="Live: play on this MIDI port instead.")
@click.option(
    "--list-devices", is_flag=True, is_eager=True, expose_value=False, callback=_list_devices, help="Name them."
)
@shard_option
@common.device_option
def command(solo_score: Path, part_score: Path | None, source: Path, output: Path, **options: Any) -> int:
    """Play a part with a soloist, recorded or live. One score with both parts is enough.

    Example: torchbow accompany sonata.mxl --part Violin --input live --from 17 -o out.mid

    Example: torchbow accompany violin.mid piano.mid --input take.wav -o out.mid --mix out.wav
    """
    common.start(options["device"])
    from torchbow import accompaniment, alignment, io

    solo = io.load_score(solo_score, part=options["part"], movement=options["movement"])
    part = _accompanying(solo, solo_score, part_score, options)
    part_score = part_score or solo_score
    start = _beat_of(options["bar"], solo, solo_score)
    rehearsals = [_take(path, solo) for path in options["rehearsal"]]
    degrees = accompaniment.Degrees(options["independence"], *[options["degree"]] * 3)
    degrees = io.load_degrees(options["degrees"], degrees) if options["degrees"] else degrees
    expression = _expression(part, part_score, options["expression"])

    def work(path: Path, target: Path) -> None:
        extras = {
            name: common.beside(source, target, options[name], end)
            for name, end in (("log", ".csv"), ("plot", ".png"), ("mix", ".wav"))
        }
        kinds = formats.TABLE, formats.PICTURE, formats.AUDIO
        common.check_outputs((target, formats.MIDI), *zip(extras.values(), kinds))
        settings = {name: options[name] for name in ("bpm", "latency", "method")}
        accompanist = accompaniment.Accompanist(
            solo, expression, degrees=degrees, rehearsals=rehearsals, start=start, **settings
        )
        live = str(path) == "live"
        follower: AudioFollower | MidiFollower
        if options["midi_in"] if live else path.suffix.lower() in MIDI_SUFFIXES:
            follower = alignment.MidiFollower(solo, bpm=accompanist.bpm, start=start)
        else:
            follower = alignment.AudioFollower(solo, bpm=accompanist.bpm, start=start, accompaniment=part)
        events: list[Event] = []
        try:
            if live:
                from torchbow.cli.accompany.live import rehearse

                rehearse(accompanist, follower, solo, events, options)
            else:
                _recorded(accompanist, follower, events, path, extras["mix"])
        except (KeyboardInterrupt, OSError):
            _save(accompanist, events, target, extras)
            common.say(f"stopped; what was played is in {target}")
            raise
        _save(accompanist, events, target, extras)

    if str(source) == "live" and options["mix"]:
        raise click.UsageError("--mix is for a recording; leave it out")
    return each_file(source, output, work, writes=formats.MIDI, reads=(*AUDIO_SUFFIXES, *MIDI_SUFFIXES))


def _accompanying(solo: "Score", solo_score: Path, part_score: Path | None, options: dict[str, Any]) -> "Score":
    from torchbow import io
    from torchbow.music.parts import merged

    if part_score or options["accompanying_part"]:
        wanted = options["accompanying_part"] or "all"
        return io.load_score(part_score or solo_score, part=wanted, movement=options["movement"])
    if not solo.others:
        raise io.FileError(solo_score, "has no other part to play; name a PART_SCORE after it")
    return merged(list(solo.others))


def _expression(part: "Score", part_score: Path, model: Path | None) -> "Expression":
    """That of a model performance, or else what is written."""
    from torchbow import accompaniment, alignment, io

    if model is None:
        return accompaniment.written_expression(part)
    performance = io.load_score(model, part="all").notes
    try:
        return accompaniment.extract_expression(performance, part, pedal=io.load_pedal(model))
    except alignment.ScoreMismatch as error:
        raise io.FileError(part_score, f"against {model}, {error}") from None


def _beat_of(number: int | None, solo: "Score", path: Path) -> float:
    """Where a bar begins, the first time that it is played."""
    from torchbow.io import FileError

    if number is None:
        return 0.0
    bars = [bar for bar in solo.bars if bar.number == number]
    if not bars:
        raise FileError(path, f"has no bar {number}; give --from up to {max(bar.number for bar in solo.bars)}")
    if bars[0].movement != bars[-1].movement:
        raise FileError(path, f"has a bar {number} in several movements; choose one with --movement")
    return bars[0].beat


def _take(path: Path, solo: "Score") -> "Notes":
    from torchbow import alignment, io
    from torchbow.alignment.symbolic import match_notes
    from torchbow.features.resampling import ANALYSIS_RATE
    from torchbow.io.files import blaming

    with blaming(path):
        if path.suffix.lower() not in MIDI_SUFFIXES:
            return alignment.align(*io.load_audio(path, sample_rate=ANALYSIS_RATE), solo).notes
        notes = io.load_score(path, part="all").notes
        match_notes(notes, solo)  # so that a take of another piece is named
        return notes


def _recorded(
    accompanist: "Accompanist",
    follower: "AudioFollower | MidiFollower",
    events: "list[Event]",
    path: Path,
    mix: Path | None,
) -> None:
    from torchbow import alignment, io
    from torchbow.accompaniment import recorded
    from torchbow.features.resampling import ANALYSIS_RATE
    from torchbow.io.audio.files import LONGEST_AUDIO
    from torchbow.music.pedals import with_pedal

    notes = None
    longest = _LONGEST_MIX if mix else LONGEST_AUDIO
    with common.progress_bar(path.name) as progress:
        if isinstance(follower, alignment.MidiFollower):
            notes = io.load_score(path, part="all").notes
            if (seconds := float((notes.offsets if mix else notes.onsets).max())) > longest:
                problem = f"lasts {seconds / 60:.0f} minutes, over the limit of {longest // 60}; cut it up"
                raise io.FileError(path, problem)
            hearing = recorded.hear_notes(follower, notes)
        else:
            audio = io.load_audio(path, sample_rate=ANALYSIS_RATE, longest=longest).samples
            hearing = recorded.hear_audio(follower, audio, progress)
        events.extend(recorded.play_along(accompanist, hearing))
    chords = {arrival.chord for arrival in accompanist.arrivals}
    heard, written = len(chords), len(accompanist.plan.beats) - min(chords, default=0)
    if heard < written * _LEAST_HEARD:
        warnings.warn(
            f"{path}: only {heard} of the soloist's {written} notes were heard; check the score", stacklevel=1
        )
    if mix:
        from torchbow.report.ensemble import ensemble_mix

        solo = notes or io.load_audio(path)
        io.save_audio(mix, *ensemble_mix(solo, with_pedal(*recorded.performed(events))))


def _save(accompanist: "Accompanist", events: "list[Event]", target: Path, extras: dict[str, Path | None]) -> None:
    from torchbow import io
    from torchbow.accompaniment.recorded import performed
    from torchbow.io.text import write_table

    notes, pedal = performed(events)
    io.save_midi(target, notes, pedal=pedal)
    if extras["log"]:
        beats = [beat for beat, _ in accompanist.log]
        times = [float(time) for _, time in accompanist.log]
        write_table(extras["log"], {"beat": beats, "time": times})
    if extras["plot"]:
        from torchbow.report.ensemble import ensemble_picture
        from torchbow.report.figures import save_figure

        save_figure(extras["plot"], ensemble_picture(accompanist))
