"""A log-frequency spectrum from nnAudio's variable-Q transform."""

import importlib.metadata
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchbow._internal.cache import cached
from torchbow._internal.precision import Layer, full_precision
from torchbow.features.frames import frame
from torchbow.features.keywise import BINS_PER_SEMITONE
from torchbow.features.resampling import ANALYSIS_RATE

OCTAVES, BINS_PER_OCTAVE = 8, 12 * BINS_PER_SEMITONE
ALIGNMENT = 2 ** (OCTAVES - 1)  # the hop, and any offset between chunks, must be a multiple of this

_LOWEST_HZ = 27.5  # A0
_TAPS = 256  # of the longest kernel
_SPARE_HOPS = 3  # after the end, for the decimator to ring into
_BLOCK = 64  # output samples of one product of the decimator


class VariableQ(Layer):
    """Audio ``(..., samples)`` at the analysis rate to amplitudes ``(..., frames, bins, len(gammas))``, from A0 up.

    nnAudio designs the kernels and the decimation filter. They are applied here as matrix products,
    which on a CPU takes a small fraction of the time of its one-channel convolutions.

    Args:
        hop_samples: Samples between frames.
        gammas: Bandwidth in Hz that is added to every filter, for each resolution. More gives shorter windows.
    """

    decimator: Tensor
    kernels: Tensor

    def __init__(self, hop_samples: int, gammas: Sequence[float]) -> None:
        super().__init__()
        self.hop_samples = hop_samples
        settings = importlib.metadata.version("nnAudio"), ANALYSIS_RATE, OCTAVES, BINS_PER_OCTAVE, hop_samples, *gammas
        with torch.device("cpu"):
            design = cached("-".join(map(str, ("vqt", *settings))), lambda: _design(hop_samples, gammas))
        rows = [nn.functional.pad(design["lowpass"], (2 * k, 2 * (_BLOCK - k))) for k in range(_BLOCK)]
        kernels = 2 * design["kernels"].flatten(1, 3).mT.contiguous()
        self.register_buffer("kernels", kernels.to(torch.get_default_device()), persistent=False)
        self.register_buffer("decimator", torch.stack(rows, 1).to(torch.get_default_device()), persistent=False)

    @full_precision
    def forward(self, audio: Tensor) -> Tensor:
        frames, octaves = audio.shape[-1] // self.hop_samples + 1, []
        audio = nn.functional.pad(audio, (0, -audio.shape[-1] % ALIGNMENT + 8 * ALIGNMENT))
        for octave, kernels in enumerate(self.kernels.to(audio.dtype)):
            if octave:
                taps = len(self.decimator) - 2 * _BLOCK
                padded = nn.functional.pad(audio, (taps // 2 - 1, len(self.decimator)))
                blocks = padded.unfold(-1, len(self.decimator), 2 * _BLOCK)
                audio = (blocks @ self.decimator.to(audio.dtype)).flatten(-2)[..., : audio.shape[-1] // 2]
            parts = frame(audio, len(kernels), self.hop_samples >> octave)[..., :frames, :] @ kernels
            octaves.append(_amplitudes(parts))
        return torch.cat(octaves[::-1], -2)

    def portable(self, audio: Tensor) -> Tensor:
        """The same for ``(batch, samples)`` by plain convolutions, which ONNX can take for any length."""
        hops = audio.shape[-1] // self.hop_samples + 1 + _SPARE_HOPS
        taps = len(self.decimator) - 2 * _BLOCK
        octaves = []
        padded = nn.functional.pad(audio, (0, (_SPARE_HOPS + 1) * self.hop_samples))
        audio = padded.index_select(-1, torch.arange(hops * self.hop_samples))[:, None]
        for octave, kernels in enumerate(self.kernels):
            hop, half = self.hop_samples >> octave, len(kernels) // 2
            if octave:
                audio = nn.functional.pad(audio, (taps // 2 - 1, taps - taps // 2 - 1))
                audio = torch.conv1d(audio, self.decimator[None, None, :taps, 0], stride=2)
            parts = torch.conv1d(nn.functional.pad(audio, (half, max(half - hop, 0))), kernels.T[:, None], stride=hop)
            octaves.append(_amplitudes(parts.mT[:, :-_SPARE_HOPS]))
        return torch.cat(octaves[::-1], -2)


def _design(hop_samples: int, gammas: Sequence[float]) -> dict[str, Tensor]:
    """The kernels ``(octaves, real and imaginary, bins, gammas, taps)`` and the decimator's low-pass filter."""
    from nnAudio.features import VQT

    grid = {"fmin": _LOWEST_HZ, "n_bins": OCTAVES * BINS_PER_OCTAVE, "bins_per_octave": BINS_PER_OCTAVE}
    designs = [VQT(ANALYSIS_RATE, hop_samples, gamma=g, earlydownsample=False, verbose=False, **grid) for g in gammas]

    def kernels(design: nn.Module, octave: int) -> Tensor:
        pair = torch.stack([design.get_buffer(f"cqt_kernels_{part}_{octave}")[:, 0] for part in ("real", "imag")])
        return nn.functional.pad(pair, [(_TAPS - pair.shape[-1]) // 2] * 2)

    octaves = [torch.stack([kernels(design, octave) for design in designs], 2) for octave in range(OCTAVES)]
    return {"kernels": torch.stack(octaves), "lowpass": designs[0].lowpass_filter.flatten()}


def _amplitudes(parts: Tensor) -> Tensor:
    """From real and imaginary parts side by side to ``(..., bins, resolutions)``."""
    pairs = parts.unflatten(-1, (2, BINS_PER_OCTAVE, parts.shape[-1] // (2 * BINS_PER_OCTAVE)))
    return (pairs.square().sum(-3) + 1e-20).sqrt()
