"""An instrument of your own: fit it to a recording, save it, give it a score, and transfer a take to it.

python examples/own_instrument.py TAKE SCORE FOLDER
"""

import sys
from pathlib import Path
from typing import ClassVar

import torch

from torchbow import expression, fitting, io, ops, synth


class Organ(synth.Synthesiser, kind="organ"):
    """Harmonics whose levels are learned, under a tilt that the player changes."""

    pitches = 36, 96
    ranges: ClassVar = {"tilt": (-6.0, 6.0)}  # dB an octave

    def __init__(self, sample_rate, harmonics=12):
        super().__init__(sample_rate)
        self.register_buffer("octaves", torch.arange(1.0, harmonics + 1).log2())
        self.log_levels = torch.nn.Parameter(-self.octaves)

    def forward(self, f0_hz, level_db, tilt=0.0):
        tilt = torch.as_tensor(tilt).to(f0_hz)[..., None]
        spectrum = self.log_levels.exp() * 10 ** (tilt * self.octaves / 20)
        amplitudes = 2**0.5 * spectrum / spectrum.norm(dim=-1, keepdim=True) * 10 ** (level_db[..., None] / 20)
        f0_hz = torch.cat([f0_hz[..., :1], f0_hz], -1)  # each hop glides from the frame before
        amplitudes = torch.cat([amplitudes[..., :1, :], amplitudes], -2)
        return ops.oscillator_bank(f0_hz, amplitudes, sample_rate=self.sample_rate, hop_samples=self.hop_samples).audio


take, score, folder = map(Path, sys.argv[1:])
audio, rate = io.load_audio(take, sample_rate=16000)

fit = fitting.fit_synthesiser(audio, rate, Organ(rate), steps=40)
io.save_fit(folder / "fit.pt", fit)
io.save_instrument(folder / "organ.pt", fit.instrument)

organ = io.load_instrument(folder / "organ.pt")
io.save_audio(folder / "higher.wav", io.load_fit(folder / "fit.pt").transposed(5).render(), rate)
io.save_audio(folder / "score.wav", expression.play_score(io.load_score(score), organ).render(), rate)
io.save_audio(folder / "transfer.wav", expression.transfer(audio, rate, organ).render(), rate)
