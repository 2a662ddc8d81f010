"""Improving a violin's controls by gradient descent, a passage at a time and in place."""

import torch
from torch import Tensor, nn

from torchbow._internal.tensors import Progress, spans, sub_progress, with_progress
from torchbow.fitting.adam import Adam, descend
from torchbow.fitting.descent import Loss, distance_to, minimise
from torchbow.fitting.violin.expected_spectrogram import ExpectedSpectrogram, floor_of
from torchbow.music.units import db_to_amplitude
from torchbow.ops.oscillator import oscillator_bank
from torchbow.synth.impulse_responses import fft_convolve
from torchbow.synth.violin.helmholtz import helmholtz_amplitudes
from torchbow.synth.violin.model import Violin, ViolinControls, ViolinState

_SOUND_FRAMES = 1200  # of a passage
_SOUND_RATES = {"f0_hz": 2e-4, "level_db": 0.3, "playing_db": 1.0, "bow_noise_db": 1.5, "attack_db": 1.0}
_BODY_RATES = {"gain_db": 0.1, "log_frequency": 5e-4, "log_quality": 0.01}

_AVERAGE_FRAMES, _CONTEXT_FRAMES = 400, 8  # a passage that stays in the CPU's cache, and what rings or reaches into it
_ATTACK_MARGIN_DB = 6.0  # the analysis gave what lies between the harmonics to both noises
_AVERAGE_RATES = {"f0_hz": 5e-4, "level_db": 0.2, "playing_db": 1.2, "bow_noise_db": 2.0, "attack_db": 1.0}


@torch.enable_grad()
def refine_on_average(
    violin: Violin, strings: ViolinControls, target: Tensor, steps: int, progress: Progress | None
) -> None:
    """The tone is synthesised, and the noise is taken at its expected power, so that no one draw of it is fitted."""
    hop, frames = violin.hop_samples, strings.f0_hz.shape[1]
    spectrogram = ExpectedSpectrogram(violin)
    measured = spectrogram.measured(nn.functional.pad(target, (0, hop)))[:frames]
    with torch.no_grad():
        response = violin.body.impulse_response()
    floor = floor_of(measured)
    source = helmholtz_amplitudes(strings.playing_db.shape[-1], target)

    def expected(controls: ViolinControls) -> Tensor:
        gains = db_to_amplitude(controls.level_db[..., None] + controls.playing_db) * controls.voicing[..., None]
        tone = oscillator_bank(controls.f0_hz, source * gains, sample_rate=violin.sample_rate, hop_samples=hop).audio
        tone = fft_convolve(tone.sum(0), response)[: tone.shape[-1]]
        attack = spectrogram.attack(controls, violin.attack_noise.posterior)
        return spectrogram.bands_of(tone) + spectrogram.noise(controls) + attack

    strings.attack_db.sub_(_ATTACK_MARGIN_DB)
    for span in with_progress(spans(frames, _AVERAGE_FRAMES), progress):
        wider = slice(max(span.start - _CONTEXT_FRAMES, 0), span.stop + _CONTEXT_FRAMES)
        start = ViolinControls(*(control[:, wider] for control in strings))
        changes = {name: torch.zeros_like(getattr(start, name)) for name in _AVERAGE_RATES}
        adam = Adam(zip(changes.values(), _AVERAGE_RATES.values()), steps)
        index = torch.arange(start.f0_hz.shape[1], device=target.device) + wider.start
        counted = (index >= span.start - _CONTEXT_FRAMES // 2) & (index < span.stop + _CONTEXT_FRAMES // 2)
        for _ in range(steps):
            errors = spectrogram.distance(expected(_changed(start, changes)), measured[wider], floor)
            descend((errors * counted).mean(), adam)
        own = slice(span.start - wider.start, span.stop - wider.start)
        for whole, part in zip(strings, _changed(start, changes)):
            whole[:, span] = part[:, own].detach().clone()


def _changed(start: ViolinControls, changes: dict[str, Tensor]) -> ViolinControls:
    """The pitch moves by ratios, and the levels by decibels."""
    levels = {name: getattr(start, name) + change for name, change in changes.items() if name != "f0_hz"}
    return start._replace(f0_hz=start.f0_hz * changes["f0_hz"].exp(), **levels)


def refine_on_sound(
    violin: Violin,
    strings: ViolinControls,
    target: Tensor,
    loss: Loss,
    steps: int,
    seed: int,
    progress: Progress | None,
) -> None:
    """Through the whole synthesiser, with the noise of ``seed``. The body moves if one passage holds the take."""
    hop, passages = violin.hop_samples, spans(strings.f0_hz.shape[1] - 1, _SOUND_FRAMES)
    learns_body = len(passages) == 1 and violin.body.response is None
    body = [(violin.body.get_parameter(name), rate) for name, rate in _BODY_RATES.items() if learns_body]
    state = ViolinState(seed + torch.arange(len(strings.f0_hz), device=target.device))
    done = strings.over_frames(lambda x: x[:1])
    for k, span in enumerate(passages):
        with torch.no_grad():
            _, state = violin.stream(done, state)
        done = ViolinControls(*(control[:, span.start + 1 : span.stop + 1] for control in strings))
        told = sub_progress(progress, k / len(passages), (k + 1) / len(passages))
        fitted = _fit_passage(violin, done, state, target[span.start * hop : span.stop * hop], loss, steps, body, told)
        for view, values in zip(done, fitted):
            view.copy_(values.detach())


def _fit_passage(
    violin: Violin,
    start: ViolinControls,
    state: ViolinState,
    wanted: Tensor,
    loss: Loss,
    steps: int,
    body: list[tuple[nn.Parameter, float]],
    progress: Progress | None,
) -> ViolinControls:
    changes = {name: torch.zeros_like(getattr(start, name)) for name in _SOUND_RATES}
    with torch.no_grad():
        distance = distance_to(wanted, loss, violin.sample_rate)

    def distances() -> Tensor:
        return distance(violin.stream(_changed(start, changes), state)[0].sum(0)[: len(wanted)])

    minimise(distances, Adam([*zip(changes.values(), _SOUND_RATES.values()), *body], steps), progress)
    return _changed(start, changes)
