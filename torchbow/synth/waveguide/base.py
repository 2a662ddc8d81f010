"""What the waveguide instruments share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import as_floating, check_frames_last
from torchbow._internal.devices import cast_like, to_float64
from torchbow._internal.precision import full_precision, takes_half
from torchbow.features.frames import mix
from torchbow.music.units import db_to_amplitude, hz_to_midi, mel_spaced
from torchbow.ops.bridge import Backend
from torchbow.ops.noise import draw_seed, uniform
from torchbow.synth.band_filter import BandFilter
from torchbow.synth.base import Fit
from torchbow.synth.synthesiser import Synthesiser

BANDS, TOP_HZ = 14, 8000.0

SHORTEST_PERIOD = 8  # samples
_MOST_LEVEL_DB, _MOST_EQUALISER_DB = 200, 60
TYPICAL_RMS = 0.5  # of a loop that sounds


class Control(NamedTuple):
    """A control's value when it is left out, and the range that it is held to."""

    default: float
    low: float
    high: float


class WaveguideState(NamedTuple):
    """What one chunk hands to the next. ``WaveguideState(seed)`` is an instrument at rest; seeds may be a batch."""

    seed: Tensor
    frames: int = 0
    last: Tensor | None = None
    waves: Tensor | None = None
    phase: Tensor | None = None
    tail: Tensor | None = None


