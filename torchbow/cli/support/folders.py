"""Doing a command's work on a file, or on each file of a folder."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import count
from pathlib import Path

import click

from torchbow._internal.suffixes import AUDIO_SUFFIXES, PLAIN_SUFFIXES, SCORE_SUFFIXES
from torchbow.cli.support.common import say, will_read
from torchbow.cli.support.journal import Journal, OwnOutputs
from torchbow.cli.support.stopping import explaining_full_memory
from torchbow.cli.support.workers import own_share, run_workers, worker_count
from torchbow.io.files import FileError, check_output, files_under
from torchbow.io.formats import Format
from torchbow.io.ledger import ledger

JOURNAL = ".torchbow-unfinished"

Work = Callable[[Path, Path], None]


def _keep_shard(context: click.Context, _: click.Parameter, text: str) -> None:
    found = re.fullmatch(r"(\d+)/(\d+)", text)
    if not found or int(found[1]) >= int(found[2]):
        raise click.BadParameter(f"{text!r} is no shard; give K/N, with K from 0 to N - 1")
    context.meta["shard"] = int(found[1]), int(found[2])


shard_option = click.option(
    "--shard",
    metavar="K/N",
    default="0/1",
    callback=_keep_shard,
    expose_value=False,
    help="Of a folder, do every Nth file from the Kth, counted from 0.",
)


def each_file(
    source: Path,
    output: Path,
    work: Work,
    *,
    writes: Format | None,
    suffix: str | None = None,
    reads: Sequence[str] = AUDIO_SUFFIXES,
) -> int:
    """Do ``work(input, output)`` on a file, or on each file of a folder, where a bad one does not stop the rest.

    Each output is a file in the format ``writes``, or with None a folder. A large folder is shared among the cores,
    and a run that was stopped goes on where it was.
    """
    share, context = own_share(), click.get_current_context()
    shard, shards = context.meta["shard"]
    if not source.is_dir():
        return int(shard == 0 and not _done(work, source, output, writes))
    suffix = suffix or (writes.suffixes[0] if writes else "")
    names = _output_names(_inputs(source, output, reads, quietly=share is not None or shard > 0))
    jobs = [(path, output / (name + suffix)) for path, name in names.items()][shard::shards][share or slice(None)]
    journal_name = JOURNAL + f"-{shard}-of-{shards}" * (shards > 1)
    check_output(output / journal_name)
    journal = Journal(output / journal_name, context.obj, ledger().read)
    left = [job for job in jobs if not journal.has(job[0])]
    if share is None and len(left) < len(jobs):
        say(f"going on with a stopped run: {len(jobs) - len(left)} of {len(jobs)} files are done")

    workers = worker_count(len(left)) if share is None and context.meta["device"] == "cpu" else 1
    status = run_workers(context.obj, workers) if workers > 1 else _do_all(work, left, writes, journal)
    if share is None:
        journal.close()
    return status


def _do_all(work: Work, jobs: list[tuple[Path, Path]], writes: Format | None, journal: Journal) -> int:
    status = 0
    for path, target in jobs:
        ledger().read.clear()
        ledger().written.clear()
        if _done(work, path, target, writes):
            journal.add(path, ledger().read + ledger().written)
        else:
            status = 1
    return status


def _done(work: Work, path: Path, target: Path, writes: Format | None) -> bool:
    try:
        will_read(path)
        if writes:
            check_output(target, writes)
        with explaining_full_memory():
            work(path, target)
    except ValueError as error:
        say(f"error: {error}" if isinstance(error, FileError) else f"error: {path}: {error}")
        return False
    say(f"wrote {target}")
    return True


def _inputs(folder: Path, output: Path, reads: Sequence[str], *, quietly: bool) -> list[Path]:
    """The files to work on, which no output may replace. A recording that is not among them is named."""
    own = OwnOutputs(folder, click.get_current_context().command.name or "", reads)
    ledger().before_replacing = own.add
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    if earlier := own.among(paths):
        paths = [path for path in paths if path not in earlier]
        if not quietly:
            say(f"passed over {len(earlier)} files that this command wrote into {folder}")
    taken = [path for path in paths if path.suffix.lower() in reads and not path.is_dir()]
    for path in [] if quietly else sorted(set(paths) - set(taken)):
        if path.resolve() != output.resolve() and (reason := _why_passed_over(path, reads)):
            say(f"warning: passed over {path}, {reason}; name it on its own")
    if not taken:
        raise FileError(folder, f"holds no file that ends in {', '.join(reads)}; name another folder")
    for path in taken:
        ledger().protect(path)
    return taken


def _why_passed_over(path: Path, reads: Sequence[str]) -> str | None:
    takes_audio = ".wav" in reads
    if path.is_dir():
        inside = any(found.suffix.lower() in reads for found in files_under(path))
        return f"a folder of {'recordings' if takes_audio else 'scores or fits'}" if inside else None
    if not takes_audio or not path.is_file() or path.suffix.lower() in SCORE_SUFFIXES:
        return None
    from torchbow.io.audio.decoding import holds_sound

    return "a recording with an unknown ending" if holds_sound(path) else None


def _folded(name: str) -> str:
    """As Windows and macOS compare names."""
    return unicodedata.normalize("NFC", name).casefold()


def _output_names(paths: list[Path]) -> dict[Path, str]:
    """Files that share a stem keep their endings, and get a number if that does not tell them apart.

    One plain audio file beside its video still has the stem.
    """
    rare = set(AUDIO_SUFFIXES) - set(PLAIN_SUFFIXES)
    everyone = Counter(_folded(path.stem) for path in paths)
    plain = Counter(_folded(path.stem) for path in paths if path.suffix.lower() not in rare)
    names, taken = {}, set()
    for path in paths:
        rivals = (everyone if path.suffix.lower() in rare else plain)[_folded(path.stem)]
        name = path.stem if rivals == 1 else path.name
        numbered = (f"{name}~{number}" if number > 1 else name for number in count(1))
        names[path] = next(candidate for candidate in numbered if _folded(candidate) not in taken)
        taken.add(_folded(names[path]))
    return names
