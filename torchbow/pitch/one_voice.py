"""The pitch of a single voice: harmonic clustering with one cluster, started from a comb's best path."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._checks import (
    Samples,
)
from torchbow._tensors import interpolate, local_maxima, runs, spans
from torchbow.features.conditioning import LEVEL, conditioned
from torchbow.features.frames import fft_size, frame, frame_times, in_chunks, magnitude
from torchbow.features.peaks import pitch_synchronous_window, spectral_peaks
from torchbow.features.resampling import ANALYSIS_HOP, ANALYSIS_RATE, HOP_SAMPLES
from torchbow.music.units import hz_to_midi, midi_to_hz
from torchbow.ops import hmm_viterbi
from torchbow.pitch.clustering import cluster_harmonics
from torchbow.pitch.salience import CombSalience

_CANDIDATES = 5
_UNVOICED, _CLEAR = 0.2, 0.33  # the salience that noise often reaches, and that it never does
_QUIET = LEVEL * 10 ** (-50 / 20)
# Costs in salience × frames: of each semitone moved, of any leap at most, and of starting or stopping.
_SEMITONE, _LEAP, _SWITCH = 0.08, 0.6, 0.3


class PitchTrack(NamedTuple):
    """Each ``(frames,)``. Where ``voiced`` is False, ``f0_hz`` holds the nearest pitch that sounded."""

    times: Tensor
    f0_hz: Tensor
    voiced: Tensor


@torch.no_grad()
def track_pitch(audio: Samples, sample_rate: int, *, lowest_hz: float = 40.0, highest_hz: float = 3000.0) -> PitchTrack:
    """Follow one voice through a recording ``(samples,)``, every 10 ms."""
    if not 30 <= lowest_hz < highest_hz / 1.2 <= 4000:
        raise ValueError(f"need a pitch range of some semitones within 30 to 4800 Hz, not {lowest_hz} to {highest_hz}")
    audio = conditioned(audio, sample_rate)
    low, high = hz_to_midi(torch.tensor([lowest_hz, highest_hz])).tolist()
    pitch, voiced = _best_path(audio, torch.arange(low, high, 0.25).to(audio.device))
    f0_hz = _refined(audio, midi_to_hz(pitch))
    times = frame_times(len(f0_hz), ANALYSIS_RATE, ANALYSIS_HOP, device=audio.device)
    return held_track(times, f0_hz, voiced)


def held_track(times: Tensor, f0_hz: Tensor, voiced: Tensor) -> PitchTrack:
    """A track whose unvoiced frames take the nearest pitch that sounded."""
    if voiced.any():
        heard = voiced.nonzero()[:, 0]
        f0_hz = f0_hz[heard[interpolate(times, times[heard], torch.arange(len(heard)).to(times)).round().long()]]
    return PitchTrack(times, f0_hz, voiced)


def _best_path(audio: Tensor, pitches: Tensor) -> tuple[Tensor, Tensor]:
    """The pitch and voicing of each frame, by Viterbi over the peaks of the salience."""
    combs = CombSalience(pitches, HOP_SAMPLES).to(audio.device)

    def candidates(chunk: Tensor) -> Tensor:
        salience = combs(chunk)
        strength, index = salience.where(local_maxima(salience, 2), -1).topk(_CANDIDATES)
        audible = frame(chunk, 2 * HOP_SAMPLES, HOP_SAMPLES).std(-1, keepdim=True) > _QUIET
        return torch.stack([strength.where(audible, -1), pitches[index]], -1)

    strength, pitch = in_chunks(candidates, audio, HOP_SAMPLES, margin=8).unbind(-1)
    costs = (_SEMITONE * (pitch[:, :, None] - pitch.roll(-1, 0)[:, None]).abs()).clamp(max=_LEAP)
    costs = torch.nn.functional.pad(costs, (0, 1, 0, 1), value=_SWITCH)
    costs[:, -1, -1] = 0
    scores = torch.nn.functional.pad(strength, (0, 1), value=_UNVOICED)
    path = hmm_viterbi(scores, -costs, -costs[0, -1])
    voiced, clear = path.cpu() < _CANDIDATES, scores.gather(1, path[:, None])[:, 0].cpu() > _CLEAR
    for start, stop in runs(voiced):
        voiced[start:stop] = bool(clear[start:stop].any())
    voiced = voiced.to(path.device)
    return pitch.gather(1, (path * voiced)[:, None])[:, 0], voiced


def _refined(audio: Tensor, f0_hz: Tensor) -> Tensor:
    frames, parts = frame(audio, 2048, HOP_SAMPLES), []
    for span in spans(len(f0_hz), 500):
        size = min(fft_size(round(max(5 / float(f0_hz[span].min()), 0.032) * ANALYSIS_RATE)), 2048)
        windowed = frames[span, 1024 - size // 2 : 1024 + size // 2] * pitch_synchronous_window(
            f0_hz[span], ANALYSIS_RATE, size
        )
        peaks = spectral_peaks(magnitude(torch.fft.rfft(windowed, 2 * size)), ANALYSIS_RATE / (2 * size), 24)
        parts.append(cluster_harmonics(*peaks, f0_hz[span, None], harmonics=10).f0_hz[:, 0])
    return torch.cat(parts)
