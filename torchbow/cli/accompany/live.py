"""The live side of ``accompany``: its devices, and the line that shows how it goes."""

import math
import sys
from bisect import bisect_right
from contextlib import ExitStack
from typing import Any

import click
import torch

from torchbow.accompaniment import Accompanist, Event
from torchbow.accompaniment.accompanist import HOP
from torchbow.accompaniment.live import play_live
from torchbow.alignment import Arrival, AudioFollower, MidiFollower
from torchbow.cli.support import common
from torchbow.io.live import ports
from torchbow.io.live.sound_cards import Microphone, Speaker
from torchbow.music import Score

_REDRAW = 0.2  # seconds
_METER_CELLS, _METER_DB = 12, 60.0


class StatusLine:
    """The bar, the tempo and the input level on a terminal. Getting lost is said anywhere."""

    def __init__(self, accompanist: Accompanist, solo: Score) -> None:
        self._accompanist = accompanist
        self._bars = solo.bars
        self._lines = [bar.beat for bar in solo.bars]
        self._drawn = -math.inf
        self._lost = False
        self._terminal = sys.stderr.isatty()

    def show(self, now: float, level_db: float | None, lost: bool) -> None:
        if now - self._drawn < _REDRAW:
            return
        if self._terminal:
            click.echo(f"\r{self.text(level_db, lost):<70}", err=True, nl=False)
        elif lost and not self._lost:
            common.say(self.text(level_db, lost))
        self._drawn, self._lost = now, lost

    def text(self, level_db: float | None, lost: bool) -> str:
        beat = self._accompanist.beat
        parts = [
            f"bar {self._bars[max(bisect_right(self._lines, beat + 1e-6) - 1, 0)].number}",
            f"{self._accompanist.tempo:.0f} bpm",
        ]
        if level_db is not None:
            cells = min(max(round(_METER_CELLS * (1 + level_db / _METER_DB)), 0), _METER_CELLS)
            parts.append(f"[{'#' * cells:<{_METER_CELLS}}] {level_db:.0f} dB")
        return "  ".join([*parts, "lost: play on" if lost else "waiting" if self._accompanist.waiting else ""])

    def close(self) -> None:
        if self._terminal:
            click.echo(err=True)


def rehearse(
    accompanist: Accompanist,
    follower: AudioFollower | MidiFollower,
    solo: Score,
    events: list[Event],
    options: dict[str, Any],
) -> None:
    """Play with a live soloist, until the part is over or something stops it."""
    microphone = None
    if isinstance(follower, AudioFollower):
        microphone = Microphone(options["microphone"], options["channel"], follower)
    pitches = (cue.pitch for cue in accompanist.plan.cues if cue.kind == "on")
    speaker = Speaker(options["speaker"], pitches) if options["speaker"] or not options["midi_out"] else None
    status = StatusLine(accompanist, solo)
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)  # a step is too small to share, and waiting threads would hold up the sound
        port = stack.enter_context(ports.midi_output(options["midi_out"])) if options["midi_out"] else None
        if speaker:
            stack.enter_context(speaker.playing())
            accompanist.latency = max(accompanist.latency, speaker.latency + HOP)
        if isinstance(follower, MidiFollower):
            hear = stack.enter_context(ports.midi_input(options["midi_in"], follower))
        elif microphone:
            stack.enter_context(microphone.listening())
            hear = microphone.listen

        def listen(now: float) -> list[Arrival]:
            status.show(now, microphone.level_db if microphone else None, follower.lost)
            return hear(now)

        def send(event: Event) -> None:
            if port:
                port(event)
            if speaker:
                speaker.send(event, accompanist.latency)
            if microphone:
                microphone.expect(event, accompanist.latency)

        common.say("listening; Ctrl-C stops")
        stack.callback(status.close)
        play_live(accompanist, listen, send, events)
