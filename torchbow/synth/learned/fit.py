"""A performance as eight controls a frame, with the instrument that was learned from it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchbow._internal.tensors import Progress, spans
from torchbow.synth.controls import InstrumentControls
from torchbow.synth.learned.instrument import Instrument, InstrumentState
from torchbow.synth.reverb import Room
from torchbow.synth.violin.body import Modes
from torchbow.synth.violin.fit import ViolinFit
from torchbow.synth.violin.model import ViolinControls, ViolinState
from torchbow.synth.violin.string_fit import StringFit

_CHUNK = 6000  # frames


@dataclass(frozen=True)
class CompactFit(StringFit[InstrumentControls], kind="compact fit"):
    """Named controls and an :class:`Instrument`. It has the edits of a :class:`ViolinFit`.

    Attributes:
        controls: The playing. Frame ``k`` belongs to the time ``k / frame_rate``.
        frame_rate: Frames a second.
        sample_rate: Rate of the instrument, and of ``render``.
        length: Samples of ``render``.
        instrument: What plays the controls, with its room.
        seed: Which noise and which fluctuation ``render`` draws.
        double_stop: The playing on a second string, if there is any, frame for frame with ``controls``.

    Example:
        >>> from torchbow import expression, io
        >>> _, _, score = io.load_example()
        >>> fit = expression.play_score(score, io.load_instrument("viola"))
        >>> brighter = fit.with_controls(brightness=fit.controls.brightness + 2)
        >>> len(brighter.render()) == fit.length
        True
    """

    _format_version = 3

    controls: InstrumentControls
    frame_rate: float
    sample_rate: int
    length: int
    instrument: Instrument
    seed: int = 0
    double_stop: InstrumentControls | None = None

    def __post_init__(self) -> None:
        self._check_strings()
        if self.instrument.sample_rate != self.sample_rate:
            raise ValueError(f"the instrument runs at {self.instrument.sample_rate} Hz: use its at_rate")

    @property
    def room(self) -> Room | None:  # type: ignore[override]
        return self.instrument.room

    def with_room(self, room: Room | None) -> "CompactFit":
        """In another room, or with None in none.

        Args:
            room: The room.

        Returns:
            A new fit.
        """
        room = room and room.at_rate(self.sample_rate).to(self._f0_hz.device)
        return replace(self, instrument=self.instrument.in_room(room))

    def steady(self) -> "CompactFit":
        """Without the instrument's random fluctuation.

        Returns:
            A new fit.
        """
        return replace(self, instrument=self.instrument.steady())

    @torch.no_grad()
    def expanded(self) -> ViolinFit:
        """The same sound as the violin model's own controls."""
        violin = self.instrument.violin
        first, *others = (self._expanded_string(string, self.seed + k) for k, string in enumerate(self.strings))
        return ViolinFit(
            controls=first,
            frame_rate=self.frame_rate,
            sample_rate=self.sample_rate,
            length=self.length,
            instrument=violin.body.name,
            modes=Modes(*(x.detach() for x in violin.body.modes)),
            attack=violin.attack_noise.posterior,
            response=violin.body.response,
            seed=self.seed,
            double_stop=next(iter(others), None),
            room=self.room,
        )

    def _expanded_string(self, string: InstrumentControls, seed: int) -> ViolinControls:
        state, chunks = InstrumentState(torch.tensor(seed, device=self._device)), []
        for span in spans(len(string.f0_hz), _CHUNK):
            chunk, fluctuation = self.instrument._fluctuating(InstrumentControls(*(x[span] for x in string)), state)
            violin = ViolinState(state.seed, span.stop, chunk.over_frames(lambda x: x[-1:]))
            state = InstrumentState(state.seed, violin, fluctuation)
            chunks.append(chunk)
        return ViolinControls(*map(torch.cat, zip(*chunks)))

    def morphed(self, other: StringFit[Any], amount: float) -> ViolinFit:
        """As :meth:`ViolinFit.morphed`. Two learned instruments cannot be mixed, so the result is expanded."""
        return self.expanded().morphed(other, amount)

    def synthesiser(self, sample_rate: int | None = None) -> Instrument:
        """A copy of the instrument, as a module with gradients."""
        return self.instrument.at_rate(sample_rate or self.sample_rate)

    def render(self, *, progress: Progress | None = None) -> Tensor:
        """The sound, ``(length,)``, made in chunks."""
        return self._played(self.instrument._stream_dry, InstrumentState, self.instrument.hop_samples, progress)

    def _player(self) -> Instrument:
        return self.instrument

    def _to_saved(self) -> dict[str, Any]:
        instrument = self.instrument._to_saved()
        return vars(self) | {"version": instrument.pop("version"), "instrument": instrument}

    @classmethod
    def _from_saved(cls, saved: dict[str, Any]) -> Self:
        saved = saved | {"instrument": Instrument._from_saved(saved["instrument"])}
        return cls(**cls._strings_of(saved, InstrumentControls))
