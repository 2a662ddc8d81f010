"""The network that hears which pitches sound and begin. It looks at every pitch through the same weights.

It advances 20 ms, two frames, a step. Its first blocks look only back, and give a quick answer. The others also
look ahead, and give the settled one. No convolution pads, so a stream and a whole recording give the same values.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.fourier import rfft
from torchbow._internal.precision import Layer, full_precision
from torchbow._internal.tensors import spans
from torchbow.features.frames import averaging_filters, bin_hz, magnitude
from torchbow.features.keywise import BINS_PER_SEMITONE, KeywiseNet, compressed
from torchbow.features.resampling import ANALYSIS_RATE, HOP_SAMPLES
from torchbow.music.units import midi_to_hz

LOWEST_PITCH, PITCHES = 23, 88  # a five-string bass's B0 to D8
STEP_SAMPLES = 2 * HOP_SAMPLES
LONG_WINDOW, SHORT_WINDOW = 2048, 640  # samples: the one resolves low chords, the other times attacks
AHEAD_SAMPLES = 640  # a step's windows end this long after its first frame
CAUSAL_DILATIONS, CENTRED_DILATIONS = (1, 2, 4), (2, 4)
STEPS_AHEAD = sum(CENTRED_DILATIONS)
STEPS_BEHIND = 2 * sum(CAUSAL_DILATIONS) + STEPS_AHEAD

SHORT_SIZE = 1024
SHORT_WINDOWS = slice(-SHORT_WINDOW - HOP_SAMPLES, -HOP_SAMPLES), slice(-SHORT_WINDOW, None)  # within the long one
FLOOR = 1e-4  # an amplitude 60 dB under conditioned audio
COMPRESSION = 3.0  # brings the logarithms near one
RARE = -4.0  # the logit that an untrained network gives to everything

_HIGHEST_BIN = 118  # as a MIDI number: just under the Nyquist frequency
_BLOCK_CENTRES, _REACH = 48, 1.02  # filters in one matrix product; and as a ratio, how far each reaches beyond a bin


class Logits(NamedTuple):
    """``sounding`` and ``starting`` are ``(..., frames, pitches)``; ``onset`` is of any pitch, ``(..., frames)``."""

    sounding: Tensor
    starting: Tensor
    onset: Tensor


def centres_hz(tuning: float) -> Tensor:
    """Of the bins that the network sees, from one under the lowest pitch."""
    bins = torch.arange((_HIGHEST_BIN - LOWEST_PITCH) * BINS_PER_SEMITONE + 2) - 1
    return midi_to_hz(LOWEST_PITCH + tuning + bins / BINS_PER_SEMITONE)


def unit_window(length: int) -> Tensor:
    """A Hann window through which a sinusoid peaks at its amplitude."""
    return torch.hann_window(length) * (4 / length)


class Spectra(Layer):
    """Audio ``(batch, samples)`` to ``(batch, steps, bins, 3)``: a long window and two short ones for each step.

    Args:
        tuning: Semitones from A = 440 Hz at which the bins lie.
    """

    long_window: Tensor
    short_window: Tensor
    long_filters: Tensor
    short_filters: Tensor

    def __init__(self, tuning: float = 0.0) -> None:
        super().__init__()
        with torch.device("cpu"):
            self._centres_hz = centres_hz(tuning).tolist()
        for name, length, size in (("long", LONG_WINDOW, LONG_WINDOW), ("short", SHORT_WINDOW, SHORT_SIZE)):
            filters = averaging_filters(bin_hz(size, ANALYSIS_RATE).float(), centres_hz(tuning))
            self.register_buffer(f"{name}_window", unit_window(length), persistent=False)
            self.register_buffer(f"{name}_filters", filters / FLOOR, persistent=False)

    @full_precision
    def forward(self, audio: Tensor) -> Tensor:
        long = audio.unfold(-1, LONG_WINDOW, STEP_SAMPLES)
        short = long[..., -SHORT_WINDOW - HOP_SAMPLES :].unfold(-1, SHORT_WINDOW, HOP_SAMPLES)
        return self._binned(
            magnitude(rfft(long * self.long_window)), magnitude(rfft(short * self.short_window, SHORT_SIZE))
        )

    def portable(self, audio: Tensor) -> Tensor:
        """The same by indexing and real arithmetic, which ONNX can take for any length."""
        steps = (audio.shape[-1] - LONG_WINDOW) // STEP_SAMPLES + 1
        long = audio[:, STEP_SAMPLES * torch.arange(steps)[:, None] + torch.arange(LONG_WINDOW)]
        short = torch.stack([long[..., span] for span in SHORT_WINDOWS], -2)
        frames = long * self.long_window, nn.functional.pad(short * self.short_window, (0, SHORT_SIZE - SHORT_WINDOW))
        fine, sharp = (torch.view_as_real(torch.fft.rfft(x)).square().sum(-1).sqrt() for x in frames)
        return self._binned(fine, sharp)

    def _binned(self, long: Tensor, short: Tensor) -> Tensor:
        fine = self._filtered(long, self.long_filters.to(long.dtype))
        sharp = self._filtered(short, self.short_filters.to(long.dtype))
        return (compressed(torch.cat([fine[..., None, :], sharp], -2)) / COMPRESSION).mT

    def _filtered(self, magnitudes: Tensor, filters: Tensor) -> Tensor:
        """Their product, in blocks that leave out most of the zeros."""
        bin_width, blocks = ANALYSIS_RATE / 2 / (len(filters) - 1), []
        for span in spans(len(self._centres_hz), _BLOCK_CENTRES):
            lowest, highest = self._centres_hz[span.start] / bin_width, self._centres_hz[span.stop - 1] / bin_width
            bins = slice(max(int(lowest / _REACH) - 1, 0), int(highest * _REACH) + 2)
            blocks.append(magnitudes[..., bins] @ filters[bins, span])
        return torch.cat(blocks, -1)


class OutputHead(nn.Module):
    """Features ``(batch, steps, pitches, width)`` to the :class:`Logits` of both frames of each step."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.per_pitch = nn.Linear(width, 4)
        self.any_pitch = nn.Sequential(nn.Linear(width + 2, width), nn.ReLU(), nn.Linear(width, 2))
        nn.init.constant_(self.per_pitch.bias, RARE)

    def forward(self, features: Tensor) -> Logits:
        sounding, starting = self.per_pitch(features).mT.split(2, -2)
        likeliest = starting.amax(-1)
        onset = likeliest + self.any_pitch(torch.cat([features.amax(-2), likeliest / -RARE], -1))
        return Logits(sounding.flatten(1, 2), starting.flatten(1, 2), onset.flatten(1))


