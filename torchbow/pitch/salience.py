"""How well each pitch explains a spectrum, by a comb that rewards harmonics and punishes the gaps between.

Combs keep the first and the prime harmonics only, after Camacho and Harris (2008): a pitch an octave or a
twelfth too low then gains from one peak at most.
"""

import math

import torch
from torch import Tensor, nn

from torchbow.features.frames import bin_hz, magnitude, spectrum
from torchbow.features.resampling import ANALYSIS_RATE
from torchbow.music.units import midi_to_hz

_TEETH = (1, 2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31)


def _combs(hz: Tensor, f0_hz: Tensor, emphasis: Tensor) -> Tensor:
    ratio = hz[:, None] / f0_hz
    quarters = (torch.arange(4 * _TEETH[-1] + 4) + 0.5) / 4  # a tooth's weight changes only at quarter harmonics
    distance = (quarters[:, None] - torch.tensor(_TEETH)).abs()
    weights = (0.5 * (distance < 0.25) + 0.5 * (distance < 0.75)).sum(1)
    teeth = weights[(4 * ratio).long().clamp(max=len(weights) - 1)]
    combs = teeth * torch.cos(2 * math.pi * ratio) * emphasis[:, None] / ratio.clamp(min=0.25).sqrt()
    return combs / combs.clamp(min=0).norm(dim=0).clamp(min=1e-9)  # a short window has no bin on a low comb


class CombSalience(nn.Module):
    """Audio at the analysis rate to a score of at most one for each of ``pitches``, ``(..., frames, pitches)``.

    Each pitch is heard through the ``windows`` (in samples) that are nearest to eight of its periods.
    """

    def __init__(self, pitches: Tensor, hop: int, windows: tuple[int, ...] = (256, 512, 1024, 2048)) -> None:
        super().__init__()
        self.hop, self.windows = hop, windows
        f0_hz = midi_to_hz(pitches.cpu().double())
        wanted = (8 * ANALYSIS_RATE / f0_hz).clamp(windows[0], windows[-1]).log2()
        for window in windows:
            hz = bin_hz(window, ANALYSIS_RATE)
            emphasis = (hz + 229).rsqrt() * (hz < 6000)  # each auditory band counts alike
            share = (1 - (wanted - math.log2(window)).abs()).clamp(min=0)
            self.register_buffer(f"combs_{window}", (_combs(hz, f0_hz, emphasis) * share).float(), persistent=False)
            self.register_buffer(f"emphasis_{window}", emphasis.float(), persistent=False)

    def forward(self, audio: Tensor) -> Tensor:
        salience = audio.new_zeros(())
        for window in self.windows:
            frames = spectrum(audio, torch.hann_window(window, device=audio.device), self.hop)
            loudness = magnitude(frames).sqrt() * self.get_buffer(f"emphasis_{window}")
            salience = salience + nn.functional.normalize(loudness, dim=-1) @ self.get_buffer(f"combs_{window}").to(
                audio.dtype
            )
        return salience
