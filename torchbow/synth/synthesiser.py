"""The base of the instruments, and the fit that suits any of them."""

import copy
import inspect
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchbow._internal.precision import Layer
from torchbow._internal.random import OwnGenerator
from torchbow._internal.saved import restore_module
from torchbow._internal.tensors import Progress, interpolate
from torchbow.features.frames import mix, to_samples
from torchbow.synth.base import Fit, Sound, class_of, to_saved
from torchbow.synth.controls import FRAME_RATE, OFF_DB

_LOUD_DB, _VIBRATO = -25.0, (5.5, 0.15)  # Hz and semitones


class Synthesiser(Sound, Layer):
    """Base of the instruments, yours too: ``class FM(Synthesiser, kind="fm")`` can be fitted, saved and played.

    A subclass defines ``forward(f0_hz, level_db, **controls)``, from ``(..., frames)`` to
    ``(..., frames * hop_samples)``, where ``level_db`` is the RMS level and each further control has a default.
    It is saved as its ``state_dict`` and its constructor's arguments, which must be plain values.

    Args:
        sample_rate: Sample rate in Hz.
        hop: Seconds a frame, rounded to whole samples: see ``frame_rate``.

    Attributes:
        ranges: The lowest and highest value of each control that is to be fitted.
        pitches: The lowest and highest MIDI number that it can play.
        wind: Whether its player has to breathe.
        open_strings: Their MIDI numbers from the lowest up, if it has any. They get no vibrato.
        options: The constructor's arguments.

    Example:
        >>> import torch
        >>> from torchbow import synth
        >>> class Sine(synth.Synthesiser):
        ...     def forward(self, f0_hz, level_db):
        ...         hz, db = (x.repeat_interleave(self.hop_samples, -1) for x in (f0_hz, level_db))
        ...         return 2**0.5 * 10 ** (db / 20) * torch.sin(2 * torch.pi * hz.cumsum(-1) / self.sample_rate)
        >>> Sine(16000)(torch.full((10,), 440.0), torch.zeros(10)).shape
        torch.Size([1600])
    """

    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}
    pitches: tuple[int, int] = 21, 108
    wind: bool = False
    open_strings: tuple[int, ...] = ()
    options: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        instrument = super().__new__(cls)
        given = inspect.signature(cls.__init__).bind_partial(instrument, *args, **kwargs)
        given.apply_defaults()
        vars(instrument)["options"] = dict(list(given.arguments.items())[1:])
        return instrument

    def __init__(self, sample_rate: int, hop: float = 0.01) -> None:
        super().__init__()
        self.sample_rate, self.room = sample_rate, None
        self.hop_samples = to_samples(hop, sample_rate)
        self.frame_rate = sample_rate / self.hop_samples

    @property
    def _device(self) -> torch.device:
        return next((x.device for x in (*self.parameters(), *self.buffers())), torch.device("cpu"))

    def _player(self) -> Self:
        return self

    def _habits(self) -> tuple[float, Sequence[float]]:
        """For playing scores: the level of loud playing, and the vibrato's rate and depth."""
        return _LOUD_DB, _VIBRATO

    def _perform(self, voices: Sequence[Any], sample_rate: int, length: int, loud_db: Tensor | None = None) -> Fit:
        first, *others = ({"f0_hz": x.f0_hz, "level_db": x.level_db.where(x.voicing > 0, OFF_DB)} for x in voices)
        return SynthesiserFit(first, FRAME_RATE, sample_rate, length, self, double_stop=next(iter(others), None))

    def _to_saved(self) -> dict[str, Any]:
        return {"options": self.options, "weights": dict(self.state_dict())}

    @classmethod
    def _from_saved(cls, saved: dict[str, Any]) -> Self:
        instrument = restore_module(saved, cls)
        return instrument.to(next((x.device for x in saved["weights"].values()), "cpu"))


@dataclass(frozen=True)
class SynthesiserFit(Fit, kind="synthesiser fit"):
    """Controls for any :class:`Synthesiser`. It is rendered in one call, so memory grows with its length.

    Attributes:
        controls: The instrument's arguments by name, each with a row a frame.
        frame_rate: Frames a second.
        sample_rate: Sample rate of ``render``.
        length: Samples of ``render``.
        instrument: What plays the controls.
        seed: Which noise ``render`` draws.
        double_stop: A second voice, if there is any, frame for frame with ``controls``.
    """

    controls: Mapping[str, Tensor]
    frame_rate: float
    sample_rate: int
    length: int
    instrument: Synthesiser
    seed: int = 0
    double_stop: Mapping[str, Tensor] | None = None

    def __post_init__(self) -> None:
        self._check_named(self.controls, self.double_stop)

    def synthesiser(self) -> Synthesiser:
        """A copy of the instrument, on the controls' device."""
        return copy.deepcopy(self.instrument).to(self._device)

    @torch.no_grad()
    def render(self, *, progress: Progress | None = None) -> Tensor:
        instrument, own = self.synthesiser(), self.times

        def play(times: Tensor) -> Tensor:
            voices = filter(None, (self.controls, self.double_stop))
            framed = ({name: interpolate(times, own, x) for name, x in voice.items()} for voice in voices)
            return mix(*(instrument(voice.pop("f0_hz"), voice.pop("level_db"), **voice) for voice in framed))

        with OwnGenerator(self.seed):
            audio = self._in_chunks(play, instrument.sample_rate, instrument.hop_samples, 0, progress, sys.maxsize)
        return self._at_own_rate(audio, instrument.sample_rate)

    def _player(self) -> Synthesiser:
        return self.instrument

    def _to_saved(self) -> dict[str, Any]:
        return vars(self) | {"instrument": to_saved(self.instrument)}

    @classmethod
    def _from_saved(cls, saved: dict[str, Any]) -> Self:
        kind = saved["instrument"]["kind"]
        if not (instrument := class_of(kind)):
            raise ValueError(f"its instrument is a {kind}, whose class is not imported")
        return super()._from_saved(saved | {"instrument": instrument._from_saved(saved["instrument"])})
