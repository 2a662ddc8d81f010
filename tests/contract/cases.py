"""One small instance of every public module and op, and inputs for it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.utils._pytree import tree_leaves

from torchbow import (
    accompaniment,
    alignment,
    expression,
    features,
    fitting,
    hearing,
    ops,
    pitch,
    ssm,
    synth,
    transcription,
)
from torchbow.synth.learned.fluctuation import Fluctuation

RATE = 8000
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


class Case(NamedTuple):
    """``inputs(scale, short)`` gives a batch of two: at that amplitude, and of one frame if ``short``."""

    make: Callable
    inputs: Callable
    takes_lengths: bool = False
    per_item: Callable | None = None  # for a module that reduces the batch: the variant that does not
    shows_nan: bool = True  # False if a NaN in the first input means something: a missing value, or a rest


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


def excerpt(scale, short):
    frames = 1 if short else 10
    return scale * torch.randn(2, 80 * frames), 300 + 50 * torch.rand(2, frames), torch.randn(2, frames) - 20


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


def named_controls(scale, short):
    f0_hz, level_db = pitch_and_level(scale, short)
    return f0_hz, level_db, *(0.2 + 0.6 * torch.rand_like(f0_hz) for _ in range(6))


def instrument():
    made = synth.Instrument(RATE, room=synth.Room(RATE, decay=0.05), pitches=(60, 72), width=8)
    made.fluctuation = Fluctuation(made.harmonics, 64)
    torch.nn.init.normal_(made.out.weight, std=0.1)
    return made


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


def series(scale, short):
    return 10 * scale * torch.randn(2, 1 if short else 6, 3), torch.randn(2, 1 if short else 6, 1)


CASES = {
    ssm.SwitchingLDS: Case(lambda: ssm.SwitchingLDS(2, 2, 3, inputs=1, steps=2), series, True, shows_nan=False),
    ssm.LinearGaussianModel: Case(lambda: ssm.LinearGaussianModel(2, 3, inputs=1), series, True, shows_nan=False),
    ssm.HiddenMarkovModel: Case(lambda: ssm.HiddenMarkovModel(2, 3), lambda *x: series(*x)[:1], True, shows_nan=False),
    ssm.AutoregressiveHMM: Case(
        lambda: ssm.AutoregressiveHMM(2, 3, 2), lambda *x: series(*x)[:1], True, shows_nan=False
    ),
    accompaniment.BeatController: Case(accompaniment.BeatController, beats, shows_nan=False),
    pitch.HarmonicEM: Case(lambda: pitch.HarmonicEM(steps=2), spectrum),
    pitch.HarmonicKMeans: Case(lambda: pitch.HarmonicKMeans(steps=2), spectrum),
    synth.BowedString: waveguide(synth.BowedString),
    synth.Clarinet: waveguide(synth.Clarinet),
    synth.ControlHead: Case(
        lambda: synth.ControlHead({"force": (0.5, 3.0), "bands": (-6.0, 6.0, 3)}),
        lambda scale, short: (scale * torch.randn(2, 1 if short else 5, 4),),
    ),
    fitting.Encoder: Case(lambda: fitting.Encoder(synth.Clarinet(RATE), width=4), excerpt),
    synth.Performer: Case(lambda: synth.Performer(RATE, harmonics=6, width=8), pitch_and_level),
    transcription.CubatureKalmanFilter: Case(
        lambda: transcription.CubatureKalmanFilter(Swing(), Swing()), states, shows_nan=False
    ),
    transcription.OnlineGP: Case(taught_gp, lambda scale, short: (scale * torch.randn(2, 1 if short else 4, 3),)),
    transcription.DeepKernelGP: Case(lambda: transcription.DeepKernelGP(width=16, inducing=4, touch=4), audio),
    expression.NotePhases: Case(expression.NotePhases, performance, True),
    expression.SwitchingDynamics: Case(lambda: expression.SwitchingDynamics(primitives=3, steps=2), performance, True),
    features.Loudness: Case(lambda: features.Loudness(RATE), audio, True),
    features.Timbre: Case(lambda: features.Timbre(RATE), audio, True),
    hearing.Ear: Case(lambda: hearing.Ear(16000), audio),
    alignment.OnsetStrength: Case(lambda: alignment.OnsetStrength(16000), audio),
    features.CMKLD: Case(lambda: features.CMKLD(RATE, bands=12, learnable=True), audio, True),
    features.ComplexDomain: Case(lambda: features.ComplexDomain(RATE), audio, True),
    features.ComplexMelSpectrum: Case(lambda: features.ComplexMelSpectrum(RATE, bands=12), audio, True),
    features.MFCC: Case(lambda: features.MFCC(RATE), audio, True),
    fitting.MFCCLoss: loss(lambda rate, how: fitting.MFCCLoss(rate, reduction=how)),
    fitting.SpectralLoss: loss(lambda rate, how: fitting.SpectralLoss(rate, reduction=how)),
    fitting.TimbreLoss: loss(lambda rate, how: fitting.TimbreLoss(rate, reduction=how)),
    fitting.WeightedLoss: loss(lambda rate, how: fitting.WeightedLoss([(2, fitting.MFCCLoss(rate))], reduction=how)),
    fitting.TransportLoss: loss(lambda rate, how: fitting.TransportLoss(rate, reduction=how)),
    synth.Room: Case(lambda: synth.Room(RATE, decay=0.1), audio),
    synth.Instrument: Case(instrument, named_controls, shows_nan=False),
    pitch.HarmonicClustering: Case(pitch.HarmonicClustering, peaks),
    synth.Body: Case(lambda: synth.Body(RATE, "cello"), audio),
    synth.Violin: Case(lambda: synth.Violin(RATE, noise_bands=8), violin_controls, shows_nan=False),
}
ABSTRACT = {transcription.Transcriber, fitting.AudioLoss, synth.Synthesiser}


class Op(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *inputs, **options):
        return self.function(*inputs, **options)


def op(function, inputs, **options):
    return Case(lambda: Op(function), inputs, **options)


def kalman(function, **fixed):
    def run(y, transition, root, emission, mean, **options):
        cov = root @ root.mT + 0.5 * torch.eye(3, dtype=y.dtype, device=y.device)
        matrices = (x[..., None, :, :] for x in (transition, cov, emission, cov[..., :2, :2]))
        drive = ops.Drive(transition_bias=mean[..., None, :], emission_bias=mean[..., None, :2])
        return function(y, *matrices, mean, cov, drive=drive, **fixed, **options)

    def inputs(scale, short):
        y = scale * torch.randn(2, 1 if short else 5, 2)
        return y, 0.4 * torch.randn(2, 3, 3), torch.randn(2, 3, 3), torch.randn(2, 2, 3), torch.randn(2, 3)

    return op(run, inputs, shows_nan=False)


def hmm(function, wrap=lambda weights: weights):
    def run(emission, weights, initial):
        return function(emission, wrap(weights[..., None, :, :]), initial)

    def inputs(scale, short):
        return 10 * scale * torch.randn(2, 1 if short else 5, 3), torch.randn(2, 3, 3), torch.randn(2, 3)

    return op(run, inputs)


def costs(scale, short):
    return (10 * scale * torch.rand(2, 1 if short else 4, 5),)


def partials(scale, short):
    frames = 2 if short else 4
    return 300 + 50 * torch.rand(2, frames), scale * torch.randn(2, frames, 3)


OPS = {
    "kalman_log_likelihood": kalman(ops.kalman_log_likelihood),
    "kalman_filter": kalman(ops.kalman_filter, missing="channel"),
    "kalman_smoother": kalman(ops.kalman_smoother),
    "hmm_log_likelihood": hmm(ops.hmm_log_likelihood),
    "hmm_posteriors": hmm(ops.hmm_posteriors),
    "banded_posteriors": hmm(ops.hmm_posteriors, ops.Band),
    "dtw": op(ops.dtw, costs),
    "soft_dtw": op(ops.soft_dtw, costs),
    "oscillator_bank": op(lambda *x: ops.oscillator_bank(*x, sample_rate=RATE, hop_samples=16).audio, partials),
}
EVERY_CASE = {kind.__name__: case for kind, case in CASES.items()} | OPS


def build(case, scale=0.1, short=False, dtype=torch.float32, device=DEVICE, per_item=False):
    module = (case.per_item if per_item and case.per_item else case.make)()
    return module.to(device, dtype), [x.to(device, dtype).requires_grad_() for x in case.inputs(scale, short)]


def build_for_tracing(case):
    """With one round of any iteration: tracing is slow, and further rounds only repeat its graph."""
    module, inputs = build(case, dtype=torch.float64)
    if hasattr(module, "steps"):
        module.steps = 1
    return module, inputs


def floats(result):
    return tuple(x for x in tree_leaves(result) if isinstance(x, torch.Tensor) and x.is_floating_point())


def call(module, *inputs, **options):
    torch.manual_seed(1)
    return floats(module(*inputs, **options))


def energy(outputs):
    """A number that depends on every output, unevenly, so that no derivative vanishes by symmetry."""
    return sum((x.double() if x.dtype == torch.float64 else x.float()).add(0.3).square().sum() for x in outputs)


def gradients(module, inputs, outputs):
    wanted = [*inputs, *(p for p in module.parameters() if p.requires_grad)]
    return torch.autograd.grad(energy(outputs), wanted, materialize_grads=True)
