"""A recording as the controls of a waveguide instrument."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbow._internal.tensors import Progress, interpolate
from torchbow.synth.base import KINDS, Fit, class_of
from torchbow.synth.waveguide.base import Waveguide, WaveguideState

WAVEGUIDE_RATE = 44100
"""A waveguide's tone depends on its sample rate, so fits are always made and played at this one."""

_LEAD = 80  # frames of playing before time 0, in which the oscillation builds up


def make_waveguide(instrument: str, body: str) -> Waveguide:
    """For fits. It gets the ``body`` if it takes one."""
    kind: Any = class_of(instrument)
    if not (kind and issubclass(kind, Waveguide)):
        names = " or ".join(name for name, known in KINDS.items() if issubclass(known, Waveguide))
        raise ValueError(f"no waveguide instrument {instrument!r}: choose {names}")
    options = {"body": body} if "body" in inspect.signature(kind.__init__).parameters else {}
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
    """

    controls: Mapping[str, Tensor]
    frame_rate: float
    sample_rate: int
    length: int
    instrument: str
    body: str = "violin"
    seed: int = 0

    def __post_init__(self) -> None:
        self._check_named(self.controls)

    def synthesiser(self) -> Waveguide:
        """The instrument as a module at 44.1 kHz, on the controls' device."""
        return make_waveguide(self.instrument, self.body).to(self._f0_hz.device)

    @torch.no_grad()
    def render(self, *, progress: Progress | None = None) -> Tensor:
        """The sound, ``(length,)``, made in chunks."""
        instrument, own = self.synthesiser(), self.times
        if not instrument.lowest_hz <= self._f0_hz.median() <= instrument.highest_hz:
            limits = f"{instrument.lowest_hz:.0f} to {instrument.highest_hz:.0f} Hz"
            raise ValueError(f"the pitch lies outside the instrument's range of {limits}; transpose less")
        state = WaveguideState(torch.tensor(self.seed, device=own.device))

        def play(times: Tensor) -> Tensor:
            nonlocal state
            controls = {name: interpolate(times, own, control) for name, control in self.controls.items()}
            share = (2 + 3 * times * instrument.frame_rate / _LEAD).clamp(0, 1).float()
            sound, state = instrument.stream(instrument.eased_in(controls, share), state)
            return sound

        audio = self._in_chunks(play, WAVEGUIDE_RATE, instrument.hop_samples, _LEAD, progress)
        return self._at_own_rate(audio, WAVEGUIDE_RATE)
