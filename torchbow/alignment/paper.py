"""Score alignment as published (Koizumi 2013, section 3.1.2)."""

import torch
from torch import Tensor

from torchbow._tensors import interpolate
from torchbow.alignment.onsets import PAPER_HOP, Method, paper_candidates, paper_strength
from torchbow.features.resampling import ANALYSIS_RATE
from torchbow.music.units import hz_to_midi
from torchbow.ops import diagonal_band, dtw, hmm_viterbi
from torchbow.pitch.one_voice import track_pitch

_NEAREST = 24  # candidates that a note chooses from
_RADIUS = 150  # notes that the performance may run ahead or behind


def paper_onsets(audio: Tensor, written: Tensor, pitches: Tensor, method: Method) -> Tensor:
    """The onset of each note of one line in conditioned audio, on the CPU; NaN throughout if it has no pitch.

    Args:
        audio: The recording.
        written: The notes' written times and the end of the last, ``(notes + 1,)``.
        pitches: The notes' pitches.
        method: Which strength curve proposes the candidates.
    """
    track = track_pitch(audio, ANALYSIS_RATE)
    voiced = track.voiced.cpu()
    times, played = track.times.cpu().double()[voiced], hz_to_midi(track.f0_hz.cpu()[voiced])
    strength = paper_strength(audio, method).cpu()
    candidates = paper_candidates(strength, len(pitches))
    if not len(times) or not len(candidates):
        return torch.full_like(written[:-1], torch.nan)

    # The pitch track places the changes of pitch. Repeated notes share out the time by their values.
    changes = (pitches.diff(prepend=pitches[:1] - 1) != 0).nonzero()[:, 0]
    band = diagonal_band(len(played), len(changes), _RADIUS)
    path = dtw((played[:, None] - pitches[changes][band]).abs().clamp(max=3), band=band).alignment > 0
    first = torch.searchsorted(band[path], torch.arange(len(changes)))
    known = torch.cat([times[path.nonzero()[first, 0]], times[-1:]])
    guesses = interpolate(written[:-1], torch.cat([written[changes], written[-1:]]), known)

    # Eq. 3.11 for all notes at once, so that no candidate is chosen twice or out of order.
    count = min(_NEAREST, len(candidates))
    start = (torch.searchsorted(candidates * PAPER_HOP, guesses) - count // 2).clamp(0, len(candidates) - count)
    choices = candidates[start[:, None] + torch.arange(count)]
    cost = (choices * PAPER_HOP - guesses[:, None]).abs() / strength[choices]
    disorder = (choices[:, :, None] >= choices.roll(-1, 0)[:, None]) * -1e6
    chosen = hmm_viterbi(-cost, disorder, torch.zeros_like(cost[0]))
    return (choices.gather(1, chosen[:, None])[:, 0].double() * PAPER_HOP).cummax(0).values
