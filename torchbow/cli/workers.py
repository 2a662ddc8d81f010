"""Sharing a folder among the CPU's cores. Each worker is the same command again, told which files are its own."""

import os
import subprocess
import sys
from collections.abc import Sequence

_SHARE = "TORCHBOW_SHARE"
_FILES_EACH = 12  # for fewer, a worker's start takes longer than it saves
_MEMORY_EACH = 2 << 30  # bytes


def own_share() -> slice | None:
    """Which of the files are this process's, if it is a worker."""
    number, _, count = os.environ.get(_SHARE, "").partition("/")
    return slice(int(number), None, int(count)) if count else None


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_count(files: int) -> int:
    if wanted := os.environ.get("TORCHBOW_JOBS"):
        if not wanted.isdigit():
            raise ValueError(f"TORCHBOW_JOBS is {wanted!r}; set it to a number of processes")
        return min(int(wanted), files)
    cores = core_count()
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", {}):
        cores = min(cores, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // _MEMORY_EACH)
    return min(cores, files // _FILES_EACH)


def run_workers(words: Sequence[str], count: int) -> int:
    """The worst exit status. A worker that was stopped raises OSError, since its files are not done."""
    shares = ({_SHARE: f"{k}/{count}", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"} for k in range(count))
    workers = [subprocess.Popen([sys.executable, "-m", "torchbow", *words], env=os.environ | share) for share in shares]
    try:
        statuses = [worker.wait() for worker in workers]
    finally:
        for worker in workers:
            worker.terminate()
    if set(statuses) - {0, 1}:
        raise OSError(
            "a worker was stopped; run the same command to go on, with fewer TORCHBOW_JOBS if memory is short"
        )
    return max(statuses)
