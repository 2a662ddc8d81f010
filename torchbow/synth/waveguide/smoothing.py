"""A gradient that points the way, where the exact one is right and of little use.

Stick and slip make a string's sound a rough function of its controls. So the sound is kept as it is, and its STFT is
made to depend on each control through a slope: a wide central difference of the log spectrum, from two more runs.
"""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchbow._internal.fourier import irfft, rfft
from torchbow.features.frames import power

_REACH = 0.15  # of a control's range, to either side
_FLOOR = 1e-8  # of a frame's mean power in a bin, under which changes do not count
_SILENT = 1e-7  # the same for a loop that does not sound
_POOL = 3, 3  # frames and bins over which the powers are averaged

Values = Mapping[str, Tensor]


def probe_step(value: Tensor, low: float, high: float) -> Tensor:
    """On a log scale, unless the range begins at zero."""
    return _REACH * math.log(high / low) * value.abs().clamp(min=low) if low else torch.full_like(value, _REACH * high)


def with_slopes(
    sound: Tensor,
    hop: int,
    play: Callable[[Values], Tensor],
    values: Values,
    probes: Mapping[str, tuple[Tensor, Tensor]],
) -> Tensor:
    """The same samples ``(..., frames * hop)``, whose gradient reaches the ``values`` that have ``probes``.

    ``play`` gives the sound with one control changed, and ``probes`` a lower and a higher value for it.
    """
    frames = sound.shape[-1] // hop
    window = torch.hann_window(2 * hop, dtype=sound.dtype, device=sound.device)
    count = frames // 2 + 1

    def log_spectrum(audio: Tensor) -> Tensor:
        """Of frames that do not overlap."""
        blocks = pad(audio, (2 * hop * count - audio.shape[-1], 0)).unflatten(-1, (count, 2 * hop))
        powers = power(rfft(blocks * window))
        powers = avg_pool2d(
            powers.reshape(-1, 1, count, hop + 1), _POOL, 1, [x // 2 for x in _POOL], count_include_pad=False
        ).view_as(powers)
        return (powers + (_FLOOR * powers.mean(-1, keepdim=True) + _SILENT)).log() / 2

    owners = (torch.arange(frames + 1, device=sound.device) + 2 * count - frames - 1).clamp(min=0) // 2
    change = sound.new_zeros(())
    for name, (lower, higher) in probes.items():
        slopes = log_spectrum(play({name: higher})) - log_spectrum(play({name: lower}))
        value = values[name]
        moved = ((value - value.detach()) / (higher - lower)).to(sound).expand(*sound.shape[:-1], frames)
        change = change + slopes.index_select(-2, owners) * torch.cat([moved[..., :1], moved], -1)[..., None]
    root = window.sqrt()
    spectra = rfft(pad(sound.detach(), (hop, hop)).unfold(-1, 2 * hop, hop) * root)
    grains = irfft(spectra * change) * root
    return sound + (grains[..., :-1, hop:] + grains[..., 1:, :hop]).flatten(-2)


def with_pitch_slope(sound: Tensor, hop: int, f0_hz: Tensor) -> Tensor:
    """The same samples, with the gradient of an oscillator: a higher pitch plays the same wave sooner."""
    faster = ((f0_hz - f0_hz.detach()) / f0_hz.detach()).to(sound)
    ahead = faster.repeat_interleave(hop, -1).cumsum(-1)
    wave = pad(sound.detach(), (1, 1))
    return sound + ahead * (wave[..., 2:] - wave[..., :-2]) / 2
