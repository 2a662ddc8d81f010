"""An instrument as one step of standard operators with explicit state, for ONNX Runtime or plain torch.

It is the violin model, its body and its room again, for one frame. A test holds it to the same samples.
"""

import importlib.util
import math
import os
from pathlib import Path

import torch
from torch import Tensor, nn

from torchbow._internal.tensors import rows_between
from torchbow.features.frames import fft_size
from torchbow.music.units import db_to_amplitude
from torchbow.ops.noise import stream_start, uniform_at
from torchbow.ops.oscillator.kernels import FADE
from torchbow.synth.controls import OFF_DB, InstrumentControls
from torchbow.synth.learned.fluctuation import NOISE_STREAM
from torchbow.synth.learned.instrument import Instrument
from torchbow.synth.realtime.matrix_dft import MatrixDFT
from torchbow.synth.realtime.reverb import body_in_room
from torchbow.synth.violin.attack_noise import GAIN_VARIANCE, POSITION_VARIANCE
from torchbow.synth.violin.bow_noise import rolled_off
from torchbow.synth.violin.helmholtz import helmholtz_amplitudes

_MOST_FRAMES = 1 << 24  # that float32 counts: after 46 hours the noise repeats
_TAIL_ENERGY = 1e-6  # the share of an impulse response that is cut off its end
_QUANTILES = 4096  # of the table that stands in for the inverse error function


class _Convolution(nn.Module):
    """Partitioned convolution. Its state is the spectrum that each later block has gathered, and the overlap."""

    by_real: Tensor
    by_imaginary: Tensor

    def __init__(self, response: Tensor, hop: int) -> None:
        super().__init__()
        left = response.double().square().flip(0).cumsum(0).flip(0)
        response = response[: max(int((left > _TAIL_ENERGY * left[0]).sum()), 2 * hop + 1)]
        self.hop, self.dft = hop, MatrixDFT(fft_size(2 * hop))
        pieces = torch.stack([self.dft(piece) for piece in response.split(hop)])
        self.register_buffer("by_real", pieces.flatten(1))
        self.register_buffer("by_imaginary", _times_i(pieces).flatten(1))
        self.sizes = [hop, pieces[0].numel(), pieces[2:].numel()]

    def forward(self, block: Tensor, overlap: Tensor, due: Tensor, gathered: Tensor) -> tuple[Tensor, list[Tensor]]:
        spectrum, width = self.dft(block), self.by_real.shape[1]
        real, imaginary = (spectrum[:, k : k + 1].expand_as(spectrum).flatten() for k in range(2))
        now = due + self.by_real[0] * real + self.by_imaginary[0] * imaginary
        later = self.by_real[1:-1] * real + self.by_imaginary[1:-1] * imaginary + gathered.view(-1, width)
        last = self.by_real[-1] * real + self.by_imaginary[-1] * imaginary
        sound = self.dft.inverse(now.view_as(spectrum))
        return sound[: self.hop] + overlap, [sound[self.hop : 2 * self.hop], later.flatten(), last]


def _times_i(spectrum: Tensor) -> Tensor:
    return torch.stack([-spectrum[..., 1, :], spectrum[..., 0, :]], -2)


