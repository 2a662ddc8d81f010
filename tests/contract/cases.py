"""One small instance of every public module, and inputs for it."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from torchbow import accompaniment, alignment, expression, features, fitting, pitch, synth, transcription
from torchbow.transcription.deep_kernel import DeepKernelGP

RATE = 8000


class Case(NamedTuple):
    """``inputs(scale, short)`` gives a batch of two: at that amplitude, and of one frame if ``short``."""

    make: Callable
    inputs: Callable
    takes_lengths: bool = False
    per_item: Callable | None = None  # for a module that reduces the batch: the variant that does not


def audio(scale, short):
    return (scale * torch.randn(2, 8 if short else 900),)


def two_sounds(scale, short):
    return *audio(scale, short), *audio(scale, short)


def loss(kind):
    return Case(lambda: kind(RATE, "mean"), two_sounds, True, lambda: kind(RATE, "none"))


def violin_controls(scale, short):
    frames = 1 if short else 5
    level_db = torch.randn(2, frames) + (20 * torch.tensor(scale).log10()).clamp(min=-1000)
    noises = torch.randn(2, frames, 8) - 20, torch.randn(2, frames) - 20
    return (
        300 + 50 * torch.rand(2, frames),
        level_db,
        torch.randn(2, frames, 6),
        *noises,
        0.2 + 0.6 * torch.rand(2, frames),
    )


def peaks(scale, short):
    shape = 2, 1 if short else 3
    hz = 200 * torch.arange(1, 9) * (1 + 0.004 * torch.randn(*shape, 8))
    return hz, scale * (0.5 + torch.rand(*shape, 8)), torch.tensor([202.0, 297.0]).repeat(*shape, 1)


def performance(scale, short):
    frames = 1 if short else 12
    return 10 * scale * torch.randn(2, frames).cumsum(-1) - 30, 10 * scale * torch.randn(2, frames, 3)


def spectrum(scale, short):
    hz, amplitude, f0_hz = peaks(scale, short)
    return hz, amplitude.square(), f0_hz


def pitch_and_level(scale, short):
    return violin_controls(scale, short)[:2]


def beats(scale, short):
    lengths = 0.5 + scale * torch.rand(2, 1 if short else 6)
    return lengths.cumsum(-1), lengths, scale * torch.randn_like(lengths)


class Swing(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.9))

    def forward(self, points):
        return self.gain * points.sin(), 0.1 + points.square()


def states(scale, short):
    return (
        scale * torch.randn(2, 1 if short else 3, 2),
        scale * torch.randn(2, 2),
        torch.eye(2) + 0.1 * torch.randn(2, 2, 2),
    )


def taught_gp():
    gp = transcription.OnlineGP(3, 2, capacity=3)
    for x in torch.linspace(-1, 1, 15).view(5, 3):
        gp.update(x, x[:2])
    return gp


def waveguide(kind):
    return Case(lambda: kind(RATE, hop=0.005, lowest_hz=100, highest_hz=400), pitch_and_level)


CASES = {
    accompaniment.BeatController: Case(accompaniment.BeatController, beats),
    pitch.HarmonicEM: Case(lambda: pitch.HarmonicEM(steps=2), spectrum),
    pitch.HarmonicKMeans: Case(lambda: pitch.HarmonicKMeans(steps=2), spectrum),
    synth.BowedString: waveguide(synth.BowedString),
    synth.Clarinet: waveguide(synth.Clarinet),
    synth.Performer: Case(lambda: synth.Performer(RATE, harmonics=6, width=8), pitch_and_level),
    transcription.CubatureKalmanFilter: Case(lambda: transcription.CubatureKalmanFilter(Swing(), Swing()), states),
    transcription.OnlineGP: Case(taught_gp, lambda scale, short: (scale * torch.randn(2, 1 if short else 4, 3),)),
    transcription.Transcriber: Case(lambda: DeepKernelGP(width=16, inducing=4), audio),
    expression.NotePhases: Case(expression.NotePhases, performance, True),
    expression.SwitchingDynamics: Case(lambda: expression.SwitchingDynamics(primitives=3, steps=2), performance, True),
    features.Loudness: Case(lambda: features.Loudness(RATE), audio, True),
    features.Timbre: Case(lambda: features.Timbre(RATE), audio, True),
    alignment.OnsetStrength: Case(lambda: alignment.OnsetStrength(16000), audio),
    features.CMKLD: Case(lambda: features.CMKLD(RATE, bands=12, learnable=True), audio, True),
    features.ComplexDomain: Case(lambda: features.ComplexDomain(RATE), audio, True),
    features.ComplexMelSpectrum: Case(lambda: features.ComplexMelSpectrum(RATE, bands=12), audio, True),
    features.MFCC: Case(lambda: features.MFCC(RATE), audio, True),
    fitting.MFCCLoss: loss(lambda rate, how: fitting.MFCCLoss(rate, reduction=how)),
    fitting.SpectralLoss: loss(lambda rate, how: fitting.SpectralLoss(rate, reduction=how)),
    fitting.TimbreLoss: loss(lambda rate, how: fitting.TimbreLoss(rate, reduction=how)),
    fitting.WeightedLoss: loss(lambda rate, how: fitting.WeightedLoss([(2, fitting.MFCCLoss(rate))], reduction=how)),
    pitch.HarmonicClustering: Case(pitch.HarmonicClustering, peaks),
    synth.Body: Case(lambda: synth.Body(RATE, "cello"), audio),
    synth.Violin: Case(lambda: synth.Violin(RATE, noise_bands=8), violin_controls),
}
ABSTRACT = {fitting.AudioLoss}
