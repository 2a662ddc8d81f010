"""The notes of a score as they were played, in time order: with stops, retries and jumps."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchbow._internal.checks import warn
from torchbow.alignment.chords import Chords, score_chords
from torchbow.alignment.evidence import Evidence, evidence_of
from torchbow.alignment.perceptual_onset import perceptual_onsets
from torchbow.alignment.search.visits import Path
from torchbow.alignment.search.weights import Jumps
from torchbow.alignment.search.whole import best_path
from torchbow.alignment.transposition import likely_shifts
from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.hearing.offline import PitchActivations, keys_of
from torchbow.music.notes import Notes, Score

PERFORMING = Jumps(after_stop=-24.0, in_flow=-32.0)
PRACTISING = Jumps(after_stop=-14.0, in_flow=-28.0)

_LEAST_FIT, _LEAST_TRANSPOSED_FIT, _GOOD_FIT = 0.62, 0.7, 0.8
_CHANCE_NOTES = 4  # after a jump, so many notes would be found somewhere in any score
_UNHEARD, _HEARD = 0.1, 0.25  # confidences
_SQUEEZED = 4  # frames into which a path can always put a note
_CLEAR_START, _UNSTARTED = 0.1, 0.4  # the probability of a clear beginning, and the share of confidence without one
_LEAST_SOUND = 300  # frames that a path must explain, if the recording has them
_REPORTED_SHIFT = 1.5  # semitones; baroque pitch needs no word
_START_BEFORE, _START_AFTER = 5, 15  # frames around an onset in which its beginning is looked for


class ScoreMismatch(ValueError):
    """The score is of another piece than the recording."""


@dataclass(frozen=True)
class Played:
    """Each note as it was played, in time order. A passage that was played twice is there twice.

    Attributes:
        notes: With the score's pitches and velocities, at the played times.
        written: The index of each in the score: ``score[played.written]`` has its beat, bar and marks.
        attempts: Its unbroken stretch of playing, from 0. Each jump in the score begins the next.
        confidence: How clearly it begins and sounds in its place, 0 to 1.
        tuning: The recording's distance from the score at A = 440 Hz, in semitones.
    """

    notes: Notes
    written: Tensor
    attempts: Tensor
    confidence: Tensor
    tuning: float

    def __getitem__(self, index: Tensor) -> "Played":
        return Played(self.notes[index], self.written[index], self.attempts[index], self.confidence[index], self.tuning)


def follow_playing(audio: Tensor, activations: PitchActivations, score: Score, jumps: Jumps) -> Played:
    """From conditioned audio and what was heard in it. In silence, nothing was played."""
    if not len(score):
        raise ValueError("the score has no notes")
    if (activations.sounding.amax(-1) > 0).sum() < 3:
        nothing = torch.zeros(0, dtype=torch.long)
        return Played(score.notes[nothing], nothing, nothing, torch.zeros(0), 0.0)
    evidence, trials = evidence_of(activations), []
    for shift in likely_shifts(evidence, score):
        fit, played = _trial(activations, evidence, score, shift, jumps)
        trials.append((fit - (_LEAST_TRANSPOSED_FIT - _LEAST_FIT) * (abs(shift) > 1), played))
        if fit > _GOOD_FIT:
            break
    fit, played = max(trials, key=lambda trial: trial[0])
    check_fit(fit, _LEAST_FIT, played.tuning)
    return replace(played, notes=perceptual_onsets(audio, activations, played.notes, played.tuning))


def check_fit(fit: float, least: float, tuning: float) -> None:
    """Refuse another piece, and report a transposition."""
    if fit < least:
        raise ScoreMismatch(
            f"the score seems to be of another piece ({max(fit, 0):.0%} of it fits); check it and its part"
        )
    if abs(tuning) > _REPORTED_SHIFT:
        side = "above" if tuning > 0 else "below"
        warn(f"the recording sounds {abs(tuning):.1f} semitones {side} the score; pitches are given as written")


def _trial(
    activations: PitchActivations, evidence: Evidence, score: Score, shift: int, jumps: Jumps
) -> tuple[float, Played]:
    """The playing at one transposition, and how well it fits from 0 to 1."""
    chords = score_chords(score, shift)
    path = best_path(evidence, chords, jumps)
    written, visits, ends = _visited_notes(path, chords)
    starts = path.starts[visits]
    confidence = confidence_of(activations, score.notes.pitches[written] + shift, starts, ends)
    onsets, offsets = (torch.from_numpy(frames * ANALYSIS_HOP) for frames in (starts, ends))
    notes = replace(score.notes[torch.from_numpy(written)], onsets=onsets, offsets=offsets)
    attempts = torch.from_numpy(np.r_[0, path.jumped[1:].cumsum()][visits])
    played = Played(notes, torch.from_numpy(written), attempts, confidence, activations.tuning + shift)
    lengths = torch.from_numpy(ends - starts)
    fit = _fit(path, chords, evidence, visits[((confidence > _HEARD) & (lengths >= _SQUEEZED)).numpy()])
    return fit, played[(confidence >= _UNHEARD) | (lengths > _SQUEEZED)]


def _visited_notes(path: Path, chords: Chords) -> tuple[ndarray, ndarray, ndarray]:
    """Each note that the path passes, its visit, and its end frame. A held note lasts through the visits under it."""
    first, stop = (chords.of_note.searchsorted(path.chords, side) for side in ("left", "right"))
    visits = np.repeat(np.arange(len(first)), stop - first)
    written = np.arange(len(visits)) + np.repeat(stop - (stop - first).cumsum(), stop - first)
    # Along the path this rises with the chords, and leaps at each jump, so one search finds each note's last visit.
    place = path.chords + len(chords.own) * path.jumped.cumsum()
    last = place.searchsorted(place[visits] + chords.last_of_note[written] - chords.of_note[written], "right") - 1
    return written, visits, path.ends[last]


def frames_of(notes: Notes, frames: int) -> tuple[Tensor, Tensor]:
    """Each note's first frame and end frame; they are equal if it was left out."""
    times = torch.stack([notes.onsets, notes.offsets]).nan_to_num()
    starts, stops = (times / ANALYSIS_HOP).round().long().clamp(max=frames)
    return starts, stops


