"""The usual slips in shapes and types, each answered with its cure.

What can only be a slip raises ValueError. What might be meant gets a warning.
"""

import sys
import traceback
import warnings
from itertools import takewhile

import numpy as np
import torch
from torch import Tensor

from torchbow._internal.devices import is_traced

Samples = Tensor | np.ndarray

_MOST_CHANNELS = 8  # a last axis this short, behind one of _FEWEST_SAMPLES or more, is taken for channels
_FEWEST_SAMPLES = 64
_FEWEST_FRAMES = 9  # below this, (n, 1) is more likely a batch of single frames than a column


def warn(message: str) -> None:
    """Warn at the line of the caller's own code. In a trace, where it would break the graph, do not."""
    if is_traced():
        return
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    inner = takewhile(lambda frame: frame.f_globals.get("__name__", "").startswith(("torchbow.", "torch.")), frames)
    warnings.warn(message, stacklevel=len(list(inner)) + 1)


def as_floating(x: Tensor) -> Tensor:
    """Whole numbers, such as a pitch of 440, as floating point."""
    return x if x.dtype.is_floating_point else x.to(torch.get_default_dtype())


def _has_channels_last(audio: Tensor) -> bool:
    return audio.ndim > 1 and audio.shape[-1] <= _MOST_CHANNELS and audio.shape[-2] >= _FEWEST_SAMPLES


def _check_floating(audio: Tensor) -> None:
    if not audio.is_floating_point():
        raise ValueError(
            f"the samples are {audio.dtype}: make them floating point from -1 to 1, as audio / 32768 does for 16 bits"
        )


def check_audio(audio: Tensor) -> None:
    """For a module's input ``(..., samples)``."""
    if not isinstance(audio, Tensor) or not audio.ndim:
        raise ValueError("audio must be a tensor (..., samples): convert an array with torch.from_numpy")
    _check_floating(audio)
    if _has_channels_last(audio):
        warn(
            f"audio {tuple(audio.shape)} is read as sounds of {audio.shape[-1]} samples each: "
            "if its last axis holds channels, pass audio.mT"
        )


def as_audio(audio: Samples) -> Tensor:
    """A whole recording ``(..., samples)``, from a tensor or a NumPy array."""
    if not isinstance(audio, Tensor):
        audio = torch.from_numpy(np.require(audio, requirements=("C", "W")))
    _check_floating(audio)
    if _has_channels_last(audio):
        raise ValueError(
            f"audio {tuple(audio.shape)} has its channels last: mix them with audio.mean(-1), "
            "or pass audio.T where several channels are taken"
        )
    return audio.float() if audio.element_size() < 4 else audio


def as_recording(audio: Samples) -> Tensor:
    """One channel of finite samples, from a tensor or a NumPy array."""
    audio = as_audio(audio)
    if audio.ndim != 1 or not len(audio):
        raise ValueError(f"need one recording (samples,), not {tuple(audio.shape)}: mix the channels first")
    if not torch.stack(torch.aminmax(audio.detach())).isfinite().all():
        raise ValueError("the audio has NaN or infinite samples: repair them first")
    return audio


def check_frames_last(name: str, control: Tensor) -> None:
    """For a control ``(..., frames)``, which other libraries hold as ``(batch, frames, 1)``."""
    if control.ndim > 1 and control.shape[-1] == 1 and control.shape[-2] >= (2 if control.ndim > 2 else _FEWEST_FRAMES):
        warn(
            f"{name} {tuple(control.shape)} is read as a batch of single frames: "
            f"if the axis before the last holds the frames, pass {name}.squeeze(-1)"
        )


def squeeze_hint(name: str, x: Tensor) -> str:
    """The end of a message about a control that does not fit, if a spare last axis is the likely cause."""
    return f": pass {name}.squeeze(-1)" if x.ndim > 1 and x.shape[-1] == 1 else ""


def check_pair(audio: Tensor, target: Tensor) -> None:
    """Two sounds whose leading axes should line up. ``(B, 1, N)`` against ``(B, N)`` would compare all pairs."""
    check_audio(audio)
    axes = list(zip(audio.shape[-2::-1], target.shape[-2::-1]))
    shapes = f"audio {tuple(audio.shape)} and target {tuple(target.shape)}"
    if any(ours != theirs and 1 not in (ours, theirs) for ours, theirs in axes):
        raise ValueError(f"{shapes} do not line up: give them the same leading axes")
    longer, shorter = (audio, target) if audio.ndim > target.ndim else (target, audio)
    stretched = any(a == 1 and b > 1 for a, b in zip(longer.shape[-2::-1], shorter.shape[-2::-1]))
    if stretched and audio.ndim != target.ndim:
        warn(f"{shapes} compare every item with every other: drop the channel axis with squeeze(-2)")


def with_time_axis(name: str, x: Tensor, own: tuple[int, ...], data: Tensor) -> Tensor:
    """A parameter of shape ``own``, or ``(..., T or 1, *own)`` for ``data`` ``(..., T, channels)``, as the latter."""
    frames, lead = data.shape[-2], x.ndim - len(own)
    for_each_item = f"for one to each batch item, pass {name}.unsqueeze({-len(own) - 1})"
    if lead < 0 or x.shape[lead:] != own or (lead and x.shape[lead - 1] not in (1, frames)):
        sizes = ", ".join(map(str, own))
        cure = f": {for_each_item}" if lead > 0 and x.shape[lead:] == own else ""
        raise ValueError(f"{name} must be ({sizes}) or (..., {frames} or 1, {sizes}), not {tuple(x.shape)}{cure}")
    if lead and frames > 1 and x.shape[:lead] == data.shape[:-2]:
        warn(f"{name} {tuple(x.shape)} is read as one to each frame: {for_each_item}")
    return x if lead else x[None]
