"""The path of a performance through a score, by Viterbi over a banded hidden Markov model.

Each chord of the score has four states: its attack, which lasts one frame; its sustain; some other
sound; and silence. Chord 0 has no notes, and holds whatever comes before the first one. No state
has a duration, so no tempo is too far from the written one, and a fermata costs nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._tensors import local_maxima
from torchbow.music.notes import Notes, chord_numbers
from torchbow.ops import Band, hmm_viterbi
from torchbow.pitch.hearing import Heard
from torchbow.pitch.note_net import LOWEST_PITCH, PITCHES

ATTACK, SUSTAIN, OTHER, SILENCE = range(4)

_FRAME_WEIGHT = 0.4  # neighbouring frames say much the same
_ONSET_WEIGHT = 1.5
_OTHER = 0.12  # the probability that a frame is given to some other sound
_SKIPS, _SKIP, _JOIN = 3, -7.0, -30.0  # chords dropped in a row; log weight of each; of starting or ending in mid-score
_WINDOW, _KEPT, _WINDOW_CHORDS = 4000, 3000, 500


class Chords(NamedTuple):
    """Which pitches begin and sound in each chord, ``(chords + 1, pitches)``; each note's first and last chord."""

    starting: Tensor
    sounding: Tensor
    of_note: Tensor
    last_of_note: Tensor


def salience_keys(pitches: Tensor) -> Tensor:
    """Columns of the salience. A pitch beyond its range stands for the nearest octave within it."""
    keys = pitches - LOWEST_PITCH
    return torch.where(keys < 0, keys % 12, torch.where(keys >= PITCHES, PITCHES - 12 + (keys - PITCHES) % 12, keys))


def score_chords(notes: Notes, shift: int = 0) -> Chords:
    """The chords of sorted notes that sound ``shift`` semitones higher than written."""
    of_note, keys = chord_numbers(notes.onsets) + 1, salience_keys(notes.pitches + shift)
    count = int(of_note[-1]) + 1
    times = notes.onsets[torch.searchsorted(of_note, torch.arange(1, count))]
    last = torch.searchsorted(times, notes.offsets - 0.06).maximum(of_note)
    starting, ending = (
        torch.zeros(count + 1, PITCHES).index_put((at, keys), torch.ones(()), True) for at in (of_note, last + 1)
    )
    return Chords(starting[:-1] > 0, (starting - ending).cumsum(0)[:-1] > 0, of_note, last)


def _transitions(chords: int, device: torch.device) -> Band:
    within = {
        ATTACK: {SUSTAIN: 0.0, OTHER: -3.0},
        SUSTAIN: {SUSTAIN: 0.0, OTHER: -3.0, SILENCE: -1.0},
        OTHER: {SUSTAIN: -4.0, OTHER: 0.0, SILENCE: -1.0},
        SILENCE: {SUSTAIN: -8.0, OTHER: -3.0, SILENCE: 0.0},
    }
    weights = torch.full((4, 4 * (_SKIPS + 1) + 2), -torch.inf)
    for state, targets in within.items():
        for target, weight in targets.items():
            weights[state, target - state + 2] = weight
        for skipped in range((_SKIPS + 1) * (state != ATTACK)):
            weights[state, 4 * (skipped + 1) - state + 2] = _SKIP * skipped
    return Band(weights.repeat(chords, 1).to(device), lowest=-2)


def _emissions(heard: Heard, frames: slice, starting: Tensor, sounding: Tensor) -> Tensor:
    """Log-likelihoods of the states of some chords, ``(frames, 4 chords)``."""
    pitch, onset = heard.sounding[frames].sigmoid(), heard.onset[frames, None]
    starting, sounding = (x.to(pitch) / x.sum(-1, keepdim=True).clamp(min=1).to(pitch) for x in (starting, sounding))
    octaves = torch.nn.functional.pad(pitch, (12, 12))
    lenient = pitch.maximum(0.3 * octaves[:, 24:].maximum(octaves[:, :-24]))
    sustain = _FRAME_WEIGHT * (0.01 + lenient @ sounding.T).log()
    silence = _FRAME_WEIGHT * (1.01 - pitch.amax(-1, keepdim=True)).log()

    def at_peaks(logits: Tensor) -> Tensor:
        """Only its summit counts as an onset, or two notes could share one."""
        return logits.where(local_maxima(logits.T, 3).T, logits.clamp(max=-1) - 1)

    own = torch.logit(heard.starting[frames].sigmoid() @ starting.T, 1e-3)
    attack = _ONSET_WEIGHT * (at_peaks(own) + at_peaks(onset).clamp(min=-6)) / 2
    attack = attack.where(starting.any(-1), -torch.inf)
    other = torch.full_like(sustain, _FRAME_WEIGHT * torch.tensor(_OTHER).log().item())
    return torch.stack([attack, sustain, other, silence.expand_as(sustain)], -1).flatten(1)


def decode(heard: Heard, chords: Chords) -> Tensor:
    """The state of each frame, as ``4 * chord + kind``. Long recordings go through in overlapping windows."""
    frames, count, device = len(heard.onset), len(chords.starting), heard.onset.device
    paths: list[Tensor] = []
    start, state = 0, SILENCE
    while start < frames:
        first, last = state // 4, start + _WINDOW >= frames
        near = slice(first, first + _WINDOW_CHORDS)
        emissions = _emissions(heard, slice(start, start + _WINDOW), chords.starting[near], chords.sounding[near])
        initial = torch.full_like(emissions[0], -torch.inf if start else _JOIN)
        initial[state % 4] = 0
        if not start:
            initial[:5] = 0
        if last:
            left = count - 1 - first - torch.arange(len(initial), device=device) // 4
            emissions[-1] += (_SKIP * left).clamp(min=_JOIN)
        path = hmm_viterbi(emissions, _transitions(len(initial) // 4, device), initial) + 4 * first
        kept = len(path) if last else _KEPT
        if near.stop < count:  # a path that nears the edge of its chords may have been held back by it
            kept = min(kept, max(int((path < 4 * (near.stop - _WINDOW_CHORDS // 4)).sum()), 1))
        paths.append(path[:kept])
        start, state = start + kept, int(path[min(kept, len(path) - 1)])
    return torch.cat(paths)
