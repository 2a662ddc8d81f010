"""The resonating body of a bowed instrument, ``I(ω)`` in Koizumi (2013)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.checks import as_floating, check_audio
from torchbow._internal.fourier import irfft, rfft
from torchbow._internal.precision import Layer, full_precision, takes_half, upcast_half
from torchbow._internal.tensors import interpolate
from torchbow.features.frames import bin_hz, fft_size, power, to_samples
from torchbow.music.units import db_to_amplitude, hz_to_midi, power_to_db
from torchbow.ops.bridge import is_differentiated
from torchbow.synth.impulse_responses import fft_convolve, resample_response

_SECONDS = 0.2
_MODES = 36
_FADE = 16  # parts of the response, of which the last fades out
_FLAT_TUNING = 1.04  # the ratio by which an instrument may be tuned low
_SIGNATURE_QUALITIES = 9.0, 12, 12, 12, 1  # of the air mode, the three wood modes, and the bridge's hill
_SIGNATURE_DB = 9.0, 3, 8, 9, 7
_RIPPLE_FROM, _RIPPLE_TO = 1.15, 3  # of the last wood mode, and of the bridge's hill
_RIPPLE_QUALITY, _RIPPLE_DB = 12, 2
_GOLDEN_ANGLE = 2.4  # makes gains that never repeat
_LOW_SHELF, _HIGH_SHELF = 0.75, 1.8  # of the air mode, and of the bridge's hill


class Family(NamedTuple):
    """Round figures for one of the violin family, in Hz."""

    lowest_hz: float  # the open lowest string
    highest_hz: float
    air_hz: float
    wood_hz: tuple[float, float, float]
    bridge_hz: float

    @property
    def pitches(self) -> tuple[int, int]:
        """The lowest and the highest, as MIDI numbers."""
        lowest, highest = hz_to_midi(torch.tensor([self.lowest_hz, self.highest_hz])).round().long().tolist()
        return lowest, highest

    @property
    def open_strings(self) -> tuple[int, ...]:
        """Tuned in fifths."""
        return tuple(self.pitches[0] + 7 * k for k in range(4))


INSTRUMENTS = {
    "violin": Family(196.0, 3600.0, 285.0, (405.0, 470.0, 550.0), 2500.0),
    "viola": Family(130.8, 2200.0, 225.0, (330.0, 385.0, 455.0), 1900.0),
    "cello": Family(65.4, 1400.0, 100.0, (150.0, 180.0, 215.0), 1400.0),
}


class Modes(NamedTuple):
    """Resonances, each ``(modes,)``. A negative gain is an antiresonance."""

    frequency_hz: Tensor
    quality: Tensor
    gain_db: Tensor


def get_family(name: str) -> Family:
    if name not in INSTRUMENTS:
        raise ValueError(f"no instrument {name!r}: choose from {', '.join(INSTRUMENTS)}")
    return INSTRUMENTS[name]


def family_for(lowest_hz: float) -> str:
    """The highest of the violin family that reaches down to a pitch, give or take its tuning."""
    return next((name for name, family in INSTRUMENTS.items() if family.lowest_hz <= _FLAT_TUNING * lowest_hz), "cello")


def _typical_modes(instrument: Family) -> Modes:
    """The air and wood resonances, the bridge's hill, and a ripple of higher modes."""
    signature = torch.tensor([instrument.air_hz, *instrument.wood_hz, instrument.bridge_hz])
    lowest, highest = _RIPPLE_FROM * instrument.wood_hz[-1], _RIPPLE_TO * instrument.bridge_hz
    ripple = torch.logspace(math.log10(lowest), math.log10(highest), _MODES - len(signature))
    ripple_db = _RIPPLE_DB * torch.cos(_GOLDEN_ANGLE * torch.arange(len(ripple)))
    return Modes(
        frequency_hz=torch.cat([signature, ripple]),
        quality=torch.cat([torch.tensor(_SIGNATURE_QUALITIES), torch.full_like(ripple, _RIPPLE_QUALITY)]),
        gain_db=torch.cat([torch.tensor(_SIGNATURE_DB), ripple_db]),
    )


def _peaks(hz: Tensor, modes: Modes) -> tuple[Tensor, Tensor]:
    """Power gain and phase of each mode as a peaking section, ``(..., modes)``. None has a zero on the axis."""
    ratio, lift = hz[..., None] / modes.frequency_hz, db_to_amplitude(modes.gain_db / 2)
    real, damping = 1 - ratio.square(), ratio / modes.quality
    above, below, real_squared = damping * lift, damping / lift, real.square()
    gain = real_squared.addcmul(above, above) / real_squared.addcmul(below, below)
    return gain, torch.atan2(real * (above - below), real_squared.addcmul(above, below))


