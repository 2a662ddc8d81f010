"""A performance explained: its notes, their phases, its loudness in two parts and its tempo."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchbow._checks import (
    Samples,
    as_recording,
)
from torchbow._tensors import Progress, reporting, share_of, spans
from torchbow.alignment.offline import align_heard
from torchbow.alignment.onsets import heard_notes
from torchbow.expression.dynamics import SwitchingDynamics
from torchbow.expression.gibbs import gibbs_dynamics
from torchbow.expression.loudness_model import Split
from torchbow.expression.phases import NotePhases
from torchbow.expression.tempo import TempoCurve, local_tempo, polynomial_tempo
from torchbow.features.conditioning import LEVEL, conditioned
from torchbow.features.frames import frame_times, in_chunks, loud_level
from torchbow.features.loudness import Loudness, Timbre, principal_components
from torchbow.features.resampling import ANALYSIS_HOP, ANALYSIS_RATE, HOP_SAMPLES
from torchbow.music.midi_objects import AnyScore, as_score
from torchbow.music.notes import Notes, Score, chord_numbers
from torchbow.music.units import hz_to_midi, power_to_db
from torchbow.pitch.hearing import hear
from torchbow.pitch.note_net import LOWEST_PITCH
from torchbow.pitch.one_voice import track_pitch
from torchbow.synth.vibrato import vibrato_of

Method = Literal["default", "paper"]

_SECTION, _MARGIN = 6000, 400  # frames of loudness that are split at once, and their overlap
_ADAPTING_ROUNDS = 7
_LONGEST_PAPER = 300  # seconds


class NoteDetails(NamedTuple):
    """Each ``(notes,)``, and NaN where it could not be measured.

    Attributes:
        confidence: How clearly the note's pitch sounds, 0 to 1.
        attack_end: In seconds of the recording.
        release_start: In seconds of the recording.
        level: Median loudness in dB.
        intonation: Cents from equal temperament at the recording's own tuning.
        vibrato_rate: In Hz.
        vibrato_depth: Cents to either side; 0 without vibrato.
    """

    confidence: Tensor
    attack_end: Tensor
    release_start: Tensor
    level: Tensor
    intonation: Tensor
    vibrato_rate: Tensor
    vibrato_depth: Tensor


class Tempo(NamedTuple):
    """Each chord of the score: its beat, when it was played, and the tempo curve through them all."""

    beats: Tensor
    onsets: Tensor
    curve: TempoCurve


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


@torch.no_grad()
def analyze(
    audio: Samples,
    sample_rate: int,
    score: AnyScore | None = None,
    *,
    method: Method = "default",
    generator: torch.Generator | None = None,
    progress: Progress | None = None,
) -> Performance:
    """Explain a recording ``(samples,)`` of one player.

    Args:
        audio: The recording.
        sample_rate: Samples a second.
        score: What was meant to be played. Only the tempo needs it.
        method: ``"paper"`` takes eq. 5.1's loudness, 1,000 sweeps of the Gibbs sampler and the polynomial tempo.
        generator: The sampler's source of randomness.
        progress: Told the fraction that is done.

    Raises:
        ScoreMismatch: If the score is of another piece.
    """
    audio, score = as_recording(audio), None if score is None else as_score(score)
    check_method(method, len(audio) / sample_rate, _LONGEST_PAPER)
    gain_db = power_to_db((loud_level(audio - audio.mean(), sample_rate) / LEVEL).square()).cpu()
    audio = conditioned(audio, sample_rate)
    heard = hear(audio, share_of(progress, 0, 0.3))
    if score is None:
        notes, tuning = heard_notes(audio, heard), heard.tuning
        logits = heard.sounding.cpu()
        cells = [logits[span, pitch - LOWEST_PITCH] for span, pitch in zip(_frames(notes), notes.pitches)]
        confidence = torch.tensor([float(cell.sigmoid().mean()) for cell in cells])
    else:
        notes, confidence, tuning = align_heard(audio, heard, score)
    del heard

    meter = Loudness(ANALYSIS_RATE, summed_magnitudes=method == "paper").to(audio.device)
    loudness = in_chunks(meter, audio, HOP_SAMPLES, margin=4)
    sounding, onsets = (torch.zeros(len(loudness), dtype=torch.bool) for _ in range(2))
    keys = torch.zeros(len(loudness), dtype=torch.long)
    for span, key in zip(_frames(notes), notes.pitches.tolist()):
        sounding[span] = onsets[span][:1] = True
        keys[span] = key
    sounding, onsets = sounding.to(audio.device), onsets.to(audio.device)
    timbre = principal_components(
        in_chunks(Timbre(ANALYSIS_RATE).to(audio.device), audio, HOP_SAMPLES, margin=2), sounding
    )
    track = track_pitch(audio, ANALYSIS_RATE)
    pitch = (hz_to_midi(track.f0_hz) - tuning).where(track.voiced, torch.nan).cpu()

    rest = share_of(progress, 0.4, 1)
    if sounding.sum() < 3:
        split = Split._make([loudness[:0]] * 4 + [loudness.new_zeros(0, 1)])
    elif method == "paper":
        split = gibbs_dynamics(
            loudness, timbre, sounding=sounding, onsets=onsets, generator=generator, progress=rest
        ).split
    else:
        split = _split(loudness, timbre, {"sounding": sounding, "onsets": onsets, "pitches": keys}, rest)
    dynamics, articulation, low, high, primitives = (part.cpu() for part in split)
    split, frames = Split(dynamics + gain_db, articulation, low + gain_db, high + gain_db, primitives), len(dynamics)

    whole = _with_decays(notes, loudness.cpu(), sounding.cpu())
    phases, loudness = _phases(whole, loudness, timbre), loudness.cpu() + gain_db
    rows = [_measured(loudness[span], pitch[span] - written) for span, written in zip(_frames(notes), notes.pitches)]
    details = NoteDetails(confidence, *phases, *torch.tensor(rows).reshape(-1, 4).T)
    times = frame_times(frames, ANALYSIS_RATE, ANALYSIS_HOP)
    tempo = None if score is None else played_tempo(score, notes, method)
    return Performance(
        whole, details, times, loudness[:frames], sounding[:frames].cpu(), pitch[:frames], split, tempo, tuning
    )


def check_method(method: str, seconds: float, longest_paper: float) -> None:
    if method not in ("default", "paper"):
        raise ValueError(f"no method {method!r}: choose default or paper")
    if method == "paper" and seconds > longest_paper:
        raise ValueError(f"the paper's method is for at most {longest_paper} s of audio; use the default, or cut it up")


def played_tempo(score: Score, played: Notes, method: Method) -> Tempo | None:
    """The tempo of an aligned score, from the first chord that was played to the last."""
    first = chord_numbers(score.notes.onsets).diff(prepend=torch.tensor([-1])) > 0
    chord = first.cumsum(0) - 1
    onsets = (
        torch.full((int(first.sum()),), torch.inf)
        .double()
        .scatter_reduce(0, chord, played.onsets.nan_to_num(torch.inf, torch.inf), "amin")
    )
    found = onsets.isfinite().nonzero()[:, 0]
    if len(found) < 2:
        return None
    kept = slice(int(found[0]), int(found[-1]) + 1)
    onsets, beats = onsets[kept].nan_to_num(posinf=math.nan), score.beats[first][kept]
    return Tempo(beats, onsets, (polynomial_tempo if method == "paper" else local_tempo)(onsets, beats))


def _frames(notes: Notes) -> list[slice]:
    """Each note's frames; none if it was left out."""
    starts, stops = (
        (times.nan_to_num() / ANALYSIS_HOP).round().long().tolist() for times in (notes.onsets, notes.offsets)
    )
    return list(map(slice, starts, stops))


