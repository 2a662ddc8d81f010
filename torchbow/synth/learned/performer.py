"""A network that plays the violin from pitch and loudness alone, as a DDSP decoder does."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbow._internal.checks import check_frames_last, squeeze_hint
from torchbow._internal.precision import takes_half
from torchbow.music.units import hz_to_midi
from torchbow.synth.controls import FRAME_RATE
from torchbow.synth.synthesiser import Synthesiser
from torchbow.synth.violin.body import Modes
from torchbow.synth.violin.fit import ViolinFit
from torchbow.synth.violin.model import Violin, ViolinControls

_NOISE_BANDS, _DILATIONS = 32, (1, 2, 4, 8)
_LOWEST_HZ, _USUAL_PITCH, _PITCH_SPREAD = 20, 64, 6  # these bring the inputs near zero and one
_FAINTEST_DB, _USUAL_DB, _SPREAD_DB = -90, -30, 15
_OUTPUT_DB = 10  # for each unit of the network's output
_FIRST_NOISE_DB, _FIRST_ATTACK_DB = -30, -40


class Performer(Synthesiser, kind="performer"):
    """Pitch in Hz and loudness in dB, each ``(..., frames)``, to audio. The body is learned with the network.

    It is a decoder in the manner of DDSP (Engel and colleagues 2020), which :class:`~torchbow.lightning.PerformerTask`
    trains.

    Args:
        sample_rate: Sample rate in Hz.
        instrument: ``"violin"``, ``"viola"`` or ``"cello"``.
        harmonics: Harmonics to play.
        width: Channels of the network, which sees 0.15 s to either side.

    Example:
        >>> import torch
        >>> from torchbow import synth
        >>> synth.Performer(16000)(torch.full((50,), 440.0), torch.full((50,), -20.0)).shape
        torch.Size([8000])
    """

    def __init__(self, sample_rate: int, instrument: str = "violin", *, harmonics: int = 40, width: int = 96) -> None:
        super().__init__(sample_rate)
        self.violin = Violin(sample_rate, instrument, noise_bands=_NOISE_BANDS)
        self.pitches = self.violin.body.instrument.pitches
        self.open_strings = self.violin.body.instrument.open_strings
        self.sizes = [1, harmonics, self.violin.noise_bands, 1]
        self.embed = nn.Conv1d(2, width, 1)
        self.layers = nn.ModuleList(
            nn.Conv1d(width, width, 3, dilation=d, padding=d, padding_mode="replicate") for d in _DILATIONS
        )
        self.out = nn.Linear(width, sum(self.sizes))

    def controls(self, f0_hz: Tensor, loudness_db: Tensor) -> dict[str, Tensor]:
        """The violin's arguments by name."""
        check_frames_last("f0_hz", f0_hz)
        if f0_hz.shape != loudness_db.shape:
            raise ValueError(
                f"f0_hz {tuple(f0_hz.shape)} and loudness_db {tuple(loudness_db.shape)} must both be (..., frames)"
                + (squeeze_hint("f0_hz", f0_hz) or squeeze_hint("loudness_db", loudness_db))
            )
        pitch = (hz_to_midi(f0_hz.clamp(min=_LOWEST_HZ)) - _USUAL_PITCH) / _PITCH_SPREAD
        loudness = (loudness_db.clamp(min=_FAINTEST_DB) - _USUAL_DB) / _SPREAD_DB
        inputs = torch.stack([pitch, loudness], -2)
        hidden = self.embed(inputs.reshape(-1, *inputs.shape[-2:]).to(self.embed.weight.dtype))
        for layer in self.layers:
            hidden = hidden + layer(nn.functional.gelu(hidden))
        decibels = _OUTPUT_DB * self.out(hidden.mT).to(inputs.dtype).reshape(*f0_hz.shape, sum(self.sizes))
        level, playing, noise, attack = decibels.split(self.sizes, -1)
        levels = {
            "level_db": loudness_db + level[..., 0],
            "playing_db": playing,
            "bow_noise_db": noise + _FIRST_NOISE_DB,
        }
        return {"f0_hz": f0_hz, **levels, "attack_db": attack[..., 0] + _FIRST_ATTACK_DB}

    @takes_half
    def forward(self, f0_hz: Tensor, loudness_db: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        """Play.

        Args:
            f0_hz: Pitch in Hz, ``(..., frames)``.
            loudness_db: RMS level in dB, ``(..., frames)``.
            generator: The source of randomness.

        Returns:
            Audio ``(..., frames * hop_samples)``.
        """
        return self.violin(**self.controls(f0_hz, loudness_db), generator=generator)

    def _perform(
        self, voices: Sequence[Any], sample_rate: int, length: int, loud_db: Tensor | None = None
    ) -> ViolinFit:
        first, *others = (ViolinControls(**self.controls(x.f0_hz, x.level_db), voicing=x.voicing) for x in voices)
        body, attack = self.violin.body, self.violin.attack_noise.posterior
        modes, second = Modes(*map(torch.detach, body.modes)), next(iter(others), None)
        return ViolinFit(first, FRAME_RATE, sample_rate, length, body.name, modes, attack, double_stop=second)
