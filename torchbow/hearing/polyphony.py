"""Whether more than one instrument plays."""

import torch
from torch import Tensor

from torchbow._internal.checks import warn
from torchbow._internal.tensors import windows
from torchbow.hearing.offline import PitchActivations

_LASTING = 8  # frames to either side: longer than a slur's overlap or a broken chord
_WIDEST_STOP = 16  # semitones that one hand can span on two strings
_RARELY, _OFTEN, _CHORDS, _MOSTLY = 0.03, 0.1, 0.35, 0.6  # shares of the frames
# Three pitches at once: a violin in a hall has none, a cello whose strings ring 0.3, a singer with a piano 0.4.
_PERHAPS_MIXED, _MIXED = 0.22, 0.34
_PLAYED = 1.0  # the logit from which a pitch is more than an open string's ring
_FEWEST_FRAMES = 8


def _polyphony_rates(activations: PitchActivations) -> tuple[float, float]:
    """Of the frames with a lasting pitch: those that one bow cannot hold, and those with more than one pitch."""
    held = windows(activations.sounding.cpu().T, _LASTING).amin(-1).T > 0
    held = held[held.any(-1)]
    if not len(held):
        return 0.0, 0.0
    voices, keys = held.sum(-1), torch.arange(held.shape[-1])
    width = keys.where(held, 0).amax(-1) - keys.where(held, len(keys)).amin(-1)
    beyond_a_bow = (voices > 2) | (width > _WIDEST_STOP)
    return float(beyond_a_bow.float().mean()), float((voices > 1).float().mean())


def seems_an_ensemble(activations: PitchActivations) -> bool:
    """If pitches often last together as one bow cannot hold them, or if there are nearly always two."""
    beyond_a_bow, several = _polyphony_rates(activations)
    return beyond_a_bow > _OFTEN or several > _MOSTLY


def check_solo(audio: Tensor, activations: PitchActivations, voiced: Tensor) -> None:
    """Refuse silence, noise and chords, and warn of other players. ``voiced`` is a pitch track's."""
    if not audio.any():
        raise ValueError("the recording is silent; use one of a single instrument or voice")
    if voiced.sum() < max(_FEWEST_FRAMES, _RARELY * len(voiced)):
        raise ValueError("the recording has noise but no notes; use one of a single instrument or voice")
    beyond_a_bow, several = _polyphony_rates(activations)
    if beyond_a_bow > _CHORDS:
        raise ValueError("the recording has chords; use one of a single instrument or voice, playing a note at a time")
    if beyond_a_bow > _OFTEN or several > _MOSTLY:
        warn("several notes often sound at once, as in chords: one instrument alone gives a better result")


def check_not_a_mix(activations: PitchActivations) -> None:
    """Under a singer or a band few pitches last, but three or more sound most of the time."""
    counts = (activations.sounding > _PLAYED).sum(-1)
    crowded = (counts > 2).sum() / (activations.sounding > 0).any(-1).sum().clamp(min=1)
    if crowded > _MIXED:
        raise ValueError("the recording is a mix of several instruments; separate it, or use one of a single player")
    if crowded > _PERHAPS_MIXED:
        warn("three or more pitches often sound at once; only the two strongest are played")