class Waveguide(Synthesiser):
    """Base of the waveguide instruments, which are called with ``f0_hz`` and any of their ``controls`` by name.

    Each control is a number or ``(..., frames)``, and each frame makes one hop of audio, as in :class:`Violin`.
    The equaliser, named by ``equaliser``, is ``(..., frames, 14)`` in dB, on mel-spaced bands up to 8 kHz.
    ``level_db`` is a gain on the output. A NaN in any control makes all of its item NaN.

    Attributes:
        controls: Each control's default, and the range that it is held to.
        ranges: Where a fit looks for each, the two main ones first: on a log scale, unless the range begins at zero.
        grid: The first and last value, and the count, of each of those two in the paper's search.
        dies_away: Whether a tone that it was eased into can fade, which a fit must then avoid.
    """

    controls: ClassVar[Mapping[str, Control]]
    equaliser: ClassVar[str]
    lines: ClassVar[int]
    grid: ClassVar[Mapping[str, tuple[float, float, int]]]
    dies_away: ClassVar[bool] = False

    def __init__(self, sample_rate: int, hop: float, lowest_hz: float, highest_hz: float, backend: Backend) -> None:
        super().__init__(sample_rate, hop)
        if not 0 < lowest_hz < highest_hz <= sample_rate / SHORTEST_PERIOD:
            raise ValueError(
                f"need 0 < lowest_hz < highest_hz <= an eighth of the sample rate, not {lowest_hz} and {highest_hz}"
            )
        self.backend = backend
        self.lowest_hz = lowest_hz
        self.highest_hz = highest_hz
        lowest, highest = hz_to_midi(torch.tensor([lowest_hz, highest_hz], device="cpu")).tolist()
        self.pitches = math.ceil(lowest) + 1, math.floor(highest) - 1
        self.memory = math.ceil(sample_rate / lowest_hz) + 3
        self.filter = BandFilter(sample_rate, self.hop_samples, mel_spaced(BANDS, TOP_HZ))

    @takes_half
    def forward(
        self,
        f0_hz: Tensor,
        level_db: Tensor | float = 0.0,
        *,
        generator: torch.Generator | None = None,
        **controls: Tensor | float,
    ) -> Tensor:
        """Audio ``(..., frames * hop_samples)``."""
        for name, control in {"f0_hz": f0_hz, "level_db": level_db, **controls}.items():
            if isinstance(control, Tensor) and (name == "f0_hz" or control.shape == (*f0_hz.shape, 1)):
                check_frames_last(name, control)
        state = WaveguideState(draw_seed(generator, f0_hz.device))
        return self.stream({"f0_hz": f0_hz, "level_db": level_db, **controls}, state)[0]

    def stream(self, controls: Mapping[str, Tensor | float], state: WaveguideState) -> tuple[Tensor, WaveguideState]:
        """Render one chunk. Chunks of any sizes join up into the audio of one call."""
        known = ["f0_hz", "level_db", *self.controls, self.equaliser]
        if "f0_hz" not in controls or set(controls) - set(known):
            raise ValueError(f"the controls are {', '.join(known)}, and f0_hz is needed; not {', '.join(controls)}")
        return self._stream(state, **controls)  # type: ignore[arg-type]

    def eased_in(self, controls: Mapping[str, Tensor], share: Tensor) -> dict[str, Tensor]:
        """Controls that glide in from their defaults as ``share`` ``(frames,)`` goes from 0 to 1.

        Started cold, a hard-blown reed stays shut or squeaks. Like a player, one reaches it from an easier tone.
        """
        starts = {name: self.controls[name].default for name in controls if name in self.controls}
        return {
            name: starts[name] + share * (x - starts[name]) if name in starts else x for name, x in controls.items()
        }

    @full_precision
    def _stream(self, state: WaveguideState, f0_hz: Tensor, **given: Tensor | float) -> tuple[Tensor, WaveguideState]:
        f0_hz = as_floating(f0_hz)

        def control(name: str, default: float, low: float, high: float) -> Tensor:
            value = given.get(name, default)
            return (value.to(f0_hz.dtype) if isinstance(value, Tensor) else f0_hz.new_full((), value)).clamp(low, high)

        values = {name: to_float64(control(name, *limits)) for name, limits in self.controls.items()}
        period = self.sample_rate / to_float64(f0_hz).clamp(self.lowest_hz, self.highest_hz)
        columns, phase = self._loop_controls(period, state.phase, **values)
        # Out of range the instrument is silent, not out of tune.
        in_range = (f0_hz >= self.lowest_hz) & (f0_hz <= self.highest_hz)
        gain = db_to_amplitude(control("level_db", 0, -_MOST_LEVEL_DB, _MOST_LEVEL_DB)) * in_range
        try:
            now = torch.stack(torch.broadcast_tensors(*columns, to_float64(gain)), -1)
        except RuntimeError:
            shapes = {name: tuple(x.shape) for name, x in given.items() if isinstance(x, Tensor)}
            raise ValueError(
                f"each control must be a number or fit f0_hz {tuple(f0_hz.shape)}, not {shapes}: "
                "drop a spare last axis with squeeze(-1)"
            ) from None
        table = torch.cat([now[..., :1, :] if state.last is None else state.last, now], -2)

        hop, frames = self.hop_samples, now.shape[-2]
        noise = uniform(state.seed, 0, state.frames * hop, frames * hop, f0_hz.dtype).mul_(2).sub_(1)
        past = now.new_zeros(self.lines, self.memory) if state.waves is None else state.waves
        waves = self._loop(table[..., :-2], noise, past)
        rest, gain = cast_like(table[..., -2:], f0_hz).unbind(-1)
        ramp = torch.arange(hop, dtype=f0_hz.dtype, device=f0_hz.device) / hop
        lines = torch.stack([1 - ramp, ramp])
        hops = waves[..., -1, self.memory :].to(f0_hz.dtype).to(f0_hz.device).unflatten(-1, (frames, hop))
        hops = torch.addcmul((-rest * gain).unfold(-1, 2, 1) @ lines, hops, gain.unfold(-1, 2, 1) @ lines)

        if self.equaliser in given:
            bands_db = control(self.equaliser, 0, -_MOST_EQUALISER_DB, _MOST_EQUALISER_DB)
            sound = self._radiate(self.filter(hops, torch.atleast_2d(bands_db)))
        else:
            sound = self._radiate(hops.flatten(-2))
        sound = sound if state.tail is None else mix(sound, state.tail)
        sound, tail = sound[..., : frames * hop], sound[..., frames * hop :]
        return sound, WaveguideState(
            state.seed, state.frames + frames, now[..., -1:, :], waves[..., -self.memory :], phase, tail
        )

    def _perform(self, voices: Sequence[Any], sample_rate: int, length: int, loud_db: Tensor | None = None) -> Fit:
        gains = [voice._replace(level_db=voice.level_db - 20 * math.log10(TYPICAL_RMS)) for voice in voices]
        return super()._perform(gains, sample_rate, length)

    def _loop_controls(
        self, period: Tensor, phase: Tensor | None, **values: Tensor
    ) -> tuple[list[Tensor], Tensor | None]:
        """The loop's controls and the wave's value at rest; and the phase of any oscillator, to go on from."""
        raise NotImplementedError

    def _loop(self, controls: Tensor, noise: Tensor, past: Tensor) -> Tensor:
        raise NotImplementedError

    def _radiate(self, wave: Tensor) -> Tensor:
        return wave
