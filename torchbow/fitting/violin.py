"""From a recording of a violin, viola or cello to its controls."""

import warnings

import torch
from torch import Tensor, nn
from torch.distributions import constraints

from torchbow._checks import (
    Samples,
    as_recording,
)
from torchbow._tensors import Progress, reporting, runs, spans
from torchbow.features.conditioning import LEVEL
from torchbow.features.frames import loud_level
from torchbow.features.resampling import resample
from torchbow.fitting.descent import Loss, fit
from torchbow.fitting.violin_analysis import analyse
from torchbow.music.units import power_to_db
from torchbow.pitch.one_voice import PitchTrack, held_track, track_pitch
from torchbow.pitch.separation import separate_voices
from torchbow.pitch.voices import track_voices
from torchbow.synth.body import Body, Modes, instrument_named
from torchbow.synth.violin import OFF_DB, Violin, ViolinControls, ViolinState
from torchbow.synth.violin_fit import ViolinFit

_HIGHEST_RATE = 48000
_PASSAGE_FRAMES, _DOUBLE_STOP_FRAMES = 1200, 15
_RATES = {"f0_hz": 2e-4, "level_db": 0.3, "playing_db": 1.0, "bow_noise_db": 1.5, "attack_db": 1.0}
_BODY_RATES = {"violin.body.gain_db": 0.1, "violin.body.log_frequency": 5e-4, "violin.body.log_quality": 0.01}


class _Passage(nn.Module):
    """The strings, as a batch, going on from a fixed state, and so with fixed noise."""

    def __init__(self, violin: Violin, state: ViolinState, length: int) -> None:
        super().__init__()
        self.violin, self.state, self.length = violin, state, length

    def forward(self, **controls: Tensor) -> Tensor:
        return self.violin.stream(ViolinControls(**controls), self.state)[0].sum(0)[: self.length]


def fit_violin(
    audio: Samples,
    sample_rate: int,
    *,
    instrument: str = "violin",
    response: Samples | None = None,
    loss: Loss = "both",
    steps: int = 20,
    seed: int = 0,
    progress: Progress | None = None,
) -> ViolinFit:
    """Analyse a recording in closed form, and refine every control by gradient descent.

    A long take is refined twelve seconds at a time, each passage going on from the one before. Where two
    pitches sound together for 0.15 s or more, the lower one goes to a second string.

    Args:
        audio: The recording, ``(samples,)``.
        sample_rate: Samples a second.
        instrument: ``"violin"``, ``"viola"`` or ``"cello"``: the range of pitches and the body to start from.
        response: A measured body response at ``sample_rate``, used as it is in place of the modes.
        loss: As in :func:`fit`. A module of your own hears the audio at 48 kHz if ``sample_rate`` is higher.
        steps: Steps of gradient descent; 0 gives the closed-form analysis.
        seed: Which noise the fit is made with, and plays.
        progress: Told the fraction that is done.
    """
    audio = as_recording(audio)
    kind, rate = instrument_named(instrument), min(sample_rate, _HIGHEST_RATE)
    target = resample(audio.detach().float(), sample_rate, rate)
    target = target - target.mean()
    scale = loud_level(target, rate) / LEVEL
    target /= scale.clamp(min=1e-7)
    track = track_pitch(target, rate, lowest_hz=0.85 * kind.lowest_hz, highest_hz=kind.highest_hz)
    if not track.voiced.any():
        warnings.warn(f"no {instrument} pitch was found, so the fit holds only noise or silence", stacklevel=2)

    if response is not None:
        response = _from_direct_sound(as_recording(response).detach().to(target), sample_rate)
    heard = None if response is None else resample(response, sample_rate, rate) * sample_rate / rate
    violin = Violin(rate, Body(rate, instrument, response=heard)).to(audio.device)
    with torch.no_grad():
        controls = _analyse_strings(target, track, violin)
    if steps:
        _refine(violin, controls, target, loss, steps, seed, progress)
    controls = controls._replace(level_db=controls.level_db + power_to_db(scale.clamp(min=1e-7).square()))
    first, *second = (ViolinControls(*string) for string in zip(*controls))
    modes = Modes(*(x.detach() for x in violin.body.modes))
    playing = first, violin.frame_rate, sample_rate, len(audio)
    return ViolinFit(
        *playing, instrument, modes, violin.attack_noise.posterior, response, seed, next(iter(second), None)
    )


def _analyse_strings(audio: Tensor, track: PitchTrack, violin: Violin) -> ViolinControls:
    """The controls of one string, or of two if there are double stops, as a batch."""
    voices = track_voices(audio, violin.sample_rate, voices=2)
    pitches, double = voices.f0_hz, torch.zeros_like(track.voiced)
    for start, stop in runs((pitches > 0.85 * violin.body.instrument.lowest_hz).all(-1)):
        double[start:stop] = stop - start >= _DOUBLE_STOP_FRAMES
    if not double.any():
        return ViolinControls(*(x[None] for x in analyse(audio, track, violin, lowest_hz=float(track.f0_hz.min()))))
    upper = PitchTrack(track.times, pitches[:, 0].where(double, track.f0_hz), track.voiced | double)
    lower, lowest_hz = (
        held_track(track.times, pitches[:, 1], double),
        float(min(upper.f0_hz.min(), pitches[double].min())),
    )
    second = separate_voices(
        audio, violin.sample_rate, voices._replace(f0_hz=pitches.where(double[:, None], torch.nan))
    )[1]
    main = analyse(audio - second, upper, violin, lowest_hz=lowest_hz)
    other = analyse(second, lower, violin, lowest_hz=lowest_hz, learn=False)
    other = other._replace(
        bow_noise_db=torch.full_like(other.bow_noise_db, OFF_DB)
    )  # the first string carries all of it
    return ViolinControls(*map(torch.stack, zip(main, other)))


def _from_direct_sound(response: Tensor, sample_rate: int) -> Tensor:
    """At most half a second of a response, without its leading delay, at unit energy."""
    start = int((response.abs() >= 0.05 * response.abs().max()).int().argmax())
    response = response[max(start - sample_rate // 2000, 0) :][: sample_rate // 2]
    return response / response.norm().clamp(min=1e-20)


def _refine(
    violin: Violin,
    controls: ViolinControls,
    target: Tensor,
    loss: Loss,
    steps: int,
    seed: int,
    progress: Progress | None,
) -> None:
    """Improve the controls in place. The body moves with them only if one passage holds the whole take."""
    hop, passages = violin.hop_samples, spans(controls.f0_hz.shape[1] - 1, _PASSAGE_FRAMES)
    rates = _RATES | (_BODY_RATES if len(passages) == 1 and violin.body.response is None else {})
    state, done = (
        ViolinState(seed + torch.arange(len(controls.f0_hz), device=target.device)),
        controls.over_frames(lambda x: x[:1]),
    )
    for span in reporting(passages, progress if len(passages) > 1 else None):
        with torch.no_grad():
            _, state = violin.stream(done, state)
        done = ViolinControls(*(control[:, span.start + 1 : span.stop + 1] for control in controls))
        wanted = target[span.start * hop : span.stop * hop]
        result = fit(
            _Passage(violin, state, len(wanted)),
            wanted,
            done._asdict(),
            sample_rate=violin.sample_rate,
            loss=loss,
            steps=steps,
            learning_rate=rates,
            constraints={"f0_hz": constraints.positive},
            progress=progress if len(passages) == 1 else None,
        )
        for view, fitted in zip(done, result.controls.values()):
            view.copy_(fitted)
