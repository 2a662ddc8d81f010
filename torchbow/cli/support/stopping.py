"""How a command ends early: by a signal, or for want of memory."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_OUT_OF_MEMORY = "out of memory", "can't allocate memory", "not enough memory"  # as torch's back ends say it


@contextmanager
def terminating_like_ctrl_c() -> Iterator[list[int]]:
    """Turn SIGTERM into ``KeyboardInterrupt``, so that files and workers are cleared up. Yields the signals seen."""
    seen: list[int] = []

    def interrupt(number: int, _: object) -> None:
        seen.append(number)
        raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    is_ours = is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if is_ours:
        signal.signal(signal.SIGTERM, interrupt)
    try:
        yield seen
    finally:
        if is_ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def explaining_full_memory() -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and not any(words in str(error) for words in _OUT_OF_MEMORY):
            raise
        if isinstance(error, MemoryError) or "CPUAllocator" in str(error):
            raise ValueError("the memory is full; close other programs, or cut the input up") from None
        raise ValueError("the GPU's memory is full; free it, cut the input up, or use --device cpu") from None
