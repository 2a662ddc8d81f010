"""What instruments and fits have in common, and what every fit does. Code that plays, saves or edits asks only this."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import entry_points
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchbow._internal.checks import warn
from torchbow._internal.saved import plain
from torchbow._internal.tensors import Progress, interpolate, spans, with_progress
from torchbow.features.frames import evenly_timed
from torchbow.features.resampling import resample
from torchbow.features.vibrato import hastened_vibrato
from torchbow.synth.reverb import Room

KINDS: dict[str, type["Sound"]] = {}
"""The registry: each class by the name under which it is saved."""

_PLUGINS = "torchbow.instruments"  # the group of entry points that name other packages' classes
_LONGEST = 500_000_000  # samples: three hours at 44.1 kHz
_MOST_SEMITONES, _MOST_STRETCH = 48, 100
_LEAST_FRAME_RATE = 40  # that carries a vibrato
_CHUNK = 2000  # frames


class Sound:
    """An instrument or a fit: whatever can be saved, and can lend its sound to a score or to another recording."""

    kind: ClassVar[str] = ""
    _format_version: ClassVar[int] = 1
    _has_strokes: ClassVar[bool] = False  # whether it holds played notes, which show a player's habits

    sample_rate: int
    room: Room | None

    def __init_subclass__(cls, kind: str = "", **options: Any) -> None:
        super().__init_subclass__(**options)
        if kind in KINDS and KINDS[kind].__qualname__ != cls.__qualname__:
            raise ValueError(f"the kind {kind!r} is that of {KINDS[kind].__name__}: choose another name")
        if kind:
            cls.kind, KINDS[kind] = kind, cls

    def without_room(self) -> Self:
        """The same without any reverb."""
        return self

    def steady(self) -> Self:
        """The same without any random fluctuation of a learned instrument."""
        return self

    @property
    def _device(self) -> torch.device:
        raise NotImplementedError

    def _player(self) -> Any:
        """The instrument that plays any pitch and level in this sound. None if it has to be learned first."""
        return None

    def _perform(self, voices: Sequence[Any], sample_rate: int, length: int, loud_db: Tensor | None = None) -> "Fit":
        """A fit of one or two voices' controls at ``FRAME_RATE``, whose loud playing is at ``loud_db``."""
        raise NotImplementedError

    def _in_own_class(self, fit: "Fit") -> "Fit":
        """What ``play_score`` returns of a fit that its ``_player`` made."""
        return fit

    def _to_saved(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_saved(cls, saved: dict[str, Any]) -> Self:
        raise NotImplementedError


def to_saved(sound: Sound) -> dict[str, Any]:
    """Plain values with their kind and format version."""
    if not getattr(sound, "kind", ""):
        name = type(sound).__name__
        raise ValueError(f"a {name} has no kind to be saved as: declare it as class {name}(Synthesiser, kind=...)")
    if type(sound).__qualname__ != KINDS[sound.kind].__qualname__:
        warn(f"a {type(sound).__name__} will open as a {KINDS[sound.kind].__name__}: give its class a kind of its own")
    return {"kind": sound.kind, "version": sound._format_version, **plain(sound._to_saved())}


def class_of(kind: str) -> type[Sound] | None:
    if kind not in KINDS:
        for plugin in entry_points(group=_PLUGINS, name=kind):
            plugin.load()
    return KINDS.get(kind)


def check_edit(*, semitones: float = 0.0, factor: float = 1.0) -> None:
    """Refuse a transposition or stretch that no instrument could follow."""
    if not abs(semitones) <= _MOST_SEMITONES:
        raise ValueError(f"cannot transpose by {semitones} semitones: stay within {_MOST_SEMITONES}")
    if not 1 / _MOST_STRETCH <= factor <= _MOST_STRETCH:
        raise ValueError(
            f"cannot stretch by {factor}: the factor must lie between {1 / _MOST_STRETCH} and {_MOST_STRETCH}"
        )


class Fit(Sound):
    """Base of the fits: controls with their instrument. Every edit returns a new fit.

    Frame ``k`` of the controls belongs to the time ``k / frame_rate``.
    """

    controls: Any
    frame_rate: float
    length: int
    seed: int
    room: Room | None = None

    def render(self, *, progress: Progress | None = None) -> Tensor:
        """Play the controls.

        Args:
            progress: Told the fraction that is done.

        Returns:
            The sound, ``(length,)``.
        """
        raise NotImplementedError

    def with_controls(self, **changes: Tensor) -> Self:
        """Replace controls by name.

        Args:
            **changes: Each of the shape of the control that it replaces.

        Returns:
            A new fit.
        """
        return self._with(controls={**self.controls, **changes})

    def transposed(self, semitones: float) -> Self:
        """At another pitch and the same length. The body's resonances stay where they are.

        Args:
            semitones: How far up; any fraction.

        Returns:
            A new fit.
        """
        check_edit(semitones=semitones)
        return self._each_voice(lambda voice: {**voice, "f0_hz": voice["f0_hz"] * 2 ** (semitones / 12)})

    def _with(self, **fields: Any) -> Self:
        return replace(self, **fields)  # type: ignore[type-var]

    def _learning_options(self) -> dict[str, Any]:
        """How to learn an instrument from its sound, if it has no ``_player``."""
        return {"room": False}

    def _to_saved(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def _from_saved(cls, saved: dict[str, Any]) -> Self:
        return cls(**cls._fields_of(saved))

    @staticmethod
    def _fields_of(saved: dict[str, Any]) -> dict[str, Any]:
        """Checked against edits that would otherwise show only while the fit is played."""
        types: dict[str, Any] = {"frame_rate": int | float, "sample_rate": int, "length": int, "seed": int}
        for name, value in saved.items():
            if not isinstance(value, Tensor | None if name == "response" else types.get(name, object)):
                raise TypeError(f"its {name} is a {type(value).__name__}")
        tables = (saved.get(name) or {} for name in ("controls", "double_stop", "modes", "attack"))
        for name, value in (item for table in tables for item in table.items()):
            if not isinstance(value, Tensor) or not value.is_floating_point():
                raise TypeError(f"its {name} is not a tensor of floating point")
        return {name: value for name, value in saved.items() if name not in ("kind", "version")}

    @property
    def _device(self) -> torch.device:
        return self._f0_hz.device

    @property
    def _f0_hz(self) -> Tensor:
        return self.controls["f0_hz"]

    @property
    def duration(self) -> float:
        return self.length / self.sample_rate

    @property
    def times(self) -> Tensor:
        """The time of each frame in seconds."""
        return evenly_timed(0, len(self._f0_hz), 1, self.frame_rate, self._f0_hz.device)

    def stretched(self, factor: float) -> Self:
        """Longer or shorter, at the same pitch and the same rate of vibrato.

        Args:
            factor: The new length over the old.

        Returns:
            A new fit.
        """
        check_edit(factor=factor)
        return (self if factor == 1 else self._with_vibrato_cycles(factor))._slowed(factor)

    def _slowed(self, factor: float) -> Self:
        return self._with(frame_rate=self.frame_rate / factor, length=max(round(self.length * factor), 1))

    def _with_vibrato_cycles(self, factor: float) -> Self:
        """With ``factor`` times the cycles in each note, and with more frames if those need them."""
        finer = math.ceil(factor * _LEAST_FRAME_RATE / self.frame_rate)
        times = evenly_timed(0, finer * (len(self._f0_hz) - 1) + 1, 1, finer * self.frame_rate, self._device)

        def change(voice: Mapping[str, Tensor]) -> dict[str, Tensor]:
            voice = {name: interpolate(times, self.times, x) if finer > 1 else x for name, x in voice.items()}
            return voice | _vibrato_moved(voice, finer * self.frame_rate, factor)

        return self._each_voice(change)._with(frame_rate=finer * self.frame_rate)

    def _each_voice(self, change: Callable[[Mapping[str, Tensor]], dict[str, Tensor]]) -> Self:
        voices = {name: voice for name in ("controls", "double_stop") if (voice := getattr(self, name, None))}
        return self._with(**{name: change(voice) for name, voice in voices.items()})

    def _check_clock(self) -> None:
        if min(self.frame_rate, self.sample_rate, self.length, len(self._f0_hz)) <= 0:
            raise ValueError("a fit needs a positive frame rate, sample rate, length and number of frames")

    def _in_chunks(
        self,
        play: Callable[[Tensor], Tensor],
        rate: int,
        hop: int,
        lead: int,
        progress: Progress | None,
        chunk: int = _CHUNK,
    ) -> Tensor:
        """The sound from time 0. ``play`` turns consecutive frame times, from ``lead`` frames before 0, into audio."""
        length = math.ceil(self.duration * rate - 1e-6)
        if length > _LONGEST:
            limit = f"the limit of {_LONGEST / rate / 60:.0f} at {rate} Hz"
            raise ValueError(f"would last {self.duration / 60:.0f} minutes, over {limit}; render a shorter part")
        frames = lead + math.ceil(length / hop) + 1
        audio = self._f0_hz.new_empty(frames * hop)
        for span in with_progress(spans(frames, chunk), progress):
            times = evenly_timed(span.start - lead, span.stop - lead, hop, rate, audio.device)
            audio[span.start * hop : span.stop * hop] = play(times)
        return audio[(lead + 1) * hop :][:length]  # a frame is reached at the end of its hop

    def _at_own_rate(self, audio: Tensor, rate: int) -> Tensor:
        audio = resample(audio, rate, self.sample_rate)[: self.length]
        return torch.nn.functional.pad(audio, (0, self.length - len(audio))) if len(audio) < self.length else audio

    def _check_named(self, *voices: Mapping[str, Tensor] | None) -> None:
        for controls in filter(None, voices):
            if "f0_hz" not in controls or len({control.shape[:1] for control in controls.values()}) > 1:
                raise ValueError("a fit needs f0_hz, and a row a frame in every control")
        self._check_clock()


def _vibrato_moved(voice: Mapping[str, Tensor], frame_rate: float, factor: float) -> dict[str, Tensor]:
    """The pitch, and the levels that ripple with it."""
    f0_hz = voice["f0_hz"].detach().cpu()
    names = [name for name in ("level_db", "playing_db", "brightness", "warmth") if name in voice]
    columns = [f0_hz[:, None], *(voice[name].detach().cpu().reshape(len(f0_hz), -1) for name in names)]
    changes = hastened_vibrato(f0_hz, f0_hz > 0, frame_rate, factor, torch.cat(columns, 1)).to(voice["f0_hz"].device)
    semitones, *ripples = changes.split([x.shape[1] for x in columns], 1)
    moved = {name: voice[name] + ripple.view_as(voice[name]) for name, ripple in zip(names, ripples)}
    return moved | {"f0_hz": voice["f0_hz"] * 2 ** (semitones[:, 0] / 12)}