def _split(loudness: Tensor, timbre: Tensor, marks: dict[str, Tensor], progress: Progress | None) -> Split:
    """Learn the primitives on the busiest section, and split the sections one by one.

    This runs on the CPU: one recording is many small steps, between which a GPU would wait for each decision.
    """
    loudness, timbre, marks = loudness.cpu(), timbre.cpu(), {name: x.cpu() for name, x in marks.items()}
    layer, sections = SwitchingDynamics(), spans(len(loudness), _SECTION)

    def within(span: slice) -> dict[str, Any]:
        return {name: x[span] for name, x in marks.items()}

    busiest = max(sections, key=lambda span: int(marks["sounding"][span].sum()))
    layer.adapt(loudness[busiest], timbre[busiest], steps=_ADAPTING_ROUNDS, **within(busiest))
    parts, level = [], loudness[marks["sounding"]].mean()
    for span in reporting(sections, progress):
        padded = slice(max(span.start - _MARGIN, 0), span.stop + _MARGIN)
        split = layer(loudness[padded] - level, timbre[padded], **within(padded))
        parts.append([part[span.start - padded.start : span.stop - padded.start] for part in split])
    dynamics, articulation, low, high, primitives = map(torch.cat, zip(*parts))
    return Split(dynamics + level, articulation, low + level, high + level, primitives)


def _with_decays(notes: Notes, loudness: Tensor, sounding: Tensor) -> Notes:
    """Let a note that a rest follows last until it has died away, or fallen by 25 dB."""
    extra = []
    for span in _frames(notes):
        after = slice(span.stop, span.stop + 40)
        tail = loudness[after][~sounding[after].cummax(0).values]
        gone = tail <= max(float(tail.min()) + 3, float(tail[0]) - 25) if len(tail) else torch.ones(1)
        extra.append(int(gone.int().argmax()))
    return replace(notes, offsets=notes.offsets + ANALYSIS_HOP * torch.tensor(extra).double())


def _phases(notes: Notes, loudness: Tensor, timbre: Tensor) -> tuple[Tensor, Tensor]:
    """When each attack ends and each release starts. Notes of like length share a batch, to save padding."""
    frames, layer = _frames(notes), NotePhases().to(loudness.device)
    lengths, found = torch.tensor([len(loudness[span]) for span in frames]), torch.full((2, len(notes)), torch.nan)
    for batch in lengths.argsort()[int((lengths == 0).sum()) :].split(256):
        if len(batch):
            inputs = (pad_sequence([x[frames[k]] for k in batch], batch_first=True) for x in (loudness, timbre))
            found[:, batch] = torch.stack(layer(*inputs, lengths[batch].to(loudness.device))[:2]).cpu()
    attack_end, release_start = (notes.onsets + found).minimum(notes.offsets)
    return attack_end, release_start


def _measured(loudness: Tensor, deviation: Tensor) -> tuple[float, float, float, float]:
    """Level, intonation, vibrato rate and vibrato depth of one note, from its pitch less the written one."""
    level, near = float(loudness.median()), deviation.abs() < 1
    if near.sum() < max(0.4 * len(near), 2):
        return level, math.nan, math.nan, math.nan
    centre = deviation[near].median()
    rate, depth = vibrato_of(deviation.where(near, centre), 1 / ANALYSIS_HOP)
    return level, 100 * float(centre), rate, 100 * depth
