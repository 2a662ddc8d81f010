"""Sharing a folder among the CPU's cores. Each worker is the same command again, told which files are its own."""

import os
import subprocess
import sys
from collections.abc import Sequence

from torchbow.cli.support.threads import our_cores

_SHARE = "TORCHBOW_SHARE"
_FILES_EACH = 12  # for fewer, a worker's start takes longer than it saves
_MEMORY_EACH = 2 << 30  # bytes


def own_share() -> slice | None:
    """Which of the files are this process's, if it is a worker."""
    number, _, count = os.environ.get(_SHARE, "").partition("/")
    return slice(int(number), None, int(count)) if count else None


def worker_count(files: int) -> int:
    if wanted := os.environ.get("TORCHBOW_JOBS"):
        if not wanted.isdigit():
            raise ValueError(f"TORCHBOW_JOBS is {wanted!r}; set it to a number of processes")
        return min(int(wanted), files)
    cores = len(our_cores())
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", {}):
        cores = min(cores, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // _MEMORY_EACH)
    neighbours = os.environ.get("LOCAL_WORLD_SIZE", "")  # the commands that torchrun has started on this machine
    return min(cores // max(int(neighbours) if neighbours.isdigit() else 1, 1), files // _FILES_EACH)


def run_workers(words: Sequence[str], count: int) -> int:
    """The worst exit status. A worker that was stopped raises OSError, since its files are not done."""
    shares = ({_SHARE: f"{k}/{count}", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"} for k in range(count))
    workers: list[subprocess.Popen[bytes]] = []
    try:
        for share in shares:
            workers.append(subprocess.Popen([sys.executable, "-m", "torchbow", *words], env=os.environ | share))
        statuses = [worker.wait() for worker in workers]
    finally:
        for worker in workers:
            worker.terminate()
        for worker in workers:
            worker.wait()
    if set(statuses) - {0, 1}:
        raise OSError(
            "a worker was stopped; run the same command to go on, with fewer TORCHBOW_JOBS if memory is short"
        )
    return max(statuses)
