"""The pitch of a single voice: the ear's best path names the key, and harmonic clustering places the pitch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, as_audio, check_audio
from torchbow._internal.tensors import Progress, interpolate, local_maxima, runs, spans, windows
from torchbow.features.conditioning import LEVEL, conditioned
from torchbow.features.frames import fft_size, frame, frame_times, magnitude
from torchbow.features.peaks import PERIODS, Peaks, pitch_synchronous_window, spectral_peaks
from torchbow.features.resampling import ANALYSIS_HOP, ANALYSIS_RATE, HOP_SAMPLES
from torchbow.hearing.network import LOWEST_PITCH, PITCHES
from torchbow.hearing.offline import PitchActivations, run_ear
from torchbow.music.units import hz_to_midi, midi_to_hz
from torchbow.ops import hmm_viterbi
from torchbow.pitch.clustering import cluster_harmonics

LOWEST_HZ, HIGHEST_HZ = 40.0, 4000.0
LONGEST_WINDOW = 2048

_CANDIDATES = 3
_SPEAKING = 2  # frames from the first trace of a pitch until it outweighs the last one
_UNVOICED = 0.3  # the probability under which a key is no note
_SEMITONE, _LEAP, _SWITCH = 0.1, 0.8, 0.4  # costs in probability × frames: of a step, any leap, and a start or stop
_OWN_KEY = 0.1  # of a key's own probability, which decides between candidates whose sums are both one
_QUIET = LEVEL * 10 ** (-50 / 20)
_HARMONIC = 0.7  # the share of a frame's peaks on the last pitch, from which that pitch still rings
_TAKES_OVER = 0.25  # of the last note's share of the peaks. It is under one, since that note rings on in the room.
_PEAKS, _HARMONICS = 16, 10
_SHORTEST_WINDOW = 0.032  # seconds
_FFT_FRAMES, _EM_FRAMES = 250, 4000  # at a time: spectra should fit the cache, while EM is many small operations


class PitchTrack(NamedTuple):
    """Each ``(..., frames)``, and ``times`` for all. Where not ``voiced``, ``f0_hz`` holds the nearest pitch."""

    times: Tensor
    f0_hz: Tensor
    voiced: Tensor


@torch.no_grad()
def track_pitch(
    audio: Samples,
    sample_rate: int,
    *,
    lowest_hz: float = LOWEST_HZ,
    highest_hz: float = HIGHEST_HZ,
    lengths: Tensor | None = None,
) -> PitchTrack:
    """Follow one voice every 10 ms.

    Args:
        audio: A recording ``(samples,)``, or a batch ``(..., samples)``.
        sample_rate: Sample rate in Hz.
        lowest_hz: The lowest pitch that is looked for.
        highest_hz: The highest.
        lengths: Samples in use of each item, ``(...,)``. The padding's frames are not voiced.

    Returns:
        The frames' times, the pitch in Hz, and whether each is voiced.

    Example:
        >>> from torchbow import io, music, pitch
        >>> audio, rate, _ = io.load_example()
        >>> round(music.hz_to_midi(pitch.track_pitch(audio, rate).f0_hz[50]).item())
        62
    """
    audio = as_audio(audio)
    if audio.ndim > 1:
        return _track_each(audio, sample_rate, lowest_hz, highest_hz, lengths)
    if lengths is not None:
        times, f0_hz, voiced = _track_each(audio[None], sample_rate, lowest_hz, highest_hz, lengths)
        return PitchTrack(times, f0_hz[0], voiced[0])
    keys = keys_between(lowest_hz, highest_hz)
    audio = conditioned(audio, sample_rate)
    return track_activations(audio, solo_activations(audio), keys)


def _track_each(
    audio: Tensor, sample_rate: int, lowest_hz: float, highest_hz: float, lengths: Tensor | None
) -> PitchTrack:
    check_audio(audio)
    batch, samples = audio.shape[:-1], audio.shape[-1]
    counts = torch.full(batch, samples) if lengths is None else lengths.expand(batch)
    if not ((counts > 0) & (counts <= samples)).all():
        raise ValueError(f"each of the lengths must lie between 1 and {samples}")
    frames = math.ceil(samples * ANALYSIS_RATE / sample_rate) // HOP_SAMPLES + 1
    f0_hz = torch.empty(batch.numel(), frames, device=audio.device)
    voiced = torch.zeros_like(f0_hz, dtype=torch.bool)
    for k, (item, count) in enumerate(zip(audio.flatten(0, -2), counts.flatten().tolist())):
        track = track_pitch(item[:count], sample_rate, lowest_hz=lowest_hz, highest_hz=highest_hz)
        f0_hz[k, : len(track.times)], f0_hz[k, len(track.times) :] = track.f0_hz, track.f0_hz[-1]
        voiced[k, : len(track.times)] = track.voiced
    times = frame_times(frames, ANALYSIS_RATE, ANALYSIS_HOP, device=audio.device)
    return PitchTrack(times, f0_hz.view(*batch, frames), voiced.view(*batch, frames))


def solo_activations(audio: Tensor, progress: Progress | None = None) -> PitchActivations:
    """The ear's quick answer, which is enough for one voice."""
    return as_spoken(run_ear(audio, progress, quick=True))


def as_spoken(activations: PitchActivations) -> PitchActivations:
    """With each pitch moved from its first trace to where it speaks."""
    earlier = (torch.arange(len(activations.sounding), device=activations.onset.device) - _SPEAKING).clamp(min=0)
    return activations._replace(sounding=activations.sounding[earlier])


