"""What the waveguide instruments share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import as_floating, check_frames_last
from torchbow._internal.devices import cast_like, to_float64
from torchbow._internal.precision import full_precision, takes_half
from torchbow.features.frames import mix
from torchbow.music.units import db_to_amplitude, hz_to_midi, mel_spaced
from torchbow.ops.bridge import Backend, has_derivative
from torchbow.ops.noise import draw_seed, uniform
from torchbow.synth.band_filter import BandFilter
from torchbow.synth.base import Fit
from torchbow.synth.synthesiser import Synthesiser
from torchbow.synth.waveguide.smoothing import (
    Smoothing,
    Values,
    directions,
    least_squares_slope,
    probe,
    step_of,
    with_pitch_slope,
)

BANDS, TOP_HZ = 14, 8000.0

SHORTEST_PERIOD = 8  # samples
_MOST_LEVEL_DB, _MOST_EQUALISER_DB = 200, 60
LEAST_GAIN = 1e-12
TYPICAL_RMS = 0.5  # of a loop that sounds

Gradient = Literal["exact", "smoothed"]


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
        drive: The control that makes it louder, and any that must keep in proportion for the timbre to stay.
        grid: The first and last value, and the count, of each of those two in the paper's search.
        dies_away: Whether a tone that it was eased into can fade, which a fit must then avoid.
        delicate: A control on whose last percent the tone depends, so that a fit must search it finely.
        settling: The periods after which its tone is steady.
    """

    controls: ClassVar[Mapping[str, Control]]
    drive: ClassVar[tuple[str, ...]] = ()
    equaliser: ClassVar[str]
    lines: ClassVar[int]
    grid: ClassVar[Mapping[str, tuple[float, float, int]]]
    dies_away: ClassVar[bool] = False
    settling: ClassVar[int] = 45
    delicate: ClassVar[str | None] = None

    def __init__(
        self,
        sample_rate: int,
        hop: float,
        lowest_hz: float,
        highest_hz: float,
        backend: Backend,
        gradient: Gradient = "exact",
    ) -> None:
        super().__init__(sample_rate, hop)
        if not 0 < lowest_hz < highest_hz <= sample_rate / SHORTEST_PERIOD:
            raise ValueError(
                f"need 0 < lowest_hz < highest_hz <= an eighth of the sample rate, not {lowest_hz} and {highest_hz}"
            )
        if gradient not in ("exact", "smoothed"):
            raise ValueError(f"gradient must be 'exact' or 'smoothed', not {gradient!r}")
        self.backend, self.gradient = backend, gradient
        self.lowest_hz = lowest_hz
        self.highest_hz = highest_hz
        lowest, highest = hz_to_midi(torch.tensor([lowest_hz, highest_hz], device="cpu")).tolist()
        self.pitches = math.ceil(lowest) + 1, math.floor(highest) - 1
        self.memory = math.ceil(sample_rate / lowest_hz) + 3
        self.filter = BandFilter(sample_rate, self.hop_samples, mel_spaced(BANDS, TOP_HZ))
        self.smoothing = Smoothing(sample_rate, self.hop_samples)

    @property
    def equalisers(self) -> tuple[str, ...]:
        return (self.equaliser,)

    @takes_half
    def forward(
        self,
        f0_hz: Tensor,
        level_db: Tensor | float = 0.0,
        *,
        generator: torch.Generator | None = None,
        **controls: Tensor | float,
    ) -> Tensor:
        """Play from rest.

        Args:
            f0_hz: Pitch in Hz, ``(..., frames)``.
            level_db: A gain in dB on what the instrument radiates: a number, or ``(..., frames)``.
            generator: The source of randomness.
            **controls: The instrument's own, each a number or ``(..., frames)``. An equaliser has its bands last.

        Returns:
            Audio ``(..., frames * hop_samples)``.
        """
        for name, control in {"f0_hz": f0_hz, "level_db": level_db, **controls}.items():
            if isinstance(control, Tensor) and (name == "f0_hz" or control.shape == (*f0_hz.shape, 1)):
                check_frames_last(name, control)
        state = WaveguideState(draw_seed(generator, f0_hz.device))
        return self.stream({"f0_hz": f0_hz, "level_db": level_db, **controls}, state)[0]

    def stream(self, controls: Mapping[str, Tensor | float], state: WaveguideState) -> tuple[Tensor, WaveguideState]:
        """Render one chunk. Chunks of any sizes join up into the audio of one call."""
        known = ["f0_hz", "level_db", *self.controls, *self.equalisers]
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
        values, phase = self._modulated(values, f0_hz.shape[-1], state.phase)
        values["f0_hz"] = to_float64(f0_hz).clamp(self.lowest_hz, self.highest_hz)
        # Out of range the instrument is silent, not out of tune.
        in_range = (f0_hz >= self.lowest_hz) & (f0_hz <= self.highest_hz)
        gain = db_to_amplitude(control("level_db", 0, -_MOST_LEVEL_DB, _MOST_LEVEL_DB)) * in_range
        try:
            torch.broadcast_shapes(gain.shape, *(x.shape for x in values.values()))
        except RuntimeError:
            shapes = {name: tuple(x.shape) for name, x in given.items() if isinstance(x, Tensor)}
            raise ValueError(
                f"each control must be a number or fit f0_hz {tuple(f0_hz.shape)}, not {shapes}: "
                "drop a spare last axis with squeeze(-1)"
            ) from None

        hop, frames = self.hop_samples, torch.broadcast_shapes(gain.shape, *(x.shape for x in values.values()))[-1]
        noise = uniform(state.seed, 0, state.frames * hop, frames * hop, f0_hz.dtype).mul_(2).sub_(1)
        run = self._run_smoothed if self.gradient == "smoothed" else self._run
        wave, waves, table = run(values, to_float64(gain), noise, state)
        wave = wave.to(f0_hz.device)

        bands_db = {
            name: torch.atleast_2d(control(name, 0, -_MOST_EQUALISER_DB, _MOST_EQUALISER_DB))
            for name in self.equalisers
            if name in given
        }
        sound = self._radiate(wave, bands_db, table, state)
        sound = sound if state.tail is None else mix(sound, state.tail)
        sound, tail = sound[..., : frames * hop], sound[..., frames * hop :]
        row = table[..., -1:, :].expand(*wave.shape[:-1], -1, -1)
        last = torch.cat([row, to_float64(wave[..., None, -1:])], -1)  # the last frame's controls, and the last sample
        return sound, WaveguideState(state.seed, state.frames + frames, last, waves, phase, tail)

    def _run(self, values: Values, gain: Tensor, noise: Tensor, state: WaveguideState) -> tuple[Tensor, Tensor, Tensor]:
        """The loop's sound, its last waves, and the table of its controls."""
        columns = self._loop_controls(self.sample_rate / values["f0_hz"], values)
        now = torch.stack(torch.broadcast_tensors(*columns, gain), -1)
        before = now[..., :1, :] if state.last is None else state.last[..., :-1]
        table = torch.cat([before, now.expand(*before.shape[:-2], -1, -1)], -2)
        past = now.new_zeros(self.lines, self.memory) if state.waves is None else state.waves
        return *self._loop(table, noise, past), table

    def _run_smoothed(
        self, values: Values, gain: Tensor, noise: Tensor, state: WaveguideState
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The same. No gradient passes through the loop, nor from one chunk to the next."""
        fixed = {name: value.detach() for name, value in values.items()}
        at_rest = WaveguideState(*(x.detach() if isinstance(x, Tensor) else x for x in state))  # type: ignore[arg-type]
        wave, waves, table = self._run(fixed, gain.detach(), noise, at_rest)
        if free := [name for name in self.ranges if name in values and has_derivative(values[name])]:
            steps = {name: step_of(fixed[name], *self.ranges[name]) for name in free}
            slopes = self._slopes(fixed, steps, torch.ones_like(gain), noise, at_rest)
            moves = [((values[name] - fixed[name]) / steps[name]).expand(slopes.shape[:-2]) for name in free]
            wave = self.smoothing(wave, slopes, torch.stack(moves, -1).to(wave))
        if has_derivative(values["f0_hz"]):
            wave = with_pitch_slope(wave, self.hop_samples, values["f0_hz"])
        if has_derivative(gain):
            louder = (gain - gain.detach()) / gain.detach().clamp(min=LEAST_GAIN)
            louder = louder.expand(*table.shape[:-2], table.shape[-2] - 1)
            wave = wave + wave.detach() * self._ramped(torch.cat([louder[..., :1], louder], -1), wave)
        return wave, waves, table

    def _slopes(self, values: Values, steps: Values, gain: Tensor, noise: Tensor, state: WaveguideState) -> Tensor:
        """In nepers for each control's step, ``(..., frames, bands, controls)``."""

        def levels(direction: Mapping[str, float], side: int) -> Tensor:
            moved = {
                name: probe(values[name], side * share, *self.ranges[name]).clamp(*self.controls[name][1:])
                for name, share in direction.items()
            }
            return self.smoothing.log_amplitudes(self._run({**values, **moved}, gain, noise, state)[0])

        drive, *partners = self.drive or ("",)
        is_implied = drive in steps and bool(partners) and all(name in steps for name in partners)
        measured = [name for name in steps if not (is_implied and name == drive)]
        rises = [(x, levels(x, 1) - levels(x, -1)) for x in directions(measured, self.delicate)]
        slopes = {name: least_squares_slope(name, rises) for name in measured}
        if is_implied:  # in proportion they only scale the sound, so their slopes on log scales add up to one
            like = slopes[partners[0]]
            others = sum(slopes[name] * (values[name] / steps[name]).to(like)[..., None] for name in partners)
            share = steps[drive] * values[drive].sign() / values[drive].abs().clamp(min=self.ranges[drive][0])
            slopes[drive] = (1 - others) * share.to(like)[..., None]
        return torch.stack([slopes[name] for name in steps], -1)

    def _ramped(self, ends: Tensor, like: Tensor) -> Tensor:
        """From the ends of the hops ``(..., frames + 1)`` to each sample."""
        ends, ramp = cast_like(ends, like)[..., None], torch.arange(self.hop_samples).to(like) / self.hop_samples
        return torch.lerp(ends[..., :-1, :], ends[..., 1:, :], ramp).flatten(-2)

    def _filtered(self, wave: Tensor, bands_db: Tensor | None) -> Tensor:
        return wave if bands_db is None else self.filter(wave.unflatten(-1, (-1, self.hop_samples)), bands_db)

    def _perform(self, voices: Sequence[Any], sample_rate: int, length: int, loud_db: Tensor | None = None) -> Fit:
        gains = [voice._replace(level_db=voice.level_db - 20 * math.log10(TYPICAL_RMS)) for voice in voices]
        return super()._perform(gains, sample_rate, length)

    def _modulated(
        self, values: dict[str, Tensor], frames: int, phase: Tensor | None
    ) -> tuple[dict[str, Tensor], Tensor | None]:
        """The controls after any vibrato of the instrument's own, and its phase to go on from."""
        return values, None

    def _driven(self, controls: Values, change_db: Tensor) -> dict[str, Tensor]:
        """The ``drive`` that plays about so much louder than these controls, as far as it can."""
        return {}

    def _loop_controls(self, period: Tensor, values: Values) -> list[Tensor]:
        """The loop's controls, and last the wave's value at rest."""
        raise NotImplementedError

    def _loop(self, controls: Tensor, noise: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _radiate(self, wave: Tensor, bands_db: Values, table: Tensor, state: WaveguideState) -> Tensor:
        """The sound with its tail, after those of the equalisers that were given."""
        raise NotImplementedError
