"""Pianos that are not at A = 440 Hz. The sound is resampled to that pitch, and its clock is put back afterwards."""

from torch import Tensor

from torchbow.features.resampling import resample
from torchbow.hearing.tuning import estimate_tuning

CONCERT_HZ = 440
_LIMITS_HZ = 380, 480
_SHARPEST = 0.42  # semitones, 451 Hz: a piano that seems sharper is taken to be a flat one
_CLOSE = 0.12  # semitones, within which the models do not mind


def tuning_of(audio: Tensor) -> int:
    """From 427 to 450 Hz. A piano that is lower still sounds like one in that range whose music is a semitone down."""
    semitones = estimate_tuning(audio)
    semitones -= semitones > _SHARPEST
    return CONCERT_HZ if abs(semitones) < _CLOSE else round(CONCERT_HZ * 2 ** (semitones / 12))


def at_concert_pitch(audio: Tensor, tuning_hz: float | None = None) -> tuple[Tensor, float]:
    """Conditioned audio at 440 Hz, and how many of the recording's seconds one of its own stands for."""
    if tuning_hz is not None and not _LIMITS_HZ[0] <= tuning_hz <= _LIMITS_HZ[1]:
        raise ValueError(f"the tuning is the pitch of A, from {_LIMITS_HZ[0]} to {_LIMITS_HZ[1]} Hz, not {tuning_hz}")
    hz = tuning_of(audio) if tuning_hz is None else round(tuning_hz)
    return resample(audio, CONCERT_HZ, hz), CONCERT_HZ / hz
