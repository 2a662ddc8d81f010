"""Any number of pitches at once: the ear proposes them, harmonic clustering places them, and they are linked."""

import math
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import Samples
from torchbow._internal.tensors import Progress, median_along, runs, spans, windows
from torchbow.features.conditioning import conditioned
from torchbow.features.frames import frame, frame_times, magnitude
from torchbow.features.loudness import loudness_of
from torchbow.features.peaks import spectral_peaks
from torchbow.features.resampling import ANALYSIS_HOP, ANALYSIS_RATE, HOP_SAMPLES
from torchbow.hearing.network import LOWEST_PITCH
from torchbow.hearing.offline import PitchActivations, run_ear
from torchbow.music.units import hz_to_midi, midi_to_hz
from torchbow.pitch.clustering import cluster_harmonics
from torchbow.pitch.one_voice import keys_between, solo_activations, track_activations

MOST_VOICES = 8

_FURTHEST = 1.04  # the ratio by which clustering may move a pitch: two thirds of a semitone
_TWIN = 0.02  # the log ratio within which two pitches are one
_SOUNDING = 0.5
_RING_DB, _SURE = 25.0, 4.0  # what is this far under its surroundings is a note only at this logit
_WINDOW = 1280
_BIN_HZ = ANALYSIS_RATE / (2 * _WINDOW)
_STALE, _STALE_COST = 30, 16.0  # frames after which a voice counts as resting, and its return in semitones²
_SURROUNDINGS, _MOMENT = 100, 8  # frames to either side
_OWN_NOTE = 0.8  # the probability from which a key is a note, and not the spill of its neighbour
_FIFTH = 7
_HOLLOW, _ECHOED = 0.02, 0.15  # a phantom's amplitude over the highest peak's, and the least probability of its sources
_OVERLAP_FRAMES = 15  # for which one note may ring into the next
_VOICE_SHARE, _VOICE_FRAMES = 0.02, 100  # either is enough sound for a further voice
_LOW_HARMONICS, _HARMONICS, _SPARE_PEAKS = 6, 12, 4
_NARROW = 0.008  # the width that clusters start from, once the low harmonics have found them
_CHUNK = 500  # frames


class Voices(NamedTuple):
    """``times`` is ``(frames,)``. ``f0_hz`` is ``(frames, voices)``, highest voice first, and NaN in its rests."""

    times: Tensor
    f0_hz: Tensor


@torch.no_grad()
def track_voices(
    audio: Samples, sample_rate: int, *, voices: int | None = None, progress: Progress | None = None
) -> Voices:
    """Every pitch in a recording ``(samples,)``, every 10 ms.

    Args:
        audio: The recording.
        sample_rate: Sample rate in Hz.
        voices: The most that sound at once, if that is known.
        progress: Told the fraction that is done.

    Returns:
        The frames' times, and each voice's pitch in Hz, ``(frames, voices)``, NaN where it rests.

    Example:
        >>> import torch
        >>> from torchbow import pitch, synth
        >>> violin = synth.Violin(16000)
        >>> sixth = violin(torch.tensor([[330.0], [554.0]]).expand(2, 100), torch.tensor(-20.0)).sum(0)
        >>> pitch.track_voices(sixth.detach(), 16000, voices=2).f0_hz[50].round().tolist()
        [554.0, 330.0]
    """
    if voices is not None and not 1 <= voices <= MOST_VOICES:
        raise ValueError(f"the number of voices lies between 1 and {MOST_VOICES}, not {voices}")
    audio = conditioned(audio, sample_rate)
    if voices != 1:
        return voices_of(audio, run_ear(audio, progress), voices)
    f0_hz = _solo(audio, solo_activations(audio, progress))
    return Voices(frame_times(len(f0_hz), ANALYSIS_RATE, ANALYSIS_HOP, device=audio.device), f0_hz[:, None])


def voices_of(audio: Tensor, activations: PitchActivations, voices: int | None) -> Voices:
    """From conditioned audio and the ear's settled activations."""
    times = frame_times(len(activations.onset), ANALYSIS_RATE, ANALYSIS_HOP, device=audio.device)
    candidates = (_candidates(audio, activations, span) for span in spans(len(activations.onset), 2 * _CHUNK))
    chances, keys = map(torch.cat, zip(*candidates))
    active = chances > _SOUNDING
    count = _count(active.sum(-1)) if voices is None else voices
    f0_hz = _refine_pitches(audio, midi_to_hz(keys[:, :count] + LOWEST_PITCH + activations.tuning), active[:, :count])
    return Voices(times, _link_voices(f0_hz))


def _solo(audio: Tensor, activations: PitchActivations) -> Tensor:
    """One voice, without the ring of its strings and its room after each note."""
    track = track_activations(audio, activations, keys_between())
    loudness = loudness_of(audio, ANALYSIS_RATE)
    sureness = activations.sounding.amax(-1)
    loud = loudness > windows(loudness, _SURROUNDINGS).amax(-1) - _RING_DB
    least, most = windows(sureness, _MOMENT).aminmax(dim=-1)
    return track.f0_hz.where(track.voiced & (loud | (least > _SURE)) & (most > 0), torch.nan)


