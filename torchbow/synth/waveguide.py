"""Waveguide instruments: the clarinet of Terasawa, Berger and Smith (2005), and a bowed string."""

import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchbow._checks import check_frames_last, floating
from torchbow._devices import narrow, wide
from torchbow._precision import Layer, full_precision, takes_half
from torchbow.features.frames import mixed, to_samples
from torchbow.music.units import db_to_amplitude, mel_spaced
from torchbow.ops.bridge import Backend
from torchbow.ops.noise import draw_seed, uniform
from torchbow.ops.waveguide import bow_loop, reed_loop
from torchbow.ops.waveguide.kernels import REED_OFFSET
from torchbow.synth.band_filter import BandFilter
from torchbow.synth.body import Body, as_body

BANDS, TOP_HZ = 14, 8000.0

_SHARPENED = 0.85  # the bow sharpens the corner again, which takes back some of the low-pass's delay
_SHORTEST_PERIOD = 8  # samples
_CLARINET_TOP_HZ, _STRING_TOP_HZ = 2400, 2700
_MOST_LEVEL_DB, _MOST_EQUALISER_DB = 200, 60
_REED_SLOPE, _BOW_SLOPE = 0.3, 1.5  # of their tables, at a stiffness and a force of one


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


class Waveguide(Layer):
    """Base of the waveguide instruments, which are called with ``f0_hz`` and any of their ``controls`` by name.

    Each control is a number or ``(..., frames)``, and each frame makes one hop of audio, as in :class:`Violin`.
    The equaliser, named by ``equaliser``, is ``(..., frames, 14)`` in dB, on mel-spaced bands up to 8 kHz.
    ``level_db`` is a gain on the output. A NaN in any control makes all of its item NaN.
    """

    controls: ClassVar[Mapping[str, Control]]
    equaliser: ClassVar[str]
    lines: ClassVar[int]

    def __init__(self, sample_rate: int, hop: float, lowest_hz: float, highest_hz: float, backend: Backend) -> None:
        super().__init__()
        if not 0 < lowest_hz < highest_hz <= sample_rate / _SHORTEST_PERIOD:
            raise ValueError(
                f"need 0 < lowest_hz < highest_hz <= an eighth of the sample rate, not {lowest_hz} and {highest_hz}"
            )
        self.sample_rate = sample_rate
        self.hop_samples = to_samples(hop, sample_rate)
        self.backend = backend
        self.frame_rate = sample_rate / self.hop_samples
        self.lowest_hz = lowest_hz
        self.highest_hz = highest_hz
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
        f0_hz = floating(f0_hz)

        def control(name: str, default: float, low: float, high: float) -> Tensor:
            value = given.get(name, default)
            return (value.to(f0_hz.dtype) if isinstance(value, Tensor) else f0_hz.new_full((), value)).clamp(low, high)

        values = {name: wide(control(name, *limits)) for name, limits in self.controls.items()}
        period = self.sample_rate / wide(f0_hz).clamp(self.lowest_hz, self.highest_hz)
        columns, phase = self._loop_controls(period, state.phase, **values)
        # Out of range the instrument is silent, not out of tune.
        in_range = (f0_hz >= self.lowest_hz) & (f0_hz <= self.highest_hz)
        gain = db_to_amplitude(control("level_db", 0, -_MOST_LEVEL_DB, _MOST_LEVEL_DB)) * in_range
        try:
            now = torch.stack(torch.broadcast_tensors(*columns, wide(gain)), -1)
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
        rest, gain = narrow(table[..., -2:], f0_hz).unbind(-1)
        ramp = torch.arange(hop, dtype=f0_hz.dtype, device=f0_hz.device) / hop
        lines = torch.stack([1 - ramp, ramp])
        hops = waves[..., -1, self.memory :].to(f0_hz.dtype).to(f0_hz.device).unflatten(-1, (frames, hop))
        hops = torch.addcmul((-rest * gain).unfold(-1, 2, 1) @ lines, hops, gain.unfold(-1, 2, 1) @ lines)

        if self.equaliser in given:
            bands_db = control(self.equaliser, 0, -_MOST_EQUALISER_DB, _MOST_EQUALISER_DB)
            sound = self._radiate(self.filter(hops, torch.atleast_2d(bands_db)))
        else:
            sound = self._radiate(hops.flatten(-2))
        sound = sound if state.tail is None else mixed(sound, state.tail)
        sound, tail = sound[..., : frames * hop], sound[..., frames * hop :]
        return sound, WaveguideState(
            state.seed, state.frames + frames, now[..., -1:, :], waves[..., -self.memory :], phase, tail
        )

    def _loop_controls(
        self, period: Tensor, phase: Tensor | None, **values: Tensor
    ) -> tuple[list[Tensor], Tensor | None]:
        """The loop's controls and the wave's value at rest; and the phase of any oscillator, to go on from."""
        raise NotImplementedError

    def _loop(self, controls: Tensor, noise: Tensor, past: Tensor) -> Tensor:
        raise NotImplementedError

    def _radiate(self, wave: Tensor) -> Tensor:
        return wave