class EarNet(nn.Module):
    """:class:`Spectra` of ``STEPS_BEHIND + n + STEPS_AHEAD`` steps to the logits of the ``2 n`` frames between."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.trunk = KeywiseNet(
            keys=PITCHES,
            first_bin=1,
            channels=3,
            width=width,
            dilations=CAUSAL_DILATIONS + CENTRED_DILATIONS,
            padded=False,
            causal=len(CAUSAL_DILATIONS),
        )
        self.quick, self.settled = OutputHead(width), OutputHead(width)

    def forward(self, spectra: Tensor) -> Logits:
        return self.settled(self.trunk(spectra.to(self.trunk.embed.weight.dtype)))

    def causal_logits(self, spectra: Tensor) -> Logits:
        """The logits of the same frames as a call gives, from the blocks that look only back."""
        heard = self.trunk.embedded(spectra[:, STEPS_AHEAD:-STEPS_AHEAD])
        return self.quick(self.trunk.blocks[: len(CAUSAL_DILATIONS)](heard))

    def both_logits(self, spectra: Tensor) -> tuple[Logits, Logits]:
        """The quick and the settled logits of the same frames, for training."""
        causal = self.trunk.blocks[: len(CAUSAL_DILATIONS)](self.trunk.embedded(spectra))
        centred = self.trunk.blocks[len(CAUSAL_DILATIONS) :](causal)
        return self.quick(causal[:, STEPS_AHEAD:-STEPS_AHEAD]), self.settled(centred)


BEFORE_SAMPLES = STEPS_BEHIND * STEP_SAMPLES + LONG_WINDOW - AHEAD_SAMPLES
"""Audio that the first frame needs before its own time."""


def after_samples(frames: int) -> int:
    """Audio that ``frames`` need from the time of the first of them on."""
    return (-(-frames // 2) - 1 + STEPS_AHEAD) * STEP_SAMPLES + AHEAD_SAMPLES
