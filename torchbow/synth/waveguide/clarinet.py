"""The clarinet of Terasawa, Berger and Smith (2005)."""

import math
from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor

from torchbow.features.frames import mix
from torchbow.ops.bridge import Backend
from torchbow.ops.waveguide import reed_loop
from torchbow.ops.waveguide.reed import REED_OFFSET
from torchbow.synth.waveguide.base import LEAST_GAIN, SHORTEST_PERIOD, Control, Gradient, Waveguide, WaveguideState
from torchbow.synth.waveguide.smoothing import Values

_TOP_HZ = 2400
_REED_SLOPE = 0.3  # of its table, at a stiffness of one
_EVEN_HZ = 1000.0  # at which a slope is as large as its wave
_LEAST_EXCESS, _MOST_EXCESS = 0.02, 0.7  # over the threshold pressure, as shares of it, between which the tone grows
_DB_A_DECADE = 8.0  # of that excess


class Clarinet(Waveguide, kind="clarinet"):
    """A bore of half a period, which a reed closes at one end and a bell reflects at the other.

    Controls: ``pressure`` in the mouth (it speaks from about 0.55 to 1.1); ``noise`` and ``vibrato``, as shares of
    the pressure, and ``vibrato_hz``; the reed's ``stiffness``; the ``loss`` of a round trip; ``damping``, the bell's
    low-pass, where 0.5 is a two-point average; and ``bell_db``, the equaliser of what the bell radiates.
    ``even_db``, on the same bands, mixes in the even harmonics that a real bore has and this one lacks.

    It is the digital waveguide that Terasawa, Berger and Smith (2005) fit.

    Args:
        sample_rate: Sample rate in Hz. The damping acts on samples, so the tone belongs to the rate.
        hop: Seconds a frame.
        lowest_hz: The lowest pitch that sounds.
        highest_hz: The highest.
        backend: ``"torch"`` forces the torch form of the loop.
        gradient: ``"smoothed"`` gives the same sound, with a gradient that looks well beyond the present controls.

    Example:
        >>> import torch
        >>> from torchbow import synth
        >>> clarinet, f0_hz = synth.Clarinet(44100), torch.full((50,), 220.0)
        >>> bool(clarinet(f0_hz, pressure=0.8).std() > clarinet(f0_hz, pressure=0.3).std())
        True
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
    wind = True
    # The loss is flat where the reed shuts, and misleads below the threshold, so the search stays inside.
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {
        "pressure": (0.56, 1.1),
        "noise": (0.005, 0.45),
        "stiffness": (0.85, 1.18),
        "loss": (0.025, 0.1),
        "damping": (0.0, 0.51),
        "vibrato": (0.0, 0.02),
    }
    grid: ClassVar[Mapping[str, tuple[float, float, int]]] = {"pressure": (0.5, 1.2, 20), "noise": (0.0, 0.4, 10)}
    drive = ("pressure",)
    equaliser, lines, dies_away = "bell_db", 1, True

    def __init__(
        self,
        sample_rate: int,
        *,
        hop: float = 0.01,
        lowest_hz: float = 50.0,
        highest_hz: float | None = None,
        backend: Backend = None,
        gradient: Gradient = "exact",
    ) -> None:
        highest_hz = highest_hz or min(_TOP_HZ, sample_rate / SHORTEST_PERIOD)
        super().__init__(sample_rate, hop, lowest_hz, highest_hz, backend, gradient)

    @property
    def equalisers(self) -> tuple[str, ...]:
        return self.equaliser, "even_db"

    def _modulated(
        self, values: dict[str, Tensor], frames: int, phase: Tensor | None
    ) -> tuple[dict[str, Tensor], Tensor | None]:
        rate, depth = values.pop("vibrato_hz"), values.pop("vibrato")
        turns = (rate / self.frame_rate + rate.new_zeros(frames)).cumsum(-1)
        if phase is not None:
            turns = turns + phase
        pressure = values["pressure"] * (1 + depth * torch.sin(2 * math.pi * turns))
        return values | {"pressure": pressure}, turns[..., -1:] % 1

    def _loop_controls(self, period: Tensor, values: Values) -> list[Tensor]:
        pressure = values["pressure"]
        slope, gain = _REED_SLOPE / values["stiffness"], 1 - values["loss"]
        # At rest the wave settles where the reed's flow balances the loss. That offset does not radiate.
        linear = REED_OFFSET + 1 / gain
        drop = (linear - (linear.square() + 4 * slope * pressure * (1 + 1 / gain)).sqrt()) / (2 * slope)
        rest = (-(drop + pressure) / gain).clamp(min=0)
        delay = period / 2 - values["damping"]
        return [delay, pressure, values["noise"], slope, gain, values["damping"], rest]

    def _loop(self, controls: Tensor, noise: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
        shortest = int(self.sample_rate / self.highest_hz / 2 - self.controls["damping"].high)
        return reed_loop(controls, noise, past, shortest=shortest, backend=self.backend)

    def _radiate(self, wave: Tensor, bands_db: Values, table: Tensor, state: WaveguideState) -> Tensor:
        bell_db = bands_db.get(self.equaliser)
        if not bands_db:
            return wave.clone() if wave.requires_grad else wave  # autograd keeps the loop's own output
        if "even_db" not in bands_db:
            return self._filtered(wave, bell_db)
        # The loop's wave is all but symmetric. Its square's slope has just the even harmonics, and no offset.
        before = torch.zeros_like(wave[..., :1]) if state.last is None else state.last[..., -1].to(wave)
        slope = wave.diff(prepend=before.expand_as(wave[..., :1])) * (self.sample_rate / (2 * math.pi * _EVEN_HZ))
        even = wave * slope / self._ramped(table[..., -1], wave).clamp(min=LEAST_GAIN)
        even_db = bands_db["even_db"] if bell_db is None else bands_db["even_db"] + bell_db
        return mix(self._filtered(wave, bell_db), self._filtered(even, even_db))

    def _driven(self, controls: Values, change_db: Tensor) -> dict[str, Tensor]:
        """The tone's power grows about as the pressure's excess over the threshold, until the reed beats."""
        stiffness, loss, pressure = (
            controls.get(x, self.controls[x].default) for x in ("stiffness", "loss", "pressure")
        )
        slope, gain = _REED_SLOPE / stiffness, 1 - loss
        drop = (1 / gain - REED_OFFSET) / (2 * slope)
        threshold = drop * (1 + gain * (REED_OFFSET + slope * drop)) / (1 + gain)
        excess = (pressure / threshold - 1) + torch.zeros_like(change_db)
        moved = excess.clamp(min=_LEAST_EXCESS) * 10 ** (change_db / _DB_A_DECADE)
        moved = moved.clamp(excess.clamp(max=_LEAST_EXCESS), excess.clamp(min=_MOST_EXCESS))
        return {"pressure": threshold * (1 + moved.where(change_db != 0, excess))}
