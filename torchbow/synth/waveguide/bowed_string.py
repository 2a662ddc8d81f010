"""A bowed string as a waveguide."""

from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor

from torchbow.music.units import db_to_amplitude
from torchbow.ops.bridge import Backend
from torchbow.ops.waveguide import bow_loop
from torchbow.synth.violin.body import Body, as_body
from torchbow.synth.waveguide.base import SHORTEST_PERIOD, Control, Gradient, Waveguide, WaveguideState
from torchbow.synth.waveguide.smoothing import Values

_TOP_HZ = 2700
_BOW_SLOPE = 1.5  # of its table, at a force of one
_DYNAMICS_DB = -24.0, 10.0  # within which speed and force stay inside their limits
_SHARPENED = 0.85  # the bow sharpens the corner again, which takes back some of the low-pass's delay


class BowedString(Waveguide, kind="bowed"):
    """Two delays that meet under a bow, heard at the bridge through a :class:`Body`.

    Controls: the bow's ``speed``, ``force`` and ``position`` (from the bridge, as a share of the string); ``noise``,
    as a share of the speed; the ``loss`` at the bridge, and the ``rounding`` of the corner there, as a share of the
    period; and ``bridge_db``, an equaliser before the body.

    It is the digital waveguide of Smith (1986), as Terasawa, Berger and Smith (2005) propose to fit it.

    Args:
        sample_rate: Sample rate in Hz.
        body: ``"violin"``, ``"viola"``, ``"cello"`` or a :class:`Body`.
        hop: Seconds a frame.
        lowest_hz: The lowest pitch that sounds.
        highest_hz: The highest.
        backend: ``"torch"`` forces the torch form of the loop.
        gradient: ``"smoothed"`` gives the same sound, with a gradient that looks well beyond the present controls.

    Example:
        >>> import torch
        >>> from torchbow import synth
        >>> force = torch.full((30,), 1.0, requires_grad=True)
        >>> sound = synth.BowedString(44100, gradient="smoothed")(torch.full((30,), 220.0), force=force)
        >>> sound.square().mean().backward()
        >>> sound.shape, force.grad.shape
        (torch.Size([13230]), torch.Size([30]))
    """

    controls: ClassVar[Mapping[str, Control]] = {
        "speed": Control(0.2, -1, 1),
        "force": Control(1.2, 1e-3, 10),
        "position": Control(0.13, 0.04, 0.5),
        "noise": Control(0.0, 0, 1),
        "loss": Control(0.05, 0.005, 0.5),
        "rounding": Control(0.004, 1e-4, 0.02),
    }
    # MFCCs would as soon drown a string in noise or let it slip twice a period, so those are out of bounds.
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {
        "force": (0.9, 3.0),
        "noise": (0.002, 0.04),
        "speed": (0.14, 0.28),
        "position": (0.08, 0.2),
        "loss": (0.025, 0.1),
        "rounding": (0.001, 0.016),
    }
    grid: ClassVar[Mapping[str, tuple[float, float, int]]] = {"force": (0.9, 3.0, 20), "noise": (0.0, 0.04, 10)}
    drive = "speed", "force"
    equaliser, lines, settling = "bridge_db", 2, 110
    delicate = "position"

    def __init__(
        self,
        sample_rate: int,
        body: str | Body = "violin",
        *,
        hop: float = 0.01,
        lowest_hz: float = 38.0,
        highest_hz: float | None = None,
        backend: Backend = None,
        gradient: Gradient = "exact",
    ) -> None:
        highest_hz = highest_hz or min(_TOP_HZ, sample_rate / SHORTEST_PERIOD)
        super().__init__(sample_rate, hop, lowest_hz, highest_hz, backend, gradient)
        self.body = as_body(body, sample_rate)
        self.open_strings = self.body.instrument.open_strings

    def _loop_controls(self, period: Tensor, values: Values) -> list[Tensor]:
        # The bridge's low-pass rounds the Helmholtz corner over a share of the period, so all pitches play alike.
        width = values["rounding"] * period
        lag = _SHARPENED * width
        bridge = (values["position"] * period - lag).clamp(min=1)
        bowing = [values["speed"], values["noise"], _BOW_SLOPE / values["force"]]
        gain, pole = 1 - values["loss"], width / (1 + width)
        return [period - lag - bridge, bridge, *bowing, gain, pole, torch.zeros_like(period)]

    def _loop(self, controls: Tensor, noise: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
        shortest = max(int(self.controls["position"].low * self.sample_rate / self.highest_hz - 1), 1)
        return bow_loop(controls, noise, past, shortest=shortest, backend=self.backend)

    def _radiate(self, wave: Tensor, bands_db: Values, table: Tensor, state: WaveguideState) -> Tensor:
        return self.body.ring(self._filtered(wave, bands_db.get(self.equaliser)))

    def _driven(self, controls: Values, change_db: Tensor) -> dict[str, Tensor]:
        """A faster bow, pressed as much harder, plays the same wave louder."""
        speed, force = (controls.get(name, self.controls[name].default) for name in self.drive)
        factor = db_to_amplitude(change_db.clamp(*_DYNAMICS_DB))
        return {"speed": speed * factor, "force": force * factor}