def keys_between(lowest_hz: float = LOWEST_HZ, highest_hz: float = HIGHEST_HZ) -> Tensor:
    """Which of the ear's keys reach into a range."""
    if not 30 <= lowest_hz < highest_hz / 1.2 <= 4000:
        raise ValueError(f"need a pitch range of some semitones within 30 to 4800 Hz, not {lowest_hz} to {highest_hz}")
    low, high = hz_to_midi(torch.tensor([lowest_hz, highest_hz])) - LOWEST_PITCH
    return (torch.arange(PITCHES) > low - 0.5) & (torch.arange(PITCHES) < high + 0.5)


def track_activations(audio: Tensor, activations: PitchActivations, keys: Tensor) -> PitchTrack:
    """From conditioned audio and what was heard in it. A note stays voiced for as long as it rings."""
    times = frame_times(len(activations.onset), ANALYSIS_RATE, ANALYSIS_HOP, device=audio.device)
    pitch, played = _best_path(*likeliest_pitches(activations.sounding, keys))
    rough_hz = held_track(times, midi_to_hz(pitch + activations.tuning), played).f0_hz
    frames = frame(audio, LONGEST_WINDOW, HOP_SAMPLES)
    parts = (refine_pitch(frames[span], rough_hz[span]) for span in spans(len(times), _EM_FRAMES))
    f0_hz, harmonic = map(torch.cat, zip(*parts))
    audible = frame(audio, 2 * HOP_SAMPLES, HOP_SAMPLES).norm(dim=-1) > _QUIET * (2 * HOP_SAMPLES) ** 0.5
    voiced, played = (audible & (played | (harmonic > _HARMONIC))).cpu(), played.cpu()
    for start, stop in runs(voiced):
        voiced[start:stop] = bool(played[start:stop].any())
    return held_track(times, f0_hz, voiced.to(audio.device))


def track_for_resynthesis(audio: Tensor, activations: PitchActivations, keys: Tensor) -> PitchTrack:
    """A note takes over as soon as its harmonics show, between its first trace and the moment at which it speaks."""
    early, late = (track_activations(audio, x, keys) for x in (activations, as_spoken(activations)))
    (changing,) = ((hz_to_midi(early.f0_hz) - hz_to_midi(late.f0_hz)).abs() > 0.5).nonzero(as_tuple=True)
    if not len(changing):
        return late
    frames = frame(audio, LONGEST_WINDOW, HOP_SAMPLES)[changing]
    new, old = (refine_pitch(frames, track.f0_hz[changing])[1] for track in (early, late))
    is_early = torch.zeros_like(late.voiced).index_put((changing,), new > _TAKES_OVER * old)
    return PitchTrack(late.times, early.f0_hz.where(is_early, late.f0_hz), early.voiced | late.voiced)


def held_track(times: Tensor, f0_hz: Tensor, voiced: Tensor) -> PitchTrack:
    """A track whose unvoiced frames take the nearest pitch that sounded."""
    if voiced.any():
        heard = voiced.nonzero()[:, 0]
        f0_hz = f0_hz[heard[interpolate(times, times[heard], torch.arange(len(heard)).to(times)).round().long()]]
    return PitchTrack(times, f0_hz, voiced)


def likeliest_pitches(logits: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """The probabilities and MIDI numbers of each frame's candidates. A pitch between two keys shows in both."""
    chances = logits.sigmoid() * keys.to(logits.device)
    below, _, above = windows(torch.nn.functional.pad(chances, (1, 1)), 1)[:, 1:-1].unbind(-1)
    total = below + chances + above
    strength, index = (total.clamp(max=1) + _OWN_KEY * chances).where(local_maxima(chances, 1), -1).topk(_CANDIDATES)
    return strength, LOWEST_PITCH + index + ((above - below) / (total + 1e-9)).gather(1, index)


def _best_path(strength: Tensor, pitch: Tensor) -> tuple[Tensor, Tensor]:
    """The pitch of each frame and whether it is played, by Viterbi over the candidates."""
    costs = (_SEMITONE * (pitch[:, :, None] - pitch.roll(-1, 0)[:, None]).abs()).clamp(max=_LEAP)
    costs = torch.nn.functional.pad(costs, (0, 1, 0, 1), value=_SWITCH)
    costs[:, -1, -1] = 0
    path = hmm_viterbi(torch.nn.functional.pad(strength, (0, 1), value=_UNVOICED), -costs, -costs[0, -1])
    played = path < _CANDIDATES
    return pitch.gather(1, (path * played)[:, None])[:, 0], played


def refine_pitch(frames: Tensor, f0_hz: Tensor) -> tuple[Tensor, Tensor]:
    """Each frame's exact pitch near ``f0_hz``, and the share of its peaks that are harmonics of it."""
    parts = (_peaks(frames[span], f0_hz[span]) for span in spans(len(frames), _FFT_FRAMES))
    hz, amplitude = map(torch.cat, zip(*parts))
    clusters = cluster_harmonics(hz, amplitude, f0_hz[:, None], harmonics=_HARMONICS)
    return clusters.f0_hz[:, 0], clusters.weights[:, 0]


def _peaks(frames: Tensor, f0_hz: Tensor) -> Peaks:
    seconds = max(PERIODS / float(f0_hz.min()), _SHORTEST_WINDOW)
    size = min(fft_size(round(seconds * ANALYSIS_RATE)), frames.shape[-1])
    first = (frames.shape[-1] - size) // 2
    windowed = frames[:, first : first + size] * pitch_synchronous_window(f0_hz, ANALYSIS_RATE, size)
    return spectral_peaks(magnitude(torch.fft.rfft(windowed, 2 * size)), ANALYSIS_RATE / (2 * size), _PEAKS)
