"""A recording as the controls of a waveguide instrument."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbow._internal.tensors import Progress, interpolate, windows
from torchbow.features.frames import mix
from torchbow.features.loudness import loudness_of
from torchbow.synth.base import KINDS, Fit, class_of
from torchbow.synth.waveguide.base import Waveguide, WaveguideState

WAVEGUIDE_RATE = 44100
"""A waveguide's tone depends on its sample rate, so fits are always made and played at this one."""

_LEAD = 80  # frames of playing before time 0, in which the oscillation builds up
_FALTER_FRAMES, _FALTER_DB, _FAINTEST_DB = 10, 10, -50  # how near and how far under its level the loop is made up for


def make_waveguide(instrument: str, body: str, **options: Any) -> Waveguide:
    """For fits. It gets the ``body`` if it takes one."""
    kind: Any = class_of(instrument)
    if not (kind and issubclass(kind, Waveguide)):
        names = " or ".join(name for name, known in KINDS.items() if issubclass(known, Waveguide))
        raise ValueError(f"no waveguide instrument {instrument!r}: choose {names}")
    options |= {"body": body} if "body" in inspect.signature(kind.__init__).parameters else {}
    return kind(WAVEGUIDE_RATE, **options).requires_grad_(False)


@dataclass(frozen=True)
class WaveguideFit(Fit, kind="waveguide fit"):
    """Controls and an instrument. Every edit returns a new fit.

    Attributes:
        controls: The arguments of :class:`Clarinet` or :class:`BowedString` by name, each with a row a frame.
        frame_rate: Frames a second.
        sample_rate: Rate of the recording, and of ``render``.
        length: Samples of the recording, and of ``render``.
        instrument: ``"clarinet"`` or ``"bowed"``.
        body: The bowed string's body.
        seed: Which noise ``render`` draws.
        double_stop: A second voice, if there is any, frame for frame with ``controls``.
    """

    controls: Mapping[str, Tensor]
    frame_rate: float
    sample_rate: int
    length: int
    instrument: str
    body: str = "violin"
    seed: int = 0
    double_stop: Mapping[str, Tensor] | None = None

    _format_version = 2

    def __post_init__(self) -> None:
        self._check_named(self.controls, self.double_stop)

    def synthesiser(self) -> Waveguide:
        """The instrument as a module at 44.1 kHz, on the controls' device."""
        return make_waveguide(self.instrument, self.body).to(self._f0_hz.device)

    def render(self, *, progress: Progress | None = None) -> Tensor:
        """The sound, ``(length,)``, made in chunks."""
        return self._played_on(self.synthesiser(), progress)

    @torch.no_grad()
    def _played_on(self, instrument: Waveguide, progress: Progress | None = None) -> Tensor:
        own, voices = self.times, list(filter(None, (self.controls, self.double_stop)))
        if not instrument.lowest_hz <= self._f0_hz.median() <= instrument.highest_hz:
            limits = f"{instrument.lowest_hz:.0f} to {instrument.highest_hz:.0f} Hz"
            raise ValueError(f"the pitch lies outside the instrument's range of {limits}; transpose less")
        states = [WaveguideState(torch.tensor(self.seed + k, device=own.device)) for k in range(len(voices))]

        def play(times: Tensor) -> Tensor:
            share, sounds = (2 + 3 * times * instrument.frame_rate / _LEAD).clamp(0, 1).float(), []
            for k, voice in enumerate(voices):
                controls = {name: interpolate(times, own, control) for name, control in voice.items()}
                sound, states[k] = instrument.stream(instrument.eased_in(controls, share), states[k])
                sounds.append(sound)
            return mix(*sounds)

        audio = self._in_chunks(play, WAVEGUIDE_RATE, instrument.hop_samples, _LEAD, progress)
        return self._at_own_rate(audio, WAVEGUIDE_RATE)

    def _player(self) -> Any:
        voice: Any = KINDS["waveguide voice"]  # by its kind, since its module imports this one
        return voice(self)

    def _to_saved(self) -> dict[str, Any]:
        """In the lowest version that holds it."""
        saved = {name: value for name, value in vars(self).items() if value is not None}
        return saved | {"version": 2 if self.double_stop or "even_db" in self.controls else 1}


def matching_gain_db(wanted_db: Tensor, played: Tensor) -> Tensor:
    """The gain that gives a sound these levels. Where the loop falters, it is not made up for in full."""
    own = loudness_of(played, WAVEGUIDE_RATE)
    own = own[torch.arange(len(wanted_db), device=own.device).clamp(max=len(own) - 1)]
    return wanted_db - own.maximum(windows(own, _FALTER_FRAMES).amax(-1) - _FALTER_DB).clamp(min=_FAINTEST_DB)
