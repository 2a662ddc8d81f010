"""Taking the slips out of a performance's timing and levels (Koizumi 2013, sections 7.1.2 and 7.2)."""

import warnings

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, as_audio
from torchbow._internal.tensors import Progress, interpolate, spans, sub_progress
from torchbow.alignment.offline import align
from torchbow.expression.analysis import Method, Performance, analyze, check_method
from torchbow.expression.tempo.played import played_tempo
from torchbow.expression.tempo.time_stretch import griffin_lim, wsola
from torchbow.features.conditioning import channel_weights
from torchbow.music.midi_objects import AnyScore, as_score

LONGEST_PAPER = 120  # seconds
_MOST_MOVED = 0.45  # of the way to a neighbour, so that no two notes pass each other
_MOST_GAIN_DB, _FADE = 9.0, 0.03  # and the seconds before an onset in which the gain changes
_BLOCK = 1 << 20  # samples


@torch.no_grad()
def retime(
    audio: Samples,
    sample_rate: int,
    score: AnyScore,
    *,
    amount: float = 1.0,
    levels: float = 0.0,
    method: Method = "default",
    progress: Progress | None = None,
) -> Tensor:
    """Move each note onto the intended tempo curve (Koizumi 2013, chapter 7).

    Args:
        audio: The recording, ``(samples,)`` or ``(channels, samples)``.
        sample_rate: Sample rate in Hz.
        score: What was meant to be played.
        amount: How much of each slip to remove, 0 to 1.
        levels: How much of each note's unintended loudness to remove, 0 to 1. Dynamics and accents stay.
        method: ``"paper"`` takes the polynomial tempo and Griffin-Lim.
        progress: Told the fraction that is done.

    Returns:
        Audio of the recording's shape.

    Raises:
        ScoreMismatch: If the score is of another piece.

    Example:
        >>> from torchbow import expression, io
        >>> audio, rate, score = io.load_example()
        >>> expression.retime(audio, rate, score, amount=0.8).shape == audio.shape
        True
    """
    audio, score = as_audio(audio), as_score(score)
    check_method(method, audio.shape[-1] / sample_rate, LONGEST_PAPER)
    if not (0 <= amount <= 1 and 0 <= levels <= 1):
        raise ValueError(f"need an amount and levels from 0 to 1, not {amount} and {levels}")
    if audio.ndim not in (1, 2):
        raise ValueError(f"need audio (samples,) or (channels, samples), not {tuple(audio.shape)}")
    channels = torch.atleast_2d(audio)
    mono = channels[0] if len(channels) == 1 else channel_weights(channels.split(1 << 18, -1)).to(channels) @ channels
    listening = sub_progress(progress, 0, 0.6)
    if levels:
        performance = analyze(mono, sample_rate, score, progress=listening)
        notes, channels = performance.notes, _with_even_levels(channels, sample_rate, performance, levels)
    else:
        notes = align(mono, sample_rate, score, progress=listening).notes
    tempo = played_tempo(score, notes, method)
    del mono
    if tempo is None or tempo.onsets.isfinite().sum() < 4:
        warnings.warn(
            "fewer than four notes were found, too few to tell a slip from the tempo; nothing was moved", stacklevel=2
        )
        return audio.clone()

    played, end = tempo.onsets.isfinite(), torch.tensor([float(audio.shape[-1])])
    sources = torch.cat([0 * end, (tempo.onsets[played] * sample_rate).clamp(max=end - 1), end])
    leeway = _MOST_MOVED * sources.diff()
    moves = (-amount * sample_rate * tempo.curve.slips[played]).clamp(-leeway[:-1], leeway[1:])
    targets = sources + torch.nn.functional.pad(moves, (1, 1))
    if method == "paper":
        return griffin_lim(channels, sample_rate, sources, targets).reshape(audio.shape)
    # Each splice depends on the one before, so on a GPU there would be a wait for every one.
    spliced = wsola(channels.cpu(), sample_rate, sources, targets, sub_progress(progress, 0.6, 1))
    return spliced.reshape(audio.shape).to(audio.device)


def _with_even_levels(channels: Tensor, sample_rate: int, played: Performance, amount: float) -> Tensor:
    """A gain for each stroke, which holds until just before the next."""
    assert played.level_slips is not None
    rows = played.notes.onsets.isfinite().nonzero()[:, 0]
    if not len(rows):
        return channels
    onsets, stroke = played.notes.onsets[rows].unique(return_inverse=True)
    slips = torch.zeros(len(onsets)).index_put((stroke,), played.level_slips[rows].nan_to_num())
    gains_db = (-amount * slips).clamp(-_MOST_GAIN_DB, _MOST_GAIN_DB)
    times = torch.stack([onsets - _FADE, onsets], 1).flatten().cummax(0).values
    knots_db = torch.stack([torch.cat([gains_db[:1], gains_db[:-1]]), gains_db], 1).flatten()
    even = channels.clone()
    for span in spans(channels.shape[-1], _BLOCK):
        clock = torch.arange(span.start, span.stop, dtype=torch.float64) / sample_rate
        even[:, span] *= (10 ** (interpolate(clock, times, knots_db) / 20)).to(even)
    return even
