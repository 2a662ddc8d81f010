"""A bowed recording taken apart in closed form: its level, a body, and the controls of one or two strings."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, as_recording
from torchbow._internal.tensors import runs
from torchbow.features.conditioning import LEVEL, conditioned
from torchbow.features.frames import loud_level
from torchbow.features.resampling import resample
from torchbow.fitting.violin.paper import estimate_controls
from torchbow.hearing.offline import PitchActivations, run_ear_both_ways
from torchbow.music.units import power_to_db
from torchbow.pitch.one_voice import PitchTrack, held_track, keys_between, track_for_resynthesis
from torchbow.pitch.separation import separate_voices
from torchbow.pitch.voices import Voices, voices_of
from torchbow.synth.controls import OFF_DB
from torchbow.synth.impulse_responses import resample_response
from torchbow.synth.violin.body import Body, family_for, get_family
from torchbow.synth.violin.model import Violin, ViolinControls

_HIGHEST_RATE = 48000
_DOUBLE_STOP_FRAMES = 15  # shorter ones are slurs and ringing strings
_DOUBTED = -1.0  # the logit under which a pitch cannot be a voice
_SLACK = 0.85  # of the lowest string's pitch: a baroque tuning, or a string that is tuned down
_RARELY = 0.02  # of the frames: pitches lower than that share are taken for errors


class StringAnalysis(NamedTuple):
    """``target`` is the recording at the violin's rate, after a gain of ``-gain_db``. ``strings`` is a batch."""

    target: Tensor
    gain_db: Tensor
    violin: Violin
    strings: ViolinControls
    activations: PitchActivations
    voiced: Tensor
    family: str | None  # if the caller named it


@torch.no_grad()
def analyze_strings(
    audio: Samples, sample_rate: int, family: str | None, response: Tensor | None = None
) -> StringAnalysis:
    """Without a ``family``, the lowest pitches choose it. ``response`` is a measured body's, at ``sample_rate``."""
    named = family
    rate, keys = min(sample_rate, _HIGHEST_RATE), keys_between()
    if family is not None:
        keys = keys_between(_SLACK * get_family(family).lowest_hz, get_family(family).highest_hz)
    target = resample(as_recording(audio).detach().float(), sample_rate, rate)
    target = target - target.mean()
    scale = (loud_level(target, rate)[0] / LEVEL).clamp(min=1e-7)
    target /= scale

    listened = conditioned(target, rate)
    activations, settled = run_ear_both_ways(listened)
    track = track_for_resynthesis(listened, settled, keys)
    if family is None:
        pitches = track.f0_hz[track.voiced]
        family = family_for(float(pitches.quantile(_RARELY))) if len(pitches) else "violin"
    violin = Violin(rate, Body(rate, family, response=resample_response(response, sample_rate, rate))).to(target.device)
    strings = _strings(target, *two_strings(listened, settled, track, _SLACK * get_family(family).lowest_hz), violin)
    return StringAnalysis(target, power_to_db(scale.square()), violin, strings, activations, track.voiced, named)


def two_strings(
    audio: Tensor, settled: PitchActivations, track: PitchTrack, lowest_hz: float
) -> tuple[list[PitchTrack], Voices]:
    """The track alone, or the upper and the lower string's if there are double stops; and the voices within those."""
    two_heard = (settled.sounding > _DOUBTED).sum(-1) > 1
    if not any(stop - start >= _DOUBLE_STOP_FRAMES for start, stop in runs(two_heard)):
        return [track], Voices(track.times, track.f0_hz[:, None])
    voices = voices_of(audio, settled, 2)
    pitches, double = voices.f0_hz, torch.zeros_like(track.voiced)
    for start, stop in runs((pitches > lowest_hz).all(-1)):
        double[start:stop] = stop - start >= _DOUBLE_STOP_FRAMES
    together = voices._replace(f0_hz=pitches.where(double[:, None], torch.nan))
    if not double.any():
        return [track], together
    upper = PitchTrack(track.times, pitches[:, 0].where(double, track.f0_hz), track.voiced | double)
    return [upper, held_track(track.times, pitches[:, 1], double)], together


def _strings(audio: Tensor, tracks: list[PitchTrack], together: Voices, violin: Violin) -> ViolinControls:
    lowest_hz = min(float(string.f0_hz.min()) for string in tracks)
    if len(tracks) == 1:
        return ViolinControls(*(x[None] for x in estimate_controls(audio, tracks[0], violin, lowest_hz=lowest_hz)))
    second = separate_voices(audio, violin.sample_rate, together)[1]
    main = estimate_controls(audio - second, tracks[0], violin, lowest_hz=lowest_hz)
    other = estimate_controls(second, tracks[1], violin, lowest_hz=lowest_hz, learn=False)
    other.bow_noise_db.fill_(OFF_DB)  # the first string carries all of it
    return ViolinControls(*map(torch.stack, zip(main, other)))
