"""What the fits of one or two strings share: their edits, and rendering."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor

from torchbow._tensors import Progress, interpolate
from torchbow.features.frames import mixed
from torchbow.synth.instrument import InstrumentControls
from torchbow.synth.playable import Playable, check_edit
from torchbow.synth.room import Room, heard_in
from torchbow.synth.vibrato import split_vibrato
from torchbow.synth.violin import Violin, ViolinControls, ViolinState

C = TypeVar("C", ViolinControls, InstrumentControls)


class StringFit(Playable, Generic[C]):
    """Every edit returns a new fit. It changes the playing, and leaves the body and the room as they are."""

    controls: C
    double_stop: C | None
    seed: int

    @property
    def _f0_hz(self) -> Tensor:
        return self.controls.f0_hz

    @property
    def strings(self) -> list[C]:
        """``controls``, and ``double_stop`` if there is one."""
        return [self.controls] if self.double_stop is None else [self.controls, self.double_stop]

    def strings_at(self, times: Tensor) -> list[C]:
        """The controls of each string between their frames."""
        own = self.times
        return [string.over_frames(lambda control: interpolate(times, own, control)) for string in self.strings]

    def each_string(self, change: Callable[[C], C]) -> Self:
        """Make one change to the controls of every string."""
        return self._with(controls=change(self.controls), double_stop=self.double_stop and change(self.double_stop))

    def with_controls(self, **changes: Tensor) -> Self:
        """Replace controls by name, as in ``fit.with_controls(level_db=fit.controls.level_db - 6)``."""
        return self._with(controls=self.controls._replace(**changes))

    def transposed(self, semitones: float) -> Self:
        check_edit(semitones=semitones)
        return self.each_string(lambda string: string._replace(f0_hz=string.f0_hz * 2 ** (semitones / 12)))

    def with_vibrato(self, amount: float) -> Self:
        """``amount`` times the vibrato's depth: 0 plays straight, 2 twice as wide."""

        def change(string: C) -> C:
            _, vibrato = split_vibrato(string.f0_hz, string.voicing > 0.5, self.frame_rate)
            return string._replace(f0_hz=string.f0_hz * 2 ** ((amount - 1) * vibrato / 12))

        return self.each_string(change)

    def with_room(self, room: Room | None) -> Self:
        """In another room, or with None in none."""
        raise NotImplementedError

    def _with(self, **fields: Any) -> Self:
        return replace(self, **fields)  # type: ignore[type-var]

    def _check_strings(self, tables: tuple[str, ...] = ()) -> None:
        frames = self.controls.f0_hz.shape
        for name, control in (item for string in self.strings for item in string._asdict().items()):
            if control.ndim != 1 + (name in tables) or control.shape[:1] != frames:
                raise ValueError(
                    f"{name} is {tuple(control.shape)}, but f0_hz is {tuple(frames)}: each needs a row a frame"
                )
        self._check_clock()

    @torch.no_grad()
    def _played(
        self, violin: Violin, expand: Callable[[C], ViolinControls], room: Room | None, progress: Progress | None
    ) -> Tensor:
        states = [ViolinState(torch.tensor(self.seed + k, device=self._f0_hz.device)) for k in range(len(self.strings))]

        def play(times: Tensor) -> Tensor:
            sounds, states[:] = zip(*map(violin.stream, map(expand, self.strings_at(times)), states))
            return mixed(*sounds)

        dry = self._in_chunks(play, self.sample_rate, violin.hop_samples, 0, progress)
        return dry if room is None else heard_in(room, dry)
