"""The network of older ``OnsetStrength`` states. No weights ship for it: it is here so that those states still load."""

import torch
from torch import Tensor, nn

from torchbow._internal.precision import full_precision
from torchbow.features.cmkld import CMKLD
from torchbow.features.frames import averaging_filters, bin_hz, magnitude, stft
from torchbow.features.keywise import BINS_PER_SEMITONE, KeywiseNet
from torchbow.features.resampling import ANALYSIS_HOP, ANALYSIS_RATE, HOP_SAMPLES
from torchbow.hearing.ear import normalise_level
from torchbow.hearing.network import Logits
from torchbow.music.units import midi_to_hz

LOWEST_PITCH, PITCHES = 28, 76  # the double bass's E1 to G7


_WINDOWS = (2048, 896, 320)  # samples: the longest resolves low chords, the shortest times attacks
_LOWEST_BIN, _HIGHEST_BIN = 24, 118


class LegacyOnsetNet(nn.Module):
    """A head over CMKLD and harmonic features, for audio ``(..., samples)`` at the analysis rate."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        first_bin = (LOWEST_PITCH - _LOWEST_BIN) * BINS_PER_SEMITONE
        self.cmkld = CMKLD(ANALYSIS_RATE, window=0.032, hop=ANALYSIS_HOP, lag=0.02, floor=2e-4)
        self.surprise = nn.Linear(1, width, bias=False)
        self.trunk = KeywiseNet(
            keys=PITCHES, first_bin=first_bin, channels=3, width=width, dilations=(1, 2, 4, 8, 3, 1)
        )
        self.per_pitch = nn.Linear(width, 2)
        self.any_pitch = nn.Sequential(nn.Conv1d(width + 1, width, 5, padding=2), nn.ReLU(), nn.Conv1d(width, 1, 1))

    @full_precision
    def _features(self, audio: Tensor) -> tuple[Tensor, Tensor]:
        bins = torch.arange((_HIGHEST_BIN - _LOWEST_BIN) * BINS_PER_SEMITONE + 1, device=audio.device)
        centres = midi_to_hz(_LOWEST_BIN + bins.to(audio.dtype) / BINS_PER_SEMITONE)
        spectra = []
        for window in _WINDOWS:
            size = min(4 << (window.bit_length() - 1), 2048)
            filters = averaging_filters(bin_hz(size, ANALYSIS_RATE, audio.device).to(audio.dtype), centres)
            frames = stft(audio, torch.hann_window(window, device=audio.device), HOP_SAMPLES, size)
            spectra.append(magnitude(frames) @ filters)
        return (torch.stack(spectra, -1) / 1e-4).log1p() / 3, self.cmkld(audio)[..., None]

    def forward(self, audio: Tensor) -> Logits:
        spectra, surprise = self._features(normalise_level(audio, ANALYSIS_RATE).reshape(-1, audio.shape[-1]))
        context = self.surprise(surprise.to(self.surprise.weight.dtype))
        features = self.trunk(spectra.to(context.dtype), context)
        sounding, starting = self.per_pitch(features).unbind(-1)
        pooled = torch.cat([features.amax(-2), starting.amax(-1, keepdim=True) / 4], -1)
        onset = self.any_pitch(pooled.mT)[:, 0] + 4 * pooled[..., -1]
        return Logits(*(x.reshape(*audio.shape[:-1], *x.shape[1:]) for x in (sounding, starting, onset)))
