"""The moment at which a note speaks.

A bowed note may take a tenth of a second to grow from its first trace. Listeners place a note where it
comes within some decibels of its level (Vos and Rasch 1981), and so do our onsets, provided that
its pitch is clear by then, and no longer covered by the note before. A sharp attack does not move.
Other parts mask a pitch however well it speaks, so in their company only the note before counts, and for longer.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchbow.features.frames import power
from torchbow.features.resampling import ANALYSIS_HOP, ANALYSIS_RATE, HOP_SAMPLES
from torchbow.hearing.network import LOWEST_PITCH
from torchbow.hearing.offline import PitchActivations, keys_of
from torchbow.music.notes import Notes, top_line
from torchbow.music.units import midi_to_hz, power_to_db

_NEAR_DB, _FAR_DB = 12.0, 18.0  # listeners differ, so the delay is the mean over the thresholds between these
_LATEST, _AHEAD = 10, 18  # frames: the most that an onset moves, and where its level is looked for
_CLEAR, _LATEST_CLEAR = 3.0, 5  # the logit of a clear pitch, and the most frames to wait for it
_ABSENT = -3.0  # the logit under which another note was played, so that there is no pitch to wait for
_COVERED_DB = 3.0  # waiting for the new note to be the louder one would make onsets late in a room
_LATEST_IN_COMPANY = 8  # frames
_PATIENCE, _BRISK = 0.35, 14  # the share of its frames beyond a brisk note's that a note may take to speak
_WINDOW, _SIZE, _HARMONICS = 640, 1024, 8
_SAME_CHORD = 0.025  # seconds
_BLOCK = 64  # notes at a time


def perceptual_onsets(audio: Tensor, activations: PitchActivations, notes: Notes, tuning: float) -> Notes:
    """Move each chord of sorted notes to where its top note speaks. A note that ran up to it still does."""
    if not len(notes):
        return notes
    line = notes[top_line(notes)]
    frames = (line.onsets / ANALYSIS_HOP).round().long()
    keys = keys_of(line.pitches + round(tuning - activations.tuning))
    spoken = perceptual_onset_frames(audio, activations, frames.to(audio.device), keys.to(audio.device))[0].cpu()

    def moved(times: Tensor) -> Tensor:
        chord = torch.searchsorted(line.onsets, times - ANALYSIS_HOP / 2).clamp(max=len(line) - 1)
        belongs = (times - line.onsets[chord]).abs() < _SAME_CHORD
        return torch.where(belongs, spoken[chord].double() * ANALYSIS_HOP, times)

    onsets = moved(notes.onsets)
    return replace(notes, onsets=onsets, offsets=moved(notes.offsets).maximum(onsets + ANALYSIS_HOP))


def perceptual_onset_frames(
    audio: Tensor, activations: PitchActivations, frames: Tensor, keys: Tensor
) -> tuple[Tensor, Tensor]:
    """The frame in which each note speaks, and its level in dB.

    Args:
        audio: Conditioned audio.
        activations: What was heard in it.
        frames: The first trace of each note, in rising order.
        keys: Each note's column of the logits.
    """
    steps = torch.arange(_AHEAD, device=audio.device)
    both_keys = torch.stack([keys, torch.cat([keys[:1], keys[:-1]])])  # each note's own, and the one before
    pitches = both_keys + LOWEST_PITCH + activations.tuning
    blocks = zip(frames.split(_BLOCK), pitches.split(_BLOCK, 1))
    levels, ringing = torch.cat([_harmonic_levels(audio, block[:, None] + steps, pair) for block, pair in blocks], 1)
    gaps = frames.diff(append=frames[-1:] + 2 * _AHEAD)[:, None]
    peaks = levels.where(steps < gaps, -torch.inf).amax(-1, keepdim=True)
    # A repeated note starts in the sound of the last, so the rise is counted from the dip.
    dips = levels.where(steps <= (gaps // 2).clamp(max=4), torch.inf).argmin(-1, keepdim=True)
    reached = (levels - peaks).where(steps >= dips, -torch.inf).cummax(-1).values
    growing = ((-reached - _NEAR_DB) / (_FAR_DB - _NEAR_DB)).clamp(0, 1).sum(-1).round().long().clamp(max=_LATEST)
    logits = activations.sounding[(frames[:, None] + steps).clamp(max=len(activations.onset) - 1)]
    clarity = logits.take_along_dim(keys[:, None, None], -1)[..., 0].cummax(-1).values
    clearest = clarity.where(steps < gaps, -torch.inf).amax(-1, keepdim=True)
    covered = (levels - ringing).cummax(-1).values < -_COVERED_DB
    alone = (covered | (clarity < (clearest - 1).clamp(max=_CLEAR))).sum(-1).clamp(max=_LATEST_CLEAR)
    in_company = covered.sum(-1).clamp(max=_LATEST_IN_COMPANY)
    unclear = in_company.where(_has_company(logits, both_keys), alone) * (clearest[:, 0] > _ABSENT)
    patience = (_PATIENCE * (gaps[:, 0] - _BRISK)).clamp(min=0).round().long()
    return frames + growing.maximum(unclear).minimum(patience), peaks[:, 0]


def _has_company(logits: Tensor, keys: Tensor) -> Tensor:
    """Whether any key but ``keys`` ``(kinds, notes)`` sounds in most of the frames ``(notes, steps, pitches)``."""
    others = (logits > 0).float().mean(1).scatter(1, keys.T, 0)
    return others.amax(-1) > 0.5


def _harmonic_levels(audio: Tensor, frames: Tensor, pitches: Tensor) -> Tensor:
    """Levels in dB ``(kinds, notes, steps)`` at ``frames`` ``(notes, steps)``, of ``pitches`` ``(kinds, notes)``."""
    if not len(frames):
        return audio.new_empty(len(pitches), *frames.shape)
    samples = frames[..., None] * HOP_SAMPLES + torch.arange(_WINDOW, device=audio.device) - _WINDOW // 2
    windowed = audio[samples.clamp(0, len(audio) - 1)] * torch.hann_window(_WINDOW, device=audio.device) * (4 / _WINDOW)
    hz = midi_to_hz(pitches)[..., None, None] * torch.arange(1, _HARMONICS + 1, device=audio.device)
    bins = (hz * _SIZE / ANALYSIS_RATE).round().long().clamp(max=_SIZE // 2)
    return power_to_db(power(torch.fft.rfft(windowed, _SIZE))[None].take_along_dim(bins, -1).sum(-1) / 2)
