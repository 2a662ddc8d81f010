"""Reverb, as a room: the direct sound, and a tail that dies away at its own pace in each band."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchbow._internal.checks import Samples, as_recording, check_audio
from torchbow._internal.fourier import irfft, rfft
from torchbow._internal.precision import Layer, full_precision, upcast_half
from torchbow._internal.tensors import interpolate, spans
from torchbow.features.frames import bin_hz, fft_size, mix, power, to_samples
from torchbow.music.units import NEPERS_PER_DB, db_to_amplitude, power_to_db
from torchbow.ops.noise import uniform
from torchbow.synth.impulse_responses import fft_convolve, from_direct_sound, resample_response

BAND_HZ = 125.0, 250.0, 500.0, 1000.0, 2000.0, 4000.0, 8000.0, 16000.0
LONGEST_DECAY = 12.0

_DECAY_NEPERS = 60 * NEPERS_PER_DB
_HEADROOM = 1.25  # how much longer than its longest decay the response is, so that learning can lengthen that
_CHUNK = 1 << 20  # samples
_GAP = 0.005  # seconds before the first reflection
_MUSIC_BANDS = slice(1, 5)  # 250 Hz to 2 kHz
_FILTER_RING = 0.1  # seconds


def band_weights(hz: Tensor) -> Tensor:
    """How much each frequency belongs to each band, ``(..., bands)``. They add up to one."""
    return interpolate(hz.clamp(min=1).log(), hz.new_tensor(BAND_HZ).log(), torch.eye(len(BAND_HZ)).to(hz))


class Room(Layer):
    """Reverb: dry audio ``(..., samples)`` to the same in a room, without delay. It can follow any synthesiser.

    The decay times and levels are its parameters, one for each octave from 125 Hz to 16 kHz.

    Args:
        sample_rate: Sample rate in Hz.
        decay: Seconds in which the tail falls by 60 dB: one number, or one for each band.
        level_db: The tail's energy against the direct sound's: one number, or one for each band.
        response: A measured impulse response at ``sample_rate``, used as it is in place of those.

    Example:
        >>> import torch
        >>> from torchbow import synth
        >>> room = synth.Room(16000, decay=0.8)
        >>> room(torch.randn(4, 16000)).shape
        torch.Size([4, 16000])
    """

    response: Tensor | None
    noise: Tensor

    def __init__(
        self,
        sample_rate: int,
        *,
        decay: float | Tensor = 1.5,
        level_db: float | Tensor = -6.0,
        response: Samples | None = None,
    ) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        decay, level_db = (_for_each_band(name, x) for name, x in (("decay", decay), ("level_db", level_db)))
        if not ((decay > 0) & (decay <= LONGEST_DECAY)).all():
            raise ValueError(f"a room's decay lies between 0 and {LONGEST_DECAY:g} seconds, not {decay.tolist()}")
        response = None if response is None else as_recording(response).detach().float().clone()
        if response is not None and not response.any():
            raise ValueError("a room's response must not be all zeros")
        self.log_decay = nn.Parameter(decay.log(), requires_grad=response is None)
        self.level_db = nn.Parameter(level_db, requires_grad=response is None)
        self.register_buffer("response", response)
        seconds = _HEADROOM * float(decay.max()) + 2 * _GAP if response is None else 2 * _GAP
        self.register_buffer("noise", _band_noises(sample_rate, seconds).to(decay.device), persistent=False)

    @classmethod
    def measured(cls, response: Samples, sample_rate: int) -> "Room":
        """From a recorded response, without the delay before its direct sound, and no louder than a dry sound."""
        return cls(sample_rate, response=from_direct_sound(as_recording(response), sample_rate, LONGEST_DECAY))

    @property
    def decay(self) -> Tensor:
        return upcast_half(self.log_decay).exp()

    def gain_db(self) -> Tensor:
        """How much louder it makes music, taken as the octaves from 250 Hz to 2 kHz."""
        response = self.impulse_response()
        spectrum = power(rfft(response))
        hz = bin_hz(len(response), self.sample_rate, response.device)
        weights = band_weights(hz.to(response.dtype))[:, _MUSIC_BANDS]
        return power_to_db((spectrum @ weights / weights.sum(0).clamp(min=1e-6)).mean())

    def at_rate(self, sample_rate: int) -> "Room":
        """A copy for another sample rate."""
        response = resample_response(self.response, self.sample_rate, sample_rate)
        decay = self.decay.clamp(max=LONGEST_DECAY)
        return Room(sample_rate, decay=decay, level_db=self.level_db, response=response)

    def impulse_response(self, dtype: torch.dtype | None = None) -> Tensor:
        """The room's response to a click, ``(samples,)``."""
        dtype = dtype or upcast_half(self.level_db).dtype
        if self.response is not None:
            return self.response.to(dtype)
        time = torch.arange(self.noise.shape[-1], device=self.noise.device).to(dtype) / self.sample_rate
        rates = _DECAY_NEPERS / self.decay.to(dtype)[:, None]
        heights = db_to_amplitude(self.level_db.to(dtype))[:, None] * (2 * rates / self.sample_rate).sqrt()
        tail = (heights * (-rates * time).clamp(min=-40).exp() * self.noise.to(dtype)).sum(0)
        return torch.cat([tail.new_ones(1), tail.new_zeros(to_samples(_GAP, self.sample_rate)), tail])

    @full_precision
    def forward(self, audio: Tensor) -> Tensor:
        """Add the reverb.

        Args:
            audio: Dry, ``(..., samples)``.

        Returns:
            The sound in the room, of the same shape. Pad the audio to hear the last tail.
        """
        return self.stream(audio)[0]

    @full_precision
    def stream(self, audio: Tensor, tail: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """One chunk, and the tail to pass with the next. Chunks of any sizes join up into the audio of one call.

        For chunks of a few milliseconds, :class:`LiveRoom` is much quicker.
        """
        check_audio(audio)
        sound = fft_convolve(audio, self.impulse_response(audio.dtype))
        sound = sound if tail is None else mix(sound, tail)
        return sound[..., : audio.shape[-1]].clone(), sound[..., audio.shape[-1] :]


def saved_room(room: Room | None) -> dict[str, Any] | None:
    return None if room is None else {"decay": room.decay, "level_db": room.level_db, "response": room.response}


def restored_room(saved: Mapping[str, Any] | None, sample_rate: int) -> Room | None:
    return None if saved is None else Room(sample_rate, **saved)


@torch.no_grad()
def apply_reverb(room: Room, audio: Tensor) -> Tensor:
    """A recording of any length in a room, in bounded memory."""
    wet, tail = torch.empty_like(audio), None
    for span in spans(audio.shape[-1], _CHUNK):
        wet[..., span], tail = room.stream(audio[..., span], tail)
    return wet


def _for_each_band(name: str, value: float | Tensor) -> Tensor:
    values = torch.as_tensor(value).detach().float()
    if values.shape not in ((), (len(BAND_HZ),)) or not values.isfinite().all():
        raise ValueError(f"{name} must be one finite number or {len(BAND_HZ)}, one an octave, not {values.tolist()}")
    return values.expand(len(BAND_HZ)).clone()


def _band_noises(sample_rate: int, seconds: float) -> Tensor:
    """One fixed white noise of unit variance, split into the bands. It does not depend on its own length."""
    length, margin = to_samples(seconds, sample_rate), to_samples(_FILTER_RING, sample_rate)
    size = fft_size(length + 2 * margin)
    white = (uniform(torch.tensor(0), 2, 0, size, torch.float32, "torch") - 0.5) * math.sqrt(12)
    bands = irfft(rfft(white) * band_weights(bin_hz(size, sample_rate).float()).T, size)
    return bands[:, margin : margin + length].clone()
