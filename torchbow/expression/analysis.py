"""A performance explained: its notes, their phases, its loudness in two parts and its tempo."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, as_recording, warn
from torchbow._internal.tensors import Progress, spans, sub_progress, windows, with_progress
from torchbow.alignment.offline import align_activations
from torchbow.alignment.onsets import segment_notes
from torchbow.alignment.played_notes import PRACTISING, confidence_of, follow_playing, frames_of
from torchbow.expression.dynamics.evenness import stroke_evenness
from torchbow.expression.dynamics.layer import SwitchingDynamics
from torchbow.expression.dynamics.model import Split
from torchbow.expression.dynamics.paper import gibbs_dynamics
from torchbow.expression.notes.details import NoteDetails
from torchbow.expression.notes.measures import EarAnalysis, MeasuredNotes, measure_notes
from torchbow.expression.notes.partials import Cells, Partials
from torchbow.expression.notes.wrong_notes import played_pitches
from torchbow.expression.tempo.played import Tempo, played_tempo, without_doubtful_slips
from torchbow.features.conditioning import LEVEL, conditioned
from torchbow.features.frames import frame_times, loud_level
from torchbow.features.resampling import ANALYSIS_HOP, ANALYSIS_RATE
from torchbow.hearing.offline import PitchActivations, run_ear
from torchbow.hearing.polyphony import seems_an_ensemble
from torchbow.music.midi_objects import AnyScore, as_score
from torchbow.music.notes import Notes, Score
from torchbow.music.units import power_to_db

Method = Literal["default", "paper"]

_SECTION, _MARGIN = 6000, 400  # frames of loudness that are split at once, and their overlap
_ADAPTING_ROUNDS, _FEWEST_FRAMES = 7, 3
_GAP_FRAMES, _GAP_DB = 8, 10.0  # a gap lies so far under the level so near it
LONGEST_PAPER = 300  # seconds
_ACCOMPANIED = 0.3  # the share of a part under which other pitches sound, from which it counts as accompanied
_LISTENED, _ALIGNED = 0.3, 0.4  # shares of the time, for the progress bar


@dataclass(frozen=True)
class Performance:
    """What :func:`analyze` finds, on the CPU.

    Attributes:
        notes: The score's notes as played (NaN where left out), or without a score the notes that were heard.
        details: More about each note.
        times: Seconds of each frame; there are none if there are no notes.
        loudness: RMS level in dB at each frame.
        sounding: False in the rests.
        pitch: The main voice as a MIDI number at the recording's tuning, NaN where it has no pitch.
        split: The loudness as dynamics and articulation.
        tempo: None without a score, or with fewer than two chords played.
        tuning: Semitones from A = 440 Hz.
        score: The written note of each of ``notes``, with its beat, bar and marks; None without a score.
        attempts: With ``played``, each note's unbroken stretch of playing, from 0.
        brightness: The dB an octave by which each note's harmonics rise, against the take's usual ones there.
        played_pitches: The MIDI number that was played in each note's place; NaN where that is doubtful.
        bends: For each note, its semitones from that pitch in each of its frames, NaN where it has none.
        unevenness: The dB by which each stroke's shape and level differ from those of the like strokes around it.
        level_slips: The dB by which it is louder than they are, apart from dynamics and accents.
    """

    notes: Notes
    details: NoteDetails
    times: Tensor
    loudness: Tensor
    sounding: Tensor
    pitch: Tensor
    split: Split
    tempo: Tempo | None
    tuning: float
    score: Score | None = None
    attempts: Tensor | None = None
    brightness: Tensor | None = None
    played_pitches: Tensor | None = None
    bends: tuple[Tensor, ...] = ()
    unevenness: Tensor | None = None
    level_slips: Tensor | None = None


@torch.no_grad()
def analyze(
    audio: Samples,
    sample_rate: int,
    score: AnyScore | None = None,
    *,
    method: Method = "default",
    played: bool = False,
    generator: torch.Generator | None = None,
    progress: Progress | None = None,
) -> Performance:
    """Explain a recording ``(samples,)`` of one player, who may be accompanied if the score is given.

    Args:
        audio: The recording.
        sample_rate: Sample rate in Hz.
        score: What was meant to be played. With it, each note is measured on its own harmonics.
        method: ``"paper"`` takes eq. 5.1's loudness, 1,000 sweeps of the Gibbs sampler and the polynomial tempo.
        played: Follow stops, retries and jumps, and give a row to each note as it was played.
        generator: The sampler's source of randomness.
        progress: Told the fraction that is done.

    Returns:
        The notes with their measures, the loudness in two parts, and with a score the tempo.

    Raises:
        ScoreMismatch: If the score is of another piece.

    Example:
        >>> from torchbow import expression, io
        >>> audio, rate, score = io.load_example()
        >>> played = expression.analyze(audio, rate, score)
        >>> played.played_pitches[:4].tolist(), round(played.tempo.curve.bpm.median().item(), -1)
        ([62.0, 66.0, 69.0, 74.0], 100.0)
    """
    score = None if score is None else as_score(score)
    if played and score is None:
        raise ValueError("stops and retries are found in a score; give one, or leave out played")
    return explain(run_front_end(audio, sample_rate, method, progress), score, method, played, generator, progress)


@torch.no_grad()
def run_front_end(audio: Samples, sample_rate: int, method: Method, progress: Progress | None) -> EarAnalysis:
    """The part of :func:`analyze` that needs no score."""
    audio = as_recording(audio)
    check_method(method, len(audio) / sample_rate, LONGEST_PAPER)
    gain_db = power_to_db((loud_level(audio - audio.mean(), sample_rate) / LEVEL).square()).cpu()
    audio = conditioned(audio, sample_rate)
    return EarAnalysis(audio, gain_db, run_ear(audio, sub_progress(progress, 0, _LISTENED)))


@torch.no_grad()
def explain(
    front_end: EarAnalysis,
    score: Score | None,
    method: Method,
    played: bool,
    generator: torch.Generator | None,
    progress: Progress | None,
) -> Performance:
    audio, gain_db, activations = front_end
    attempts = None
    if score is None:
        notes, confidence = _heard_alone(audio, activations)
        tuning = activations.tuning
    elif played:
        take = follow_playing(audio, activations, score, PRACTISING)
        notes, confidence, tuning, attempts = take.notes, take.confidence, take.tuning, take.attempts
        score = score[take.written]
    else:
        notes, confidence, tuning = align_activations(audio, activations, score)

    heard = notes.pitches.double() if score is None else played_pitches(activations, score, notes, confidence, tuning)
    sounded = replace(notes, pitches=heard.where(heard.isfinite(), notes.pitches).long())
    is_wrong = sounded.pitches != notes.pitches
    measured = measure_notes(front_end, sounded, confidence.where(~is_wrong, 1), tuning, method)
    whole, details, brightness, loudness, timbre, marks, cells, partials = measured
    details = details._replace(confidence=confidence, intonation=details.intonation.where(~is_wrong, math.nan))
    rest = sub_progress(progress, _ALIGNED, 1)
    if marks["sounding"].sum() < _FEWEST_FRAMES:
        split = Split._make([loudness[:0]] * 4 + [loudness.new_zeros(0, 1)])
    elif method == "paper":
        split = gibbs_dynamics(loudness, timbre, sounding=marks["sounding"], generator=generator, progress=rest).split
    else:
        loudness = _own_loudness(loudness, cells, partials)
        split = _split(loudness, timbre, marks | {"sounding": _without_gaps(marks["sounding"], loudness)}, rest)
    split = split._replace(dynamics=split.dynamics + gain_db, low=split.low + gain_db, high=split.high + gain_db)

    frames = len(split.dynamics)
    silent = activations.sounding.amax(-1).cpu() < 0
    evenness = stroke_evenness(whole, split.articulation, score)
    unevenness, level_slips = (values.where(heard.isfinite(), math.nan) for values in evenness)
    tempo = None if score is None else played_tempo(score, notes, method, attempts, silent)
    return Performance(
        notes=replace(whole, pitches=notes.pitches),
        details=details,
        times=frame_times(frames, ANALYSIS_RATE, ANALYSIS_HOP),
        loudness=loudness[:frames] + gain_db,
        sounding=marks["sounding"][:frames],
        pitch=_top_pitch(cells, sounded.pitches[cells.notes] + partials.deviation, len(loudness))[:frames],
        split=split,
        tempo=tempo and without_doubtful_slips(tempo, notes.onsets[heard.isfinite()]),
        tuning=tuning,
        score=score,
        attempts=attempts,
        brightness=brightness,
        played_pitches=heard,
        bends=partials.deviation.split(cells.notes.bincount(minlength=len(notes)).tolist()),
        unevenness=unevenness,
        level_slips=level_slips,
    )


@torch.no_grad()
def analyze_notes(front_end: EarAnalysis, score: Score | None) -> tuple[Notes, Score | None, MeasuredNotes]:
    """The notes without their decays, their written ones, and their measures; not the dynamics, which cost most."""
    audio, _, activations = front_end
    if score is None:
        (notes, confidence), tuning = _heard_alone(audio, activations), activations.tuning
    else:
        take = follow_playing(audio, activations, score, PRACTISING)
        notes, confidence, tuning, score = take.notes, take.confidence, take.tuning, score[take.written]
    return notes, score, measure_notes(front_end, notes, confidence, tuning, "default")


def check_method(method: str, seconds: float, longest_paper: float) -> None:
    if method not in ("default", "paper"):
        raise ValueError(f"no method {method!r}: choose default or paper")
    if method == "paper" and seconds > longest_paper:
        raise ValueError(f"the paper's method is for at most {longest_paper} s of audio; use the default, or cut it up")


def _heard_alone(audio: Tensor, activations: PitchActivations) -> tuple[Notes, Tensor]:
    """The notes and their confidence without a score."""
    if seems_an_ensemble(activations):
        warn("more than one instrument seems to play, and their notes are mixed up; give the score, with all its parts")
    notes = segment_notes(audio, activations)
    return notes, confidence_of(activations, notes.pitches, *frames_of(notes, len(activations.onset)))


def _own_loudness(loudness: Tensor, cells: Cells, partials: Partials) -> Tensor:
    """Where others play too, the loudness of the part's own notes stands in for the recording's."""
    voices = cells.frames.bincount(minlength=len(loudness))
    accompanied = partials.crowded & (voices[cells.frames] == 1)
    if accompanied.sum() <= _ACCOMPANIED * len(accompanied):
        return loudness
    power = torch.zeros_like(loudness).index_add(0, cells.frames, 10 ** (partials.level / 10))
    return power_to_db(power).where(voices > 0, loudness)


def _without_gaps(sounding: Tensor, loudness: Tensor) -> Tensor:
    """The ear may hold a note through the gap between two strokes, which says nothing of the dynamics."""
    strokes = sounding & (loudness >= windows(loudness, _GAP_FRAMES).amax(-1) - _GAP_DB)
    return strokes if strokes.sum() >= _FEWEST_FRAMES else sounding


def _top_pitch(cells: Cells, pitch: Tensor, frames: int) -> Tensor:
    highest = torch.full((frames,), -math.inf).scatter_reduce(0, cells.frames, pitch.nan_to_num(-math.inf), "amax")
    return highest.where(highest.isfinite(), math.nan)


def _split(loudness: Tensor, timbre: Tensor, marks: dict[str, Tensor], progress: Progress | None) -> Split:
    """Learn the primitives on the busiest section, and split the sections one by one.

    This runs on the CPU: one recording is many small steps, between which a GPU would wait for each decision.
    """
    layer, sections = SwitchingDynamics(), spans(len(loudness), _SECTION)

    def within(span: slice) -> dict[str, Any]:
        return {name: x[span] for name, x in marks.items()}

    busiest = max(sections, key=lambda span: int(marks["sounding"][span].sum()))
    layer.adapt(loudness[busiest], timbre[busiest], steps=_ADAPTING_ROUNDS, **within(busiest))
    parts, level = [], loudness[marks["sounding"]].mean()
    for span in with_progress(sections, progress):
        padded = slice(max(span.start - _MARGIN, 0), span.stop + _MARGIN)
        split = layer(loudness[padded] - level, timbre[padded], **within(padded))
        parts.append([part[span.start - padded.start : span.stop - padded.start] for part in split])
    dynamics, articulation, low, high, primitives = map(torch.cat, zip(*parts))
    return Split(dynamics + level, articulation, low + level, high + level, primitives)
