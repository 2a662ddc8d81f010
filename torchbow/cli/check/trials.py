"""What ``torchbow check`` tries: each op with its gradient, a short job of each kind, and lower precisions."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchbow import alignment, expression, features, fitting, ops, pitch, synth, transcription
from torchbow._internal.precision import without_autocast
from torchbow._internal.random import OwnGenerator
from torchbow.cli.check.agreement import Trial
from torchbow.features.conditioning import conditioned
from torchbow.features.resampling import ANALYSIS_RATE, resample
from torchbow.fitting.learned.examples import Examples, InstrumentLoss, examples_of, initial_instrument
from torchbow.fitting.violin.strings import analyze_strings
from torchbow.io import Audio, load_model
from torchbow.music import Score
from torchbow.music.rolls import Rolls, piano_rolls
from torchbow.synth.controls import InstrumentControls
from torchbow.synth.plain_piano import synthetic_piano
from torchbow.transcription.base import Excerpt, Transcriber
from torchbow.transcription.paper.regression import SparseRegression

_SECONDS = 2.5  # of the phrase
_LONG_REPEATS = 4  # of those seconds: before macOS 15.1, MPS refuses a convolution with over 65,536 outputs
_LOSS_SCALE = 256  # as a GradScaler would, so that small gradients survive float16
_DISCRETE = 0.02  # tolerance where rounding may tip a decision, and move a note by a frame
_HALF = 0.2  # tolerance of a gradient in half precision
_DESCENT = 0.1  # tolerance where steps of descent magnify the rounding


def _seeded() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _with_gradient(function: Callable[[Tensor], Any], shape: Sequence[int], device: torch.device) -> list[Tensor]:
    """The results on random input and, if they have one, the gradient of their energy."""
    x = torch.randn(shape, generator=_seeded()).to(device).requires_grad_()
    results = tree_leaves(function(x))
    energies = [result.square().sum() for result in results if result.requires_grad]
    return [*results, *torch.autograd.grad(energies, x)] if energies else results


@contextmanager
def _tf32(_: torch.device) -> Iterator[None]:
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


def _autocast(device: torch.device) -> torch.autocast:
    return torch.autocast(device.type)


def _with_slope(loss: Tensor, parameter: Tensor) -> list[Tensor]:
    with without_autocast(loss.device.type):
        return [loss, *torch.autograd.grad(_LOSS_SCALE * loss, parameter)]


def _kalman(function: Callable[..., Any], x: Tensor, **options: Any) -> Any:
    eye = torch.eye(4, device=x.device)
    return function(x, 0.9 * eye.roll(1, 0), 0.1 * eye, eye[:2], eye[:2, :2], eye[0], eye, **options)


def _hmm(function: Callable[..., Any], x: Tensor, *, banded: bool = False, **options: Any) -> Any:
    weights = x[0, : x.shape[-1]]
    return function(x, ops.Band(weights[:, :3]) if banded else weights, x[0, 0], **options)


def _oscillators(x: Tensor) -> Tensor:
    return ops.oscillator_bank(220 + x[..., 0], x, sample_rate=ANALYSIS_RATE, hop_samples=160).audio


def _waveguide(kind: Callable[[int], torch.nn.Module], x: Tensor) -> Tensor:
    return kind(44100).to(x.device)(torch.full_like(x, 440), x, generator=_seeded())


def op_trials() -> list[Trial]:
    sequences, tables, costs = (4, 1000, 2), (4, 1000, 8), (4, 200, 200)
    functions: dict[str, tuple[Callable[[Tensor], Any], tuple[int, ...]]] = {
        "kalman_log_likelihood": (partial(_kalman, ops.kalman_log_likelihood), sequences),
        "kalman_filter": (partial(_kalman, ops.kalman_filter), sequences),
        "kalman_smoother": (partial(_kalman, ops.kalman_smoother), sequences),
        "kalman_sample": (lambda x: _kalman(ops.kalman_sample, x, generator=_seeded()), sequences),
        "hmm_log_likelihood": (partial(_hmm, ops.hmm_log_likelihood), tables),
        "hmm_posteriors": (partial(_hmm, ops.hmm_posteriors), tables),
        "the same, in a band": (partial(_hmm, ops.hmm_posteriors, banded=True), tables),
        "hmm_viterbi": (partial(_hmm, ops.hmm_viterbi), tables),
        "hmm_sample": (lambda x: _hmm(ops.hmm_sample, x, generator=_seeded()), tables),
        "dtw": (lambda x: ops.dtw(x.square()), costs),
        "soft_dtw": (lambda x: ops.soft_dtw(x.square()), costs),
        "oscillator_bank": (_oscillators, (4, 100, 30)),
        "Clarinet": (partial(_waveguide, synth.Clarinet), (2, 50)),
        "BowedString": (partial(_waveguide, synth.BowedString), (2, 50)),
    }
    return [Trial(name, partial(_with_gradient, *call)) for name, call in functions.items()]


def job_trials(phrase: Audio, score: Score) -> list[Trial]:
    """The jobs, on the beginning of a phrase."""
    rate = ANALYSIS_RATE
    audio = resample(phrase.samples, phrase.sample_rate, rate)[: round(_SECONDS * rate)]
    heard = alignment.align(phrase.samples, phrase.sample_rate, score).notes
    score = score[heard.onsets < _SECONDS - 0.1]

    def spectrogram(sound: Tensor) -> list[Tensor]:
        """Two fits may sound alike and still differ in phase."""
        return [features.MFCC(rate, window=0.05, hop=0.05)(sound.cpu(), floor=1e-5)]

    def fit_violin(on: torch.device) -> list[Tensor]:
        return spectrogram(fitting.fit_violin(audio[:rate].to(on), rate, steps=2).render())

    def fit_clarinet(on: torch.device) -> list[Tensor]:
        return spectrogram(fitting.fit_waveguide(audio[: rate // 2].to(on), rate, steps=1).render())

    def analyze(on: torch.device) -> list[Tensor]:
        played = expression.analyze(audio.to(on), rate, score)
        return [played.split.dynamics, played.details.attack_end, played.details.level]

    piano = synthetic_piano(heard, _SECONDS, np.random.default_rng(0))

    def transcribe(on: torch.device) -> list[Tensor]:
        notes, confidence = transcription.transcribe(piano.to(on), ANALYSIS_RATE)
        return [notes.onsets, notes.pitches, confidence]

    def labelled(sound: Tensor, model: Transcriber, on: torch.device) -> Excerpt:
        rolls = piano_rolls(heard, len(sound) // model.hop_samples + 1, model.hop)
        return Excerpt(conditioned(sound.to(on), rate)[None], Rolls(*(roll[None].to(on) for roll in rolls)))

    def train(on: torch.device) -> list[Tensor]:
        model = load_model().requires_grad_().train().to(on)
        loss = model.learn(labelled(audio, model, on), _seeded())
        assert loss is not None
        return _with_slope(loss, model.get_parameter("trunk.embed.weight"))

    analysed = analyze_strings(audio, rate, None)
    examples = examples_of(analysed)

    def train_instrument(on: torch.device) -> list[Tensor]:
        loss = InstrumentLoss(initial_instrument(analysed, examples, room=True), examples).to(on)
        excerpt = Examples(InstrumentControls(*(x.to(on) for x in examples.controls)), examples.measured.to(on))
        return _with_slope(loss(excerpt), loss.instrument.out.weight)

    def sparse_gp(on: torch.device) -> list[Tensor]:
        with OwnGenerator():
            model = SparseRegression(frames=100, inducing=50, spectra=1).to(on)
            model.prepare(repeat(labelled(piano, model, on)))
        model.finish()
        return [model.estimate(conditioned(piano.to(on), rate)[None])]

    def long_sounds(on: torch.device) -> list[Tensor]:
        long = piano.repeat(_LONG_REPEATS).to(on)
        return [resample(long, rate, 2 * rate), load_model().to(on).rolls(conditioned(long, rate)).frame]

    training = {"piano": train, "instrument": train_instrument}

    return [
        Trial("fit and render", fit_violin, _DESCENT),
        Trial("fit a clarinet", fit_clarinet, _DESCENT),
        Trial("onsets", lambda on: [alignment.detect_onsets(audio.to(on), rate)], _DISCRETE),
        Trial("align", lambda on: [alignment.align(audio.to(on), rate, score).notes.onsets], _DISCRETE),
        Trial("analyze", analyze, _DISCRETE),
        Trial("retime", lambda on: spectrogram(expression.retime(audio.to(on), rate, score)), _DISCRETE),
        Trial("pitch", lambda on: [pitch.track_pitch(audio.to(on), rate).f0_hz], _DISCRETE),
        Trial("voices", lambda on: [pitch.track_voices(audio.to(on), rate).f0_hz.cpu().nanmedian(0).values], _DISCRETE),
        Trial("transcribe", transcribe, _DISCRETE),
        Trial("long convolutions", long_sounds, _DISCRETE),
        *(Trial(f"train {name}", step, _DESCENT) for name, step in training.items()),
        *(Trial(f"train {name}, autocast", step, _HALF, _autocast) for name, step in training.items()),
        *(Trial(f"train {name}, TF32", step, _DESCENT, _tf32) for name, step in training.items()),
        Trial("transcribe, TF32", transcribe, _DISCRETE, _tf32),
        Trial("sparse GP, TF32", sparse_gp, _DISCRETE, _tf32),
    ]