def confidence_of(
    activations: PitchActivations, pitches: Tensor, starts: ndarray | Tensor, ends: ndarray | Tensor
) -> Tensor:
    """The mean probability of each note's pitch over its frames. A pitch that only rings on gets a part of that."""
    sounding, starting = activations.sounding.cpu().numpy(), activations.starting.cpu().numpy()
    notes = list(zip(keys_of(pitches).tolist(), starts.tolist(), ends.tolist()))
    held = np.array([(1 + np.tanh(sounding[a:b, key] / 2)).sum() / 2 / max(b - a, _SQUEEZED) for key, a, b in notes])
    near = [starting[max(a - _START_BEFORE, 0) : a + _START_AFTER, key] for key, a, _ in notes]
    begun = torch.tensor([logits.max(initial=-np.inf) for logits in near]).sigmoid()
    return torch.from_numpy(held).float() * (begun / _CLEAR_START).clamp(_UNSTARTED, 1)


def _fit(path: Path, chords: Chords, evidence: Evidence, clear_visits: ndarray) -> float:
    """The share of the passed chords that were heard, times the share of the sound that they explain."""
    own = chords.own[path.chords]
    if not own.any():
        return 0.0
    steps = np.diff(chords.own.cumsum()[path.chords])[~path.jumped[1:]]
    dropped = (steps - 1)[(steps > 1) & (steps <= 4)].sum()
    found = (len(np.unique(clear_visits)) - _CHANCE_NOTES * path.jumped[1:].sum()) / (own.sum() + dropped)
    sound = np.r_[0, (evidence.chances[:, 0] > 0.5).cumsum()]
    accompanied = chords.beside[path.chords].any(-1)
    ends = np.where(accompanied, np.r_[path.starts[1:], path.ends[-1]], path.ends)
    within = max(sound[path.ends[-1]] - sound[path.starts[0]], min(sound[-1], _LEAST_SOUND), sound[-1] / 10, 1)
    return float(found * (sound[ends] - sound[path.starts]).sum() / within)
