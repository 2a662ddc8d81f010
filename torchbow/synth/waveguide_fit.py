"""A recording as the controls of a waveguide instrument."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbow._tensors import Progress, interpolate
from torchbow.features.resampling import resample
from torchbow.synth.playable import Playable, check_edit
from torchbow.synth.waveguide import BowedString, Clarinet, Waveguide, WaveguideState

WAVEGUIDE_RATE = 44100
"""A waveguide's tone depends on its sample rate, so fits are always made and played at this one."""

_LEAD = 80  # frames of playing before time 0, in which the oscillation builds up


def waveguide_named(instrument: str, body: str) -> Waveguide:
    if instrument not in ("clarinet", "bowed"):
        raise ValueError(f"no waveguide instrument {instrument!r}: choose clarinet or bowed")
    made = Clarinet(WAVEGUIDE_RATE) if instrument == "clarinet" else BowedString(WAVEGUIDE_RATE, body)
    return made.requires_grad_(False)


@dataclass(frozen=True)
class WaveguideFit(Playable):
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
        if "f0_hz" not in self.controls or len({control.shape[:1] for control in self.controls.values()}) > 1:
            raise ValueError("a fit needs f0_hz, and a row a frame in every control")
        self._check_clock()

    @property
    def _f0_hz(self) -> Tensor:
        return self.controls["f0_hz"]

    def with_controls(self, **changes: Tensor) -> "WaveguideFit":
        """Replace controls by name."""
        return replace(self, controls={**self.controls, **changes})

    def transposed(self, semitones: float) -> "WaveguideFit":
        check_edit(semitones=semitones)
        return self.with_controls(f0_hz=self._f0_hz * 2 ** (semitones / 12))

    def synthesiser(self) -> Waveguide:
        """The instrument as a module at 44.1 kHz, on the controls' device."""
        return waveguide_named(self.instrument, self.body).to(self._f0_hz.device)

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
        audio = resample(audio, WAVEGUIDE_RATE, self.sample_rate)[: self.length]
        return torch.nn.functional.pad(audio, (0, self.length - len(audio))) if len(audio) < self.length else audio