class Body(Layer):
    """A causal filter of learnable modes in series: string signal ``(..., samples)`` to radiated sound.

    Args:
        sample_rate: Sample rate in Hz.
        instrument: ``"violin"``, ``"viola"`` or ``"cello"``: the modes to start from, and the band that radiates.
        modes: Modes in place of the instrument's.
        response: A measured impulse response at ``sample_rate``. The modes then start flat, on top of it.

    Example:
        >>> import torch
        >>> from torchbow import synth
        >>> synth.Body(16000, "cello")(torch.randn(2, 1600)).shape
        torch.Size([2, 1600])
    """

    response: Tensor | None
    hz: Tensor
    radiation: Tensor
    fade: Tensor
    _kept: tuple[Tensor, Tensor] | None = None

    def __init__(
        self,
        sample_rate: int,
        instrument: str = "violin",
        *,
        modes: Modes | None = None,
        response: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        self.name = instrument
        self.instrument = get_family(instrument)
        if response is not None and (response.ndim != 1 or not response.isfinite().all() or not response.any()):
            raise ValueError("a body response must be one channel of finite samples that are not all zero")
        if modes is None:
            modes = _typical_modes(self.instrument)
            modes = modes if response is None else modes._replace(gain_db=torch.zeros(_MODES))
        self.log_frequency = nn.Parameter(modes.frequency_hz.detach().log())
        self.log_quality = nn.Parameter(modes.quality.detach().log())
        self.gain_db = nn.Parameter(modes.gain_db.detach().clone())
        self.register_buffer("response", response)
        self.size = fft_size(to_samples(_SECONDS, sample_rate) + (0 if response is None else len(response)))
        hz = bin_hz(self.size, sample_rate, torch.device("cpu"))
        fixed = {
            "hz": hz,
            "radiation": torch.view_as_real(self._radiation(hz)),
            "fade": torch.linspace(_FADE, 0, self.size, dtype=hz.dtype, device="cpu").clamp(max=1),
        }
        for name, value in fixed.items():
            self.register_buffer(name, value.to(self.gain_db), persistent=False)

    @property
    def modes(self) -> Modes:
        return Modes(
            upcast_half(self.log_frequency).exp(), upcast_half(self.log_quality).exp(), upcast_half(self.gain_db)
        )

    def at_rate(self, sample_rate: int) -> "Body":
        """A copy for another sample rate."""
        response = resample_response(self.response, self.sample_rate, sample_rate)
        return Body(sample_rate, self.name, modes=self.modes, response=response)

    def _radiation(self, hz: Tensor) -> Tensor:
        """Shelves of -24 dB below the air resonance and above the bridge's hill."""
        low = 1j * hz / (_LOW_SHELF * self.instrument.air_hz)
        high = 1j * hz / (_HIGH_SHELF * self.instrument.bridge_hz)

        def pair(s: Tensor) -> Tensor:
            return 1 + math.sqrt(2) * s + s * s

        return pair(4 * low) / (16 * pair(low)) * pair(high / 4) / pair(high)

    def _transfer(self, dtype: torch.dtype) -> Tensor:
        gain, phase = _peaks(self.hz.to(dtype), Modes(*(x.to(dtype) for x in self.modes)))
        measured = self.response
        base = (
            torch.view_as_complex(self.radiation.to(dtype)) if measured is None else rfft(measured.to(dtype), self.size)
        )
        return base * torch.polar((gain.log().sum(-1) / 2).exp(), phase.sum(-1))

    @full_precision
    def gain_db_at(self, hz: Tensor) -> Tensor:
        """The body's gain at any frequencies, in dB."""
        hz = as_floating(hz)
        grid = bin_hz(self.size, self.sample_rate, hz.device).to(hz.dtype)
        gains = power(rfft(self.impulse_response(hz.dtype)))
        return interpolate(hz, grid, power_to_db(gains + 1e-6 * gains.max()))

    def impulse_response(self, dtype: torch.dtype | None = None) -> Tensor:
        """The body's response to a click, ``(samples,)``."""
        response = irfft(self._transfer(dtype or upcast_half(self.gain_db).dtype), self.size)
        return response * self.fade.to(response.dtype)

    @full_precision
    def ring(self, string: Tensor) -> Tensor:
        """The sound with all of its tail, ``size`` samples longer than ``string``."""
        if is_differentiated(*self.parameters()) or string.device.type != "cpu":
            return fft_convolve(string, self.impulse_response(string.dtype))
        # A stream asks for the same response a hundred times a second. The values themselves show if it is stale.
        values = torch.cat([*self.parameters(), *([] if self.response is None else [self.response])]).to(string.dtype)
        if self._kept is None or self._kept[0].dtype != values.dtype or not torch.equal(self._kept[0], values):
            with torch.inference_mode(False), torch.no_grad():
                self._kept = values.clone(), self.impulse_response(string.dtype)
        return fft_convolve(string, self._kept[1])

    @takes_half
    def forward(self, string: Tensor) -> Tensor:
        """Radiate a string's signal.

        Args:
            string: The force on the bridge, ``(..., samples)``.

        Returns:
            The sound, of the same shape. :meth:`ring` keeps its tail too.
        """
        check_audio(string)
        return self.ring(string)[..., : string.shape[-1]]


def as_body(body: str | Body, sample_rate: int) -> Body:
    """An instrument's body by name, or a given one if it runs at that rate."""
    if isinstance(body, Body) and body.sample_rate != sample_rate:
        raise ValueError(f"the body runs at {body.sample_rate} Hz, not at {sample_rate} Hz")
    return Body(sample_rate, body) if isinstance(body, str) else body
