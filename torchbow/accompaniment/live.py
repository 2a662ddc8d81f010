"""The accompanist in real time."""

import time
from collections.abc import Callable
from contextlib import suppress

from torchbow.accompaniment.accompanist import HOP, Accompanist, Event
from torchbow.alignment.score_following.base import Arrival


def play_live(
    accompanist: Accompanist,
    listen: Callable[[float], list[Arrival]],
    send: Callable[[Event], None],
    played: list[Event],
) -> None:
    """Play until the part is over. However this ends, every key is released and ``played`` holds what was sent.

    Args:
        accompanist: The engine.
        listen: Given the seconds since the start, returns what the follower has heard since the last call.
        send: Sends an event to the instrument, which sounds it ``latency`` later.
        played: Receives the events.
    """
    start = time.perf_counter()
    try:
        while not accompanist.finished:
            now = time.perf_counter() - start
            events = accompanist.step(now, listen(now))
            played += events
            for event in events:
                time.sleep(max(start + event.time - accompanist.latency - time.perf_counter(), 0))
                send(event)
            time.sleep(HOP / 4)
    finally:
        events = accompanist.release(time.perf_counter() - start + accompanist.latency + HOP)
        played += events
        for event in events:
            with suppress(OSError):
                send(event)