class FrameStep(nn.Module):
    """From the eight controls of one frame and a state, zeros at rest, to that frame's audio and the next state."""

    source: Tensor
    ramps: Tensor
    starts: Tensor
    strides: Tensor
    log_gain: Tensor
    angle: Tensor
    normal: Tensor
    window: Tensor
    exceedance: Tensor
    attack_means: Tensor
    attack_spreads: Tensor

    @torch.no_grad()
    def __init__(self, instrument: Instrument, seed: int = 0) -> None:
        super().__init__()
        self.instrument = dry = instrument.in_room(None).to("cpu", torch.float32).requires_grad_(False)
        violin, hop, belief = dry.violin, dry.hop_samples, dry.violin.attack_noise.posterior
        self.convolution = _Convolution(body_in_room(violin.body, instrument.room), hop)
        self.noise_dft, self.grain_dft = MatrixDFT(violin.bow_noise.filter.size), MatrixDFT(2 * hop)
        exceedance, step = belief.exceedance(), torch.arange(hop).float()
        wandering = math.prod(dry.fluctuation.shape) if dry.fluctuation else 1
        self.draws = [hop, 4 * exceedance.numel(), wandering]
        firsts = (stream_start(torch.tensor(seed), stream) for stream in (0, 1, NOISE_STREAM))
        variances = belief.position_variance + POSITION_VARIANCE, belief.gain_variance + GAIN_VARIANCE
        quantiles = (torch.arange(_QUANTILES + 1) / _QUANTILES).clamp(0.2 / _QUANTILES, 1 - 0.2 / _QUANTILES)
        constants = {
            "source": helmholtz_amplitudes(dry.harmonics, step),
            "ramps": torch.stack([torch.ones(hop), step, step.square() / (2 * hop)]),
            "starts": torch.cat([first + torch.arange(count) for first, count in zip(firsts, self.draws)]),
            "strides": torch.tensor(self.draws).repeat_interleave(torch.tensor(self.draws)),
            "log_gain": violin.bow_noise.filter.log_gain[:, self.noise_dft.bins.flatten()],
            "angle": violin.bow_noise.filter.angle[:, self.noise_dft.bins.flatten()],
            "normal": math.sqrt(2) * torch.erfinv(2 * quantiles - 1)[:, None],
            "window": torch.hann_window(2 * hop) * hop,
            "exceedance": exceedance,
            "attack_means": torch.stack([belief.position_mean, belief.gain_mean])[..., None],
            "attack_spreads": torch.stack(variances).sqrt()[..., None],
        }
        for name, value in constants.items():
            self.register_buffer(name, value)
        last = 1 + dry.harmonics + violin.noise_bands
        self.sizes = [1, 1, last, wandering, self.noise_dft.size - hop, *self.convolution.sizes]

    def forward(self, controls: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        frames, phase, last, wander, due, *reverb = state.split(self.sizes)
        instrument, hop = self.instrument, self.instrument.hop_samples
        white, attack_draws, shocks = uniform_at(self.starts + frames.long() * self.strides).split(self.draws)
        f0_hz, level_db, *timbre = controls.split(1)
        resting, begun = f0_hz.isnan(), frames > 0
        held_hz = (last[:1] * instrument.sample_rate).where(begun, instrument.violin.body.instrument.lowest_hz)
        f0_hz, voicing = held_hz.where(resting, f0_hz.clamp(min=0)), 1 - resting.float()

        states = None
        if fluctuation := instrument.fluctuation:
            states = fluctuation.memory * wander.view(fluctuation.shape) + fluctuation.shocks(
                shocks.view(fluctuation.shape)
            )
            wander = states.flatten()
        playing_db, noise_db, attack_db = instrument._levels(InstrumentControls(f0_hz, level_db, *timbre), states)
        level_db = level_db.masked_fill(resting, OFF_DB)
        amplitudes = voicing * self.source * db_to_amplitude(level_db + playing_db[0])
        now = torch.cat([f0_hz / instrument.sample_rate, amplitudes, level_db + noise_db[0]])
        both = torch.stack([last.where(begun, now), now])
        frequencies, amplitudes, noise_db = both.split([1, len(self.source), noise_db.shape[-1]], 1)

        phases = torch.cat([phase, frequencies[0], frequencies[1] - frequencies[0]]) @ self.ramps
        phases = phases - phases.floor()
        noise = self._bow_noise(white, phases, voicing, noise_db.mean(0))
        grain = self._attack_noise(attack_draws, frequencies[1]) * db_to_amplitude(level_db + attack_db)
        due = noise + nn.functional.pad(due, (0, hop)) + nn.functional.pad(grain, (0, len(noise) - len(grain)))
        audio, reverb = self.convolution(due[:hop] + self._tone(phases, frequencies, amplitudes), *reverb)
        turns = phase + frequencies.sum(0) * (hop / 2)
        frames = (frames + 1).where(frames < _MOST_FRAMES, 1)
        return audio, torch.cat([frames, turns - turns.floor(), now, wander, due[hop:], *reverb])

    def _tone(self, phases: Tensor, frequencies: Tensor, amplitudes: Tensor) -> Tensor:
        """A harmonic near the Nyquist frequency fades by the frame, and not by the sample as in the module."""
        orders = self.instrument.orders
        audible = ((0.5 - frequencies.amax(0) * orders) / FADE).clamp(0, 1)
        before, after = (amplitudes * audible) @ torch.sin((2 * math.pi * orders)[:, None] * phases)
        return before + (after - before) * (self.ramps[1] / len(phases))

    def _bow_noise(self, white: Tensor, phases: Tensor, voicing: Tensor, levels_db: Tensor) -> Tensor:
        gate = self.instrument.violin.bow_noise.gate(torch.sin(math.pi * phases), voicing)
        spectrum, gains_db = self.noise_dft((white - 0.5) * gate), rolled_off(levels_db)
        gain, angle = ((gains_db @ table).view(len(spectrum), 1, -1) for table in (self.log_gain, self.angle))
        return self.noise_dft.inverse(gain.exp() * (spectrum * angle.cos() + _times_i(spectrum) * angle.sin()))

    def _attack_noise(self, draws: Tensor, frequency: Tensor) -> Tensor:
        draws, hop = draws.view(4, *self.exceedance.shape), self.instrument.hop_samples
        normal = rows_between(self.normal, draws[1:3] * _QUANTILES)[..., 0]
        position, log_size = self.attack_means + self.attack_spreads * normal
        bins = position * (2 * hop * frequency)
        size = log_size.exp() * ((draws[0, :, :1] < self.exceedance) & (bins > 1) & (bins < hop - 1))
        below, angle = bins.floor().clamp(0, hop - 1), 2 * math.pi * draws[3]
        shares = torch.stack([below + 1 - bins, below - bins]) * size
        phasors = (torch.stack([angle.cos(), angle.sin()])[:, None] * shares).flatten(1)
        index = torch.stack([below, below + 1]).flatten().long().expand(2, -1)
        spectrum = torch.zeros(2, hop + 1).scatter_add(1, index, phasors)[:, self.grain_dft.bins]
        return self.grain_dft.inverse(spectrum.transpose(0, 1)) * self.window


def export_instrument(path: str | os.PathLike[str], instrument: Instrument, *, seed: int = 0) -> None:
    """Write an instrument with its room as ``.onnx``, which needs ``torchbow[onnx]``, or as ``.pt2`` for torch.

    The inputs are ``controls``, the eight :class:`InstrumentControls` of one frame, and ``state``, one float32 vector
    that is all zeros at rest. The outputs are that frame's ``audio`` and the ``next_state``.

    Args:
        path: The file.
        instrument: At the sample rate at which the file is to play.
        seed: Which noise and which fluctuation it draws.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".onnx", ".pt2"):
        raise ValueError(f"{path}: has no ending of an exported instrument; use .onnx or .pt2")
    step = FrameStep(instrument, seed).eval()
    example = torch.tensor([440.0, -25, 0, 0, 0, 0, 0, 0]), torch.zeros(sum(step.sizes))
    if suffix == ".pt2":
        torch.export.save(torch.export.export(step, example), path)
        return
    if not importlib.util.find_spec("onnxscript"):
        raise ImportError("ONNX export needs more packages; pip install torchbow[onnx], or write a .pt2 file")
    names = {"input_names": ["controls", "state"], "output_names": ["audio", "next_state"]}
    program = torch.onnx.export(step, example, verbose=False, **names)  # type: ignore[arg-type]
    assert program
    program.model.metadata_props["sample_rate"] = str(instrument.sample_rate)
    program.save(path, external_data=False)
