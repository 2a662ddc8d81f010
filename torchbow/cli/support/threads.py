"""As many threads as there are free cores.

torch's threads wait for each other after every operation. One that shares its core with another program holds up
the rest, and two threads on two such cores take three times as long as one.
"""

import math
import os
import sys
import time
from typing import NamedTuple

_WINDOW = 0.25  # seconds over which the load is measured
_SLIGHT = 0.3  # of a core: a load under this costs less than a thread gains
_SETTINGS = "OMP_NUM_THREADS", "MKL_NUM_THREADS"


class Usage(NamedTuple):
    """A time, and the CPU seconds that other programs had used of our cores by then."""

    time: float
    others: float


def our_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))


def usage() -> Usage:
    import psutil

    cores = set(our_cores())
    times = (core for number, core in enumerate(psutil.cpu_times(percpu=True)) if number in cores)
    busy = sum(core.user + core.system + getattr(core, "nice", 0.0) for core in times)
    return Usage(time.monotonic(), busy - time.process_time())


def free_cores(before: Usage, after: Usage, cores: int) -> int:
    load = (after.others - before.others) / (after.time - before.time)
    return max(cores - math.ceil(max(load - _SLIGHT, 0)), 1)


class Threads:
    """Make it before torch is imported, whose import is then the first measurement.

    It leaves alone a process that has torch already, which is the caller's, and a number that the user has set.
    """

    def __init__(self) -> None:
        self._adapts = "torch" not in sys.modules and not any(name in os.environ for name in _SETTINGS)
        self._most = 0
        if self._adapts:
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy's products are all small here
            self._last = usage()

    def adapt(self) -> None:
        """Cheap enough to call between any two steps."""
        if not self._adapts or time.monotonic() - self._last.time < _WINDOW:
            return
        import torch

        self._most = self._most or torch.get_num_threads()
        before, self._last = self._last, usage()
        wanted = min(free_cores(before, self._last, len(our_cores())), self._most)
        if wanted != torch.get_num_threads():
            torch.set_num_threads(wanted)
