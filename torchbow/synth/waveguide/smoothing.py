"""A gradient that points the way, where the exact one is right and of little use.

Stick and slip make a string's sound a rough function of its controls. So the sound is kept as it is, and each band of
its STFT is made to depend on each control through a slope: a wide central difference of the band's log amplitude,
from further runs. The slopes are then partly whitened, as in a natural gradient. Otherwise the edge of a regime,
where all changes at once, would drown the gentle slopes within it.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow._internal.fourier import rfft
from torchbow._internal.precision import Layer, full_precision
from torchbow._internal.tensors import interpolate
from torchbow.features.frames import bin_hz
from torchbow.music.units import mel_spaced

_REACH = 0.15  # of a control's range, to either side
_DIAMETERS, _WIDE, _NARROW = 4, 1.2, 0.85  # of an ellipse of probes, and its half axes in steps
_BANDS, _TOP_HZ = 40, 8000.0
_FLOOR = 1e-8  # of a frame's mean power in a band, under which changes do not count
_SILENT = 1e-7  # the same for a loop that does not sound
# The power to which the slopes' covariance is inverted; and in nepers over a probe's reach, the slope that stays as it
# is, and the least that is raised.
_WHITENING, _USUAL, _LEAST = 0.65, 0.1, 0.03

Values = Mapping[str, Tensor]


def step_of(value: Tensor, low: float, high: float) -> Tensor:
    """The reach of a probe, for a control with this range: on a log scale, if it has one."""
    return _REACH * math.log(high / low) * value.abs().clamp(min=low) if low else torch.full_like(value, _REACH * high)


def probe(value: Tensor, steps: float, low: float, high: float) -> Tensor:
    """The value so many steps away."""
    if not low:
        return value + steps * _REACH * high
    return value + math.expm1(steps * _REACH * math.log(high / low)) * value.abs().clamp(min=low)


def directions(names: Sequence[str], delicate: str | None) -> list[dict[str, float]]:
    """Where to probe, to either side, in steps of each control.

    Along a delicate control the sound is so rough that one line through it misleads. So it and the first control are
    probed round an ellipse, which averages each one's slope over the other.
    """
    if delicate is None or delicate not in names[1:]:
        return [{name: 1.0} for name in names]
    pair, angles = (names[0], delicate), [k * math.pi / _DIAMETERS for k in range(_DIAMETERS)]
    ellipse = [dict(zip(pair, (_WIDE * math.cos(angle), _NARROW * math.sin(angle)))) for angle in angles]
    return ellipse + [{name: 1.0} for name in names if name not in pair]


def least_squares_slope(name: str, rises: Sequence[tuple[Mapping[str, float], Tensor]]) -> Tensor:
    """For one step of a control, from the rise across each of the :func:`directions`."""
    along = [(direction[name], rise) for direction, rise in rises if name in direction]
    return torch.stack([share * rise for share, rise in along]).sum(0) / (2 * sum(share**2 for share, _ in along))


class Smoothing(Layer):
    """The STFT in mel bands, with a window of two hops."""

    window: Tensor
    bands: Tensor

    def __init__(self, sample_rate: int, hop_samples: int) -> None:
        super().__init__()
        self.hop, self.size = hop_samples, 2 * hop_samples
        top_hz, hz = min(_TOP_HZ, sample_rate / 2), bin_hz(self.size, sample_rate)
        bands = interpolate(hz, mel_spaced(_BANDS, top_hz), torch.eye(_BANDS, dtype=hz.dtype))
        self.measured = 2 * math.floor(top_hz * self.size / sample_rate)  # real and imaginary parts
        self.register_buffer("window", torch.hann_window(2 * hop_samples), persistent=False)
        self.register_buffer("bands", bands.float().repeat_interleave(2, 0), persistent=False)

    def _parts(self, frames: Tensor) -> Tensor:
        return torch.view_as_real(rfft(frames, self.size)).flatten(-2)

    def log_amplitudes(self, sound: Tensor) -> Tensor:
        """For each hop, ``(..., frames, bands)``. Two hops share one window, to halve the cost."""
        spare = sound.shape[-1] // self.hop % 2
        blocks = (pad(sound, (self.hop, 0)) if spare else sound).unflatten(-1, (-1, 2 * self.hop))
        parts = self._parts(blocks * self.window.to(sound))[..., : self.measured]
        powers = parts.square() @ self.bands[: self.measured].to(sound)
        levels = (powers + (_FLOOR * powers.mean(-1, keepdim=True) + _SILENT)).log() / 2
        return levels.repeat_interleave(2, -2)[..., spare:, :]

    @full_precision
    def by_band(self, sound: Tensor, gradient: Tensor) -> Tensor:
        """From a gradient by the samples to that by the log amplitudes. The two windows' product adds up to one."""
        margins, root = (self.hop // 2, self.hop - self.hop // 2), self.window.to(sound).sqrt()
        own, other = (self._parts(pad(x, margins).unfold(-1, 2 * self.hop, self.hop) * root) for x in (sound, gradient))
        return (own * other) @ self.bands.to(sound) * (2 / self.size)

    def forward(self, sound: Tensor, slopes: Tensor, moves: Tensor) -> Tensor:
        """The same samples, which follow ``moves`` ``(..., frames, controls)``. Those are zero, and carry the gradient.

        ``slopes`` ``(..., frames, bands, controls)`` are in nepers for a move of one.
        """
        return _Follows.apply(sound, slopes, moves, self)


@full_precision
def _whitened(gradient: Tensor, slopes: Tensor, weights: Tensor) -> Tensor:
    """Each band of each frame counts as much as the loss cares for it."""
    weights = weights / weights.sum((-1, -2), keepdim=True).clamp(min=torch.finfo(weights.dtype).tiny)
    covariance = (slopes * weights[..., None]).flatten(-3, -2).mT @ slopes.flatten(-3, -2)
    variances, axes = (x.to(slopes.device) for x in torch.linalg.eigh(covariance.detach().nan_to_num().cpu()))
    gains = ((variances.clamp(min=0) + _LEAST**2) / _USUAL**2) ** -_WHITENING
    return gradient @ (axes * gains[..., None, :]) @ axes.mT


class _Follows(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(sound: Tensor, *_: Any) -> Tensor:
        return sound.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, _: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.smoothing = inputs[3]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, Tensor, None]:
        sound, slopes = ctx.saved_tensors
        by_band = ctx.smoothing.by_band(sound, gradient)
        by_move = (by_band[..., None] * slopes).sum(-2)
        return gradient, None, _whitened(by_move, slopes, by_band.abs()), None


def with_pitch_slope(sound: Tensor, hop: int, f0_hz: Tensor) -> Tensor:
    """The same samples, with the gradient of an oscillator: a higher pitch plays the same wave sooner."""
    faster = ((f0_hz - f0_hz.detach()) / f0_hz.detach()).to(sound)
    ahead = faster.expand(*faster.shape[:-1], sound.shape[-1] // hop).repeat_interleave(hop, -1).cumsum(-1)
    wave = pad(sound.detach(), (1, 1))
    return sound + ahead * (wave[..., 2:] - wave[..., :-2]) / 2
