"""The one home of unit conversions."""

import math

import torch
from torch import Tensor

NEPERS_PER_DB = math.log(10) / 20
MEL_CORNER_HZ = 700  # under which mels are about linear in frequency


def midi_to_hz(pitch: Tensor) -> Tensor:
    """Pitches as frequencies, with A at 440 Hz.

    Args:
        pitch: MIDI numbers of any shape, which may be fractional.

    Returns:
        Hz.

    Example:
        >>> import torch
        >>> from torchbow import music
        >>> music.midi_to_hz(torch.tensor([57, 69])).tolist()
        [220.0, 440.0]
    """
    return 440 * torch.exp2((pitch - 69) / 12)


def hz_to_midi(hz: Tensor) -> Tensor:
    """Frequencies as pitches, with A at 440 Hz.

    Args:
        hz: Of any shape.

    Returns:
        Fractional MIDI numbers.

    Example:
        >>> import torch
        >>> from torchbow import music
        >>> music.hz_to_midi(torch.tensor([220.0, 440.0])).tolist()
        [57.0, 69.0]
    """
    return 69 + 12 * torch.log2(hz / 440)


def mel_spaced(count: int, top_hz: float) -> Tensor:
    """``count`` frequencies from 0 to ``top_hz``, evenly spaced in mels."""
    return MEL_CORNER_HZ * (torch.logspace(0, math.log10(1 + top_hz / MEL_CORNER_HZ), count, dtype=torch.float64) - 1)


def db_to_amplitude(db: Tensor) -> Tensor:
    return torch.exp(db * NEPERS_PER_DB)


def db_to_power(db: Tensor) -> Tensor:
    """Levels under -200 dB count as that, since subnormal numbers are slow."""
    return torch.exp(db.clamp(min=-200) * (2 * NEPERS_PER_DB))


def power_to_db(power: Tensor, floor: float = 1e-20) -> Tensor:
    """Decibels, with ``floor`` added first so that silence has a finite value and gradient."""
    return 10 * torch.log10(power + floor)


def pitch_name(pitch: int) -> str:
    """As in ``C4`` for middle C."""
    return ("C", "C♯", "D", "E♭", "E", "F", "F♯", "G", "A♭", "A", "B♭", "B")[pitch % 12] + str(pitch // 12 - 1)