def _candidates(audio: Tensor, activations: PitchActivations, span: slice) -> tuple[Tensor, Tensor]:
    """The likeliest keys of each frame. A pitch between two keys shows in both, so a key takes in a weak neighbour."""
    chances = activations.sounding[span].sigmoid()
    chances = chances * ~_subharmonics(_spectra(audio, span), chances, activations.tuning)
    below, _, above = windows(torch.nn.functional.pad(chances, (1, 1)), 1)[:, 1:-1].unbind(-1)
    neighbour = below.maximum(above)
    whole = torch.where(chances > neighbour, chances + neighbour * (1 - chances), chances * (chances > _OWN_NOTE))
    best, keys = whole.topk(MOST_VOICES)
    lean = ((above - below) / (below + chances + above + 1e-6)).where(neighbour < _OWN_NOTE, 0)
    return best, keys + lean.gather(1, keys)


def _spectra(audio: Tensor, span: slice) -> Tensor:
    """Magnitudes up to 6 kHz."""
    first = max(span.start - _WINDOW // HOP_SAMPLES, 0)
    frames = frame(audio[first * HOP_SAMPLES : span.stop * HOP_SAMPLES + _WINDOW], _WINDOW, HOP_SAMPLES)
    windowed = frames[span.start - first : span.stop - first] * torch.hann_window(_WINDOW, device=audio.device)
    return magnitude(torch.fft.rfft(windowed, 2 * _WINDOW)[:, : _WINDOW * 3 // 4])


def _subharmonics(spectra: Tensor, chances: Tensor, tuning: float) -> Tensor:
    """Keys that only echo two voices a fifth apart, an octave below them, and have no fundamental of their own."""
    bins = midi_to_hz(LOWEST_PITCH + tuning + torch.arange(chances.shape[1], device=chances.device)) / _BIN_HZ
    higher = torch.nn.functional.pad(chances, (0, 12 + _FIFTH))
    hollow = spectra[:, bins.round().long()] < _HOLLOW * spectra.amax(-1, keepdim=True)
    return hollow & (higher[:, 12:-_FIFTH].minimum(higher[:, 12 + _FIFTH :]) > _ECHOED)


def _count(sounding: Tensor) -> int:
    """The most voices that sound together for longer than notes overlap."""
    enough = min(_VOICE_SHARE * int((sounding > 0).sum()), _VOICE_FRAMES)
    for count in range(int(sounding.max()), 1, -1):
        lengths = [stop - start for start, stop in runs(sounding >= count)]
        if sum(length for length in lengths if length >= _OVERLAP_FRAMES) >= enough > 0:
            return count
    return int(sounding.any())


def _refine_pitches(audio: Tensor, f0_hz: Tensor, active: Tensor) -> Tensor:
    """The low harmonics find each pitch, and all of them then place it. Two clusters on one pitch are one voice."""
    if not active.any():
        return f0_hz * torch.nan
    parts = []
    for span in spans(len(f0_hz), _CHUNK):
        peaks = spectral_peaks(_spectra(audio, span), _BIN_HZ, _HARMONICS * f0_hz.shape[1] + _SPARE_PEAKS)
        rough = cluster_harmonics(*peaks, f0_hz[span], active=active[span], harmonics=_LOW_HARMONICS, steps=2).f0_hz
        fine = cluster_harmonics(*peaks, rough, active=active[span], harmonics=_HARMONICS, width=_NARROW, steps=2)
        parts.append(fine.f0_hz)
    found = torch.cat(parts).clamp(f0_hz / _FURTHEST, f0_hz * _FURTHEST).where(active, torch.nan)
    twin = ((found[:, :, None] / found[:, None]).log().abs() < _TWIN).tril(-1).any(-1)
    return found.masked_fill(twin, torch.nan)


def _link_voices(f0_hz: Tensor) -> Tensor:
    """Give each frame's pitches, in order of height, to the voices that were nearest to them last."""
    ordered = f0_hz.nan_to_num().sort(descending=True).values.cpu()
    voices = f0_hz.shape[1]
    counts, pitches = (ordered > 0).sum(-1), hz_to_midi(ordered.clamp(min=1))
    if voices < 2 or not counts.any():
        return f0_hz
    fullest = median_along(pitches[counts == counts.max()], 0)
    last, seen, rows = fullest.tolist(), [-_STALE] * voices, []
    for now, (row, count) in enumerate(zip(pitches.tolist(), counts.tolist())):
        idle = [_STALE_COST * (now - when > _STALE) for when in seen]
        costs = {
            slots: sum((pitch - last[slot]) ** 2 + idle[slot] for pitch, slot in zip(row, slots))
            for slots in combinations(range(voices), count)
        }
        rows.append([math.nan] * voices)
        for pitch, slot in zip(row, min(costs, key=costs.__getitem__)):
            rows[-1][slot] = last[slot] = pitch
            seen[slot] = now
    return midi_to_hz(torch.tensor(rows)).to(f0_hz)
