"""Options, messages and the handling of folders, which all commands share."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchbow._internal.suffixes import SCORE_SUFFIXES
from torchbow.cli.support.threads import Threads
from torchbow.cli.support.workers import own_share
from torchbow.io.files import FileError, check_output
from torchbow.io.formats import Format
from torchbow.io.ledger import ledger

if TYPE_CHECKING:
    import torch

    from torchbow.music import Score

PATH = click.Path(path_type=Path)
SOUNDS = "violin, viola, cello, flute, clarinet or saxophone; a trained model; a fit; or recordings to learn from."
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

device_option = click.option("--device", help="cpu, cuda, cuda:1, mps and so on.  [default: cuda if present]")
part_option = click.option("--part", help="The score's part, by name or number, or 'all'.")
played_option = click.option(
    "--played", is_flag=True, help="For a practice take: a row for each note as played, with stops, retries and jumps."
)
tuning_option = click.option("--tuning", type=float, metavar="HZ", help="The piano's A. Give it if it is under 427 Hz.")
movement_option = click.option("--movement", type=int, metavar="N", help="One movement of a whole work in MusicXML.")

temperament_option = click.option(
    "--temperament",
    type=click.Choice(["equal", "pythagorean", "just", "own"]),
    default="equal",
    show_default=True,
    help="The tuning that intonation is judged against. own: where this player usually puts each note.",
)
room_option = click.option(
    "--room", metavar="FILE_OR_SECONDS", help="Play in another room: a measured response, a fit's, or a decay time."
)
dry_option = click.option("--dry", is_flag=True, help="Leave the room out.")
steady_option = click.option("--steady", is_flag=True, help="Leave out a learned instrument's random fluctuation.")
seed_option = click.option(
    "--seed", type=click.IntRange(0, 2**31 - 2), metavar="N", help="Draw other noise and fluctuation."
)


def method_option(what: str) -> Callable[[Any], Any]:
    return click.option("--method", type=click.Choice(["default", "paper"]), default="default", help=what)


def output_option(what: str) -> Callable[[Any], Any]:
    return click.option("-o", "--output", type=PATH, required=True, help=what)


def say(message: str) -> None:
    """One line on standard error."""
    line = " ".join(message.split()).encode(errors="replace").decode()  # a file's name need not be Unicode
    click.echo(f"torchbow: {line}", err=True)


@contextmanager
def one_line_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # between our dependencies
        warnings.filterwarnings("always", module="torchbow")
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        yield


def start(device: str | None, *, kernels: bool = True) -> "torch.device":
    """Load torch and choose the device. A command without ``kernels`` is spared the loading of Numba."""
    threads = click.get_current_context().meta["threads"] = Threads()
    import torch

    threads.adapt()
    if kernels:
        _announce_compiling()
    wanted = device or ("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(wanted)
        torch.zeros(1, device=chosen).item()
    except Exception as error:  # each back end has its own way to be absent
        cause = str(error).strip().partition("\n")[0]
        if device:
            raise ValueError(f"device {device!r} is not present or not usable ({cause}); try --device cpu") from None
        say(f"warning: this torch cannot use the GPU ({cause}), so the CPU does the work")
        chosen = torch.device("cpu")
    click.get_current_context().meta["device"] = chosen.type
    return chosen


def adapt_threads() -> None:
    """To the load that other programs put on the cores now."""
    click.get_current_context().meta["threads"].adapt()


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """Spare the garbage collector the million objects that torch and Numba are made of.

    Searching them again and again takes a quarter of a command's start.
    """
    if "torch" in sys.modules:  # the caller's process is not ours to tune
        yield
        return
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _announce_compiling() -> None:
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: object) -> None:
            if not self.said:
                self.said = True
                say("compiling CPU kernels; this happens once")

        def on_end(self, _: object) -> None:
            pass

    click.get_current_context().with_resource(event.install_listener("numba:compile", Announcer()))


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """A bar that appears on a terminal once the work has taken a second."""
    from tqdm import tqdm

    shape = "{desc} {percentage:3.0f}%|{bar}| {remaining}"
    hidden = True if own_share() else None  # None leaves it to tqdm, which looks for a terminal
    with tqdm(total=1.0, desc=label, bar_format=shape, disable=hidden, leave=False, delay=1) as bar:

        def show(fraction: float) -> None:
            bar.update(fraction - bar.n)
            adapt_threads()

        adapt_threads()
        yield show


def beside(source: Path, target: Path, extra: Path | None, suffix: str) -> Path | None:
    """Where an optional output goes: to its own name, or into it if the command was given a folder."""
    return extra / (target.stem + suffix) if extra and source.is_dir() else extra


def will_read(*inputs: Path | str | None) -> None:
    """Name inputs before they are read: no output may replace them, and a resumed run asks whether they changed."""
    for path in filter(None, inputs):
        if os.path.isfile(path):
            ledger().note_input(Path(path))


def check_outputs(*outputs: tuple[Path | None, Format | None]) -> None:
    """Refuse, before any work, an output that cannot be written, or that is an input or another output."""
    places = set()
    for path, kind in outputs:
        if path:
            check_output(path, kind)
            if path.resolve() in places:
                raise FileError(path, "is named for two outputs; give each its own name")
            places.add(path.resolve())


def score_file(audio: Path, score: Path) -> Path:
    """The file itself, or in a folder the one that is named like the recording."""
    if not score.is_dir():
        return score
    named = [
        p for p in sorted(score.iterdir()) if p.name.startswith(f"{audio.stem}.") and p.suffix.lower() in SCORE_SUFFIXES
    ]
    if not named:
        raise FileError(audio, f"has no score of its name in {score}; add one")
    return min(named, key=lambda path: (path.stem != audio.stem, SCORE_SUFFIXES.index(path.suffix.lower())))


@contextmanager
def score_for(audio: Path, score: Path, part: str | None, movement: int | None) -> Iterator["Score"]:
    """A recording's score. If it does not match, the error names both."""
    from torchbow.alignment import ScoreMismatch
    from torchbow.io import load_score

    score = score_file(audio, score)
    try:
        yield load_score(score, part=part, movement=movement)
    except ScoreMismatch as error:
        raise FileError(score, f"against {audio}, {error}") from None
