"""Doing a command's work on a file, or on each file of a folder."""

from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path

import click

from torchbow._suffixes import AUDIO_SUFFIXES, PLAIN_SUFFIXES, SCORE_SUFFIXES
from torchbow.cli.common import check_outputs, say
from torchbow.cli.journal import Journal
from torchbow.cli.workers import own_share, run_workers, worker_count


def each_file(
    source: Path,
    output: Path,
    work: Callable[[Path, Path], None],
    *,
    writes: str,
    reads: Collection[str] = AUDIO_SUFFIXES,
) -> int:
    """Do ``work(input, output)`` on a file, or on each file of a folder, where a bad one does not stop the rest.

    A large folder is shared among the cores, and a run that was stopped goes on where it was.
    """
    from torchbow.io import FileError

    if not source.is_dir():
        return int(not _done(work, source, output, [source], bool(writes)))
    share, context = own_share(), click.get_current_context()
    names = _output_names(_listed(source, output, reads, quietly=share is not None))
    if not names:
        raise FileError(source, f"holds no file that ends in {', '.join(reads)}; name another folder")
    jobs = [(path, output / (name + writes)) for path, name in names.items()][share or slice(None)]
    journal = Journal(output, context.obj)
    left = [job for job in jobs if not journal.has(*job)]
    if share is None and len(left) < len(jobs):
        say(f"going on with a stopped run: {len(jobs) - len(left)} of {len(jobs)} files are done")

    status = 0
    workers = worker_count(len(left)) if share is None and context.meta["device"] == "cpu" else 1
    if workers > 1:
        status = run_workers(context.obj, workers)
    else:
        for path, target in left:
            if _done(work, path, target, names, bool(writes)):
                journal.add(path, target)
            else:
                status = 1
    if share is None:
        journal.close()
    return status


def _done(
    work: Callable[[Path, Path], None], path: Path, target: Path, inputs: Collection[Path], is_file: bool
) -> bool:
    from torchbow.io import FileError

    try:
        check_outputs([target] if is_file else [], inputs)
        work(path, target)
    except ValueError as error:
        say(f"error: {error}" if isinstance(error, FileError) else f"error: {path}: {error}")
        return False
    say(f"wrote {target}")
    return True


def _listed(folder: Path, output: Path, reads: Collection[str], *, quietly: bool) -> list[Path]:
    """The files to work on. A recording that is not among them is named."""
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    taken = [path for path in paths if path.suffix.lower() in reads and not path.is_dir()]
    if ".wav" in reads and not quietly:
        for path in sorted(set(paths) - set(taken)):
            if path.resolve() != output.resolve() and (reason := _why_passed_over(path)):
                say(f"warning: passed over {path}, {reason}; name it on its own")
    return taken


def _why_passed_over(path: Path) -> str | None:
    if path.is_dir():
        inside = any(found.suffix.lower() in AUDIO_SUFFIXES for found in path.glob("*"))
        return "a folder of recordings" if inside else None
    if not path.is_file() or path.suffix.lower() in SCORE_SUFFIXES:
        return None
    from torchbow.io.decoding import holds_sound

    return "a recording with an unknown ending" if holds_sound(path) else None


def _output_names(paths: list[Path]) -> dict[Path, str]:
    """Files that share a stem keep their endings. One plain audio file beside its video still has the stem."""
    rare = set(AUDIO_SUFFIXES) - set(PLAIN_SUFFIXES)
    everyone = Counter(path.stem for path in paths)
    plain = Counter(path.stem for path in paths if path.suffix.lower() not in rare)
    rivals = {path: (everyone if path.suffix.lower() in rare else plain)[path.stem] for path in paths}
    return {path: path.stem if count == 1 else path.name for path, count in rivals.items()}
