"""Taking the slips out of a performance's timing (Koizumi 2013, section 7.1.2)."""

import warnings

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, as_audio
from torchbow._internal.tensors import Progress, sub_progress
from torchbow.alignment.offline import align
from torchbow.expression.analysis import Method, check_method
from torchbow.expression.tempo.played import played_tempo
from torchbow.expression.tempo.time_stretch import griffin_lim, wsola
from torchbow.features.conditioning import channel_weights
from torchbow.music.midi_objects import AnyScore, as_score

LONGEST_PAPER = 120  # seconds
_MOST_MOVED = 0.45  # of the way to a neighbour, so that no two notes pass each other


@torch.no_grad()
def retime(
    audio: Samples,
    sample_rate: int,
    score: AnyScore,
    *,
    amount: float = 1.0,
    method: Method = "default",
    progress: Progress | None = None,
) -> Tensor:
    """Move each note onto the intended tempo curve. The result has the recording's shape.

    Args:
        audio: The recording, ``(samples,)`` or ``(channels, samples)``.
        sample_rate: Sample rate in Hz.
        score: What was meant to be played.
        amount: How much of each slip to remove, 0 to 1.
        method: ``"paper"`` takes the polynomial tempo and Griffin-Lim.
        progress: Told the fraction that is done.

    Raises:
        ScoreMismatch: If the score is of another piece.
    """
    audio, score = as_audio(audio), as_score(score)
    check_method(method, audio.shape[-1] / sample_rate, LONGEST_PAPER)
    if not 0 <= amount <= 1 or audio.ndim not in (1, 2):
        raise ValueError(
            f"need an amount from 0 to 1 and audio (channels, samples), not {amount} and {tuple(audio.shape)}"
        )
    channels = torch.atleast_2d(audio)
    mono = channels[0] if len(channels) == 1 else channel_weights(channels.split(1 << 18, -1)).to(channels) @ channels
    tempo = played_tempo(score, align(mono, sample_rate, score, progress=sub_progress(progress, 0, 0.6)).notes, method)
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
