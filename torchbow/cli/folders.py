"""Doing a command's work on a file, or on each file of a folder."""

from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path

from torchbow._suffixes import AUDIO_SUFFIXES, PLAIN_SUFFIXES, SCORE_SUFFIXES
from torchbow.cli.common import check_outputs, say


def each_file(
    source: Path,
    output: Path,
    work: Callable[[Path, Path], None],
    *,
    writes: str,
    reads: Collection[str] = AUDIO_SUFFIXES,
) -> int:
    """Do ``work(input, output)`` on a file, or on each file of a folder, where a bad one does not stop the rest."""
    from torchbow.io import FileError

    jobs = {source: output}
    if source.is_dir():
        jobs = {path: output / (name + writes) for path, name in _output_names(_listed(source, output, reads)).items()}
        if not jobs:
            raise FileError(source, f"holds no file that ends in {', '.join(reads)}; name another folder")
    failures = 0
    for path, target in jobs.items():
        try:
            check_outputs([target] if writes else [], jobs)
            work(path, target)
            say(f"wrote {target}")
        except ValueError as error:
            failures += 1
            say(f"error: {error}" if isinstance(error, FileError) else f"error: {path}: {error}")
    return int(failures > 0)


def _listed(folder: Path, output: Path, reads: Collection[str]) -> list[Path]:
    """The files to work on. A recording that is not among them is named."""
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    taken = [path for path in paths if path.suffix.lower() in reads and not path.is_dir()]
    if ".wav" in reads:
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