class Clarinet(Waveguide):
    """A bore of half a period, which a reed closes at one end and a bell reflects at the other.

    Controls: ``pressure`` in the mouth (it speaks from about 0.55 to 1.1); ``noise`` and ``vibrato``, as shares of
    the pressure, and ``vibrato_hz``; the reed's ``stiffness``; the ``loss`` of a round trip; ``damping``, the bell's
    low-pass, where 0.5 is a two-point average; and ``bell_db``, the equaliser of what the bell radiates.

    Args:
        sample_rate: Samples a second. The damping acts on samples, so the tone belongs to the rate.
        hop: Seconds a frame.
        lowest_hz: The lowest pitch that sounds.
        highest_hz: The highest.
        backend: ``"torch"`` forces the torch form of the loop.
    """

    controls: ClassVar[Mapping[str, Control]] = {
        "pressure": Control(0.8, 0, 4),
        "noise": Control(0.05, 0, 1),
        "stiffness": Control(1.0, 0.2, 5),
        "loss": Control(0.05, 0.005, 0.5),
        "damping": Control(0.5, 0, 0.5),
        "vibrato": Control(0.0, 0, 1),
        "vibrato_hz": Control(5.5, 0, 20),
    }
    equaliser, lines = "bell_db", 1

    def __init__(
        self,
        sample_rate: int,
        *,
        hop: float = 0.01,
        lowest_hz: float = 50.0,
        highest_hz: float | None = None,
        backend: Backend = None,
    ) -> None:
        highest_hz = highest_hz or min(_CLARINET_TOP_HZ, sample_rate / _SHORTEST_PERIOD)
        super().__init__(sample_rate, hop, lowest_hz, highest_hz, backend)

    def _loop_controls(
        self, period: Tensor, phase: Tensor | None, **values: Tensor
    ) -> tuple[list[Tensor], Tensor | None]:
        turns = (values["vibrato_hz"] / self.frame_rate + torch.zeros_like(period)).cumsum(-1)
        if phase is not None:
            turns = turns + phase
        pressure = values["pressure"] * (1 + values["vibrato"] * torch.sin(2 * math.pi * turns))
        slope, gain = _REED_SLOPE / values["stiffness"], 1 - values["loss"]
        # At rest the wave settles where the reed's flow balances the loss. That offset does not radiate.
        linear = REED_OFFSET + 1 / gain
        drop = (linear - (linear.square() + 4 * slope * pressure * (1 + 1 / gain)).sqrt()) / (2 * slope)
        rest = (-(drop + pressure) / gain).clamp(min=0)
        delay = period / 2 - values["damping"]
        return [delay, pressure, values["noise"], slope, gain, values["damping"], rest], turns[..., -1:] % 1

    def _loop(self, controls: Tensor, noise: Tensor, past: Tensor) -> Tensor:
        shortest = int(self.sample_rate / self.highest_hz / 2 - self.controls["damping"].high)
        return reed_loop(controls, noise, past, shortest=shortest, backend=self.backend)


class BowedString(Waveguide):
    """Two delays that meet under a bow, heard at the bridge through a :class:`Body`.

    Controls: the bow's ``speed``, ``force`` and ``position`` (from the bridge, as a share of the string); ``noise``,
    as a share of the speed; the ``loss`` at the bridge, and the ``rounding`` of the corner there, as a share of the
    period; and ``bridge_db``, an equaliser before the body.

    Args:
        sample_rate: Samples a second.
        body: ``"violin"``, ``"viola"``, ``"cello"`` or a :class:`Body`.
        hop: Seconds a frame.
        lowest_hz: The lowest pitch that sounds.
        highest_hz: The highest.
        backend: ``"torch"`` forces the torch form of the loop.
    """

    controls: ClassVar[Mapping[str, Control]] = {
        "speed": Control(0.2, -1, 1),
        "force": Control(1.2, 1e-3, 10),
        "position": Control(0.13, 0.04, 0.5),
        "noise": Control(0.0, 0, 1),
        "loss": Control(0.05, 0.005, 0.5),
        "rounding": Control(0.004, 1e-4, 0.02),
    }
    equaliser, lines = "bridge_db", 2

    def __init__(
        self,
        sample_rate: int,
        body: str | Body = "violin",
        *,
        hop: float = 0.01,
        lowest_hz: float = 38.0,
        highest_hz: float | None = None,
        backend: Backend = None,
    ) -> None:
        highest_hz = highest_hz or min(_STRING_TOP_HZ, sample_rate / _SHORTEST_PERIOD)
        super().__init__(sample_rate, hop, lowest_hz, highest_hz, backend)
        self.body = as_body(body, sample_rate)

    def _loop_controls(
        self, period: Tensor, phase: Tensor | None, **values: Tensor
    ) -> tuple[list[Tensor], Tensor | None]:
        # The bridge's low-pass rounds the Helmholtz corner over a share of the period, so all pitches play alike.
        width = values["rounding"] * period
        lag = _SHARPENED * width
        bridge = (values["position"] * period - lag).clamp(min=1)
        bowing = [values["speed"], values["noise"], _BOW_SLOPE / values["force"]]
        gain, pole = 1 - values["loss"], width / (1 + width)
        return [period - lag - bridge, bridge, *bowing, gain, pole, torch.zeros_like(period)], None

    def _loop(self, controls: Tensor, noise: Tensor, past: Tensor) -> Tensor:
        shortest = max(int(self.controls["position"].low * self.sample_rate / self.highest_hz - 1), 1)
        return bow_loop(controls, noise, past, shortest=shortest, backend=self.backend)

    def _radiate(self, wave: Tensor) -> Tensor:
        return self.body.ring(wave)
