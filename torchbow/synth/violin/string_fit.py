"""What the fits of one or two strings share: their edits, and rendering."""

from collections.abc import Callable, Mapping
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor

from torchbow._internal.tensors import Progress, interpolate
from torchbow.features.frames import mix
from torchbow.features.vibrato import split_vibrato
from torchbow.synth.base import Fit
from torchbow.synth.controls import InstrumentControls
from torchbow.synth.reverb import Room, apply_reverb
from torchbow.synth.violin.model import ViolinControls

C = TypeVar("C", ViolinControls, InstrumentControls)


class StringFit(Fit, Generic[C]):
    """Every edit returns a new fit. It changes the playing, and leaves the body and the room as they are."""

    _has_strokes = True

    controls: C
    double_stop: C | None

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

    def with_vibrato(self, amount: float) -> Self:
        """``amount`` times the vibrato's depth: 0 plays straight, 2 twice as wide."""

        def change(string: C) -> C:
            _, vibrato = split_vibrato(string.f0_hz, string.voicing > 0.5, self.frame_rate)
            return string._replace(f0_hz=string.f0_hz * 2 ** ((amount - 1) * vibrato / 12))

        return self.each_string(change)

    def with_room(self, room: Room | None) -> Self:
        """In another room, or with None in none."""
        raise NotImplementedError

    def without_room(self) -> Self:
        return self.with_room(None)

    def expanded(self) -> Any:
        """The same sound as a :class:`ViolinFit`."""
        raise NotImplementedError

    def _each_voice(self, change: Callable[[Mapping[str, Tensor]], dict[str, Tensor]]) -> Self:
        return self.each_string(lambda string: string._replace(**change(string._asdict())))

    @classmethod
    def _strings_of(cls, saved: dict[str, Any], controls: type[C]) -> dict[str, Any]:
        strings = {name: controls(**saved[name]) for name in ("controls", "double_stop") if saved.get(name)}
        return cls._fields_of(saved) | strings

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
        self,
        stream: Callable[[C, Any], tuple[Tensor, Any]],
        at_rest: Callable[[Tensor], Any],
        hop: int,
        progress: Progress | None,
    ) -> Tensor:
        """``stream`` plays one string without the room, from the state that ``at_rest`` makes of a seed."""
        states = [at_rest(torch.tensor(self.seed + k, device=self._device)) for k in range(len(self.strings))]

        def play(times: Tensor) -> Tensor:
            sounds, states[:] = zip(*map(stream, self.strings_at(times), states))
            return mix(*sounds)

        dry = self._in_chunks(play, self.sample_rate, hop, 0, progress)
        return dry if self.room is None else apply_reverb(self.room, dry)
