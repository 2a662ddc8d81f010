"""A waveguide fit as an instrument, which plays any pitches and dynamics."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchbow._internal.tensors import median_along, windows
from torchbow.music.units import hz_to_midi
from torchbow.synth.base import Fit, to_saved
from torchbow.synth.controls import FRAME_RATE, OFF_DB, InstrumentControls
from torchbow.synth.synthesiser import Synthesiser
from torchbow.synth.violin.model import held_pitch
from torchbow.synth.waveguide.fit import WAVEGUIDE_RATE, WaveguideFit, matching_gain_db

_HELD_FRAMES = 8
_PLAYED_DB, _LOUD_DB = 30.0, 4.0  # under which a frame is a rest; and of loud playing, over a usual note


class WaveguideVoice(Synthesiser, kind="waveguide voice"):
    """A fit's instrument with its settings, for other music. Each pitch gets those of the nearest note that it played.

    Breath or bow follow the dynamics as far as they can, and a gain does the rest: the ends of notes, and the rests.
    """

    def __init__(self, fit: WaveguideFit) -> None:
        super().__init__(WAVEGUIDE_RATE)
        self.fit, self.waveguide = fit, fit.synthesiser()
        self.wind, self.open_strings = self.waveguide.wind, self.waveguide.open_strings
        self.pitches = self.waveguide.pitches

    def forward(self, f0_hz: Tensor, level_db: Tensor) -> Tensor:
        """Audio ``(..., frames * hop_samples)`` at these RMS levels, without gradients."""
        shape, samples = f0_hz.shape[:-1], f0_hz.shape[-1] * self.hop_samples
        rows = (x.detach().reshape(-1, f0_hz.shape[-1]) for x in torch.broadcast_tensors(f0_hz, level_db))
        sounds = [
            self._perform([InstrumentControls.of(*row)], self.sample_rate, samples).render() for row in zip(*rows)
        ]
        return torch.stack(sounds).view(*shape, samples)

    def _keys(self) -> tuple[Tensor, dict[str, Tensor]]:
        """The MIDI numbers that the fit holds for some time, and the median of each setting at each."""
        controls = {name: x.cpu() for name, x in self.fit.controls.items()}
        keys, gains_db = hz_to_midi(controls.pop("f0_hz")).round(), controls.pop("level_db", None)
        keys = keys if gains_db is None else keys.where(gains_db >= gains_db.max() - _PLAYED_DB, torch.nan)
        found, counts = keys[keys.isfinite()].unique(return_counts=True)
        found = found[counts >= min(_HELD_FRAMES, int(counts.max()))]
        return found, {
            name: torch.stack([median_along(x[keys == key], 0) for key in found]) for name, x in controls.items()
        }

    def _perform(self, voices: Sequence[Any], sample_rate: int, length: int, loud_db: Tensor | None = None) -> Fit:
        usual_db = (self._habits()[0] if loud_db is None else float(loud_db)) - _LOUD_DB
        first, *others = (self._controls(voice, usual_db) for voice in voices)
        clock = {"frame_rate": float(FRAME_RATE), "sample_rate": sample_rate, "length": length}
        return self.fit._with(controls=first, double_stop=next(iter(others), None), **clock)

    def _controls(self, voice: Any, usual_db: float) -> dict[str, Tensor]:
        f0_hz, level_db = (
            held_pitch(voice.f0_hz, voice.f0_hz.nanmedian()),
            voice.level_db.where(voice.voicing > 0, OFF_DB),
        )
        keys, settings = self._keys()
        # A vibrato must not change the settings, nor the dip between two notes the breath.
        pitch = median_along(windows(hz_to_midi(f0_hz), _HELD_FRAMES))
        nearest = torch.bucketize(pitch.cpu(), (keys[:-1] + keys[1:]) / 2)
        controls = {"f0_hz": f0_hz} | {name: x[nearest].to(f0_hz) for name, x in settings.items()}
        change_db = windows(
            windows(level_db, _HELD_FRAMES).amax(-1).clamp(min=usual_db - _PLAYED_DB), _HELD_FRAMES // 2
        ).mean(-1)
        controls |= self.waveguide._driven(controls, change_db - usual_db)
        length = round(len(f0_hz) / FRAME_RATE * WAVEGUIDE_RATE)
        clock = {"frame_rate": float(FRAME_RATE), "sample_rate": WAVEGUIDE_RATE, "length": length}
        played = self.fit._with(controls=controls, double_stop=None, **clock)._played_on(self.waveguide)
        return controls | {"level_db": matching_gain_db(level_db, played)}

    def _to_saved(self) -> dict[str, Any]:
        return {"fit": to_saved(self.fit)}

    @classmethod
    def _from_saved(cls, saved: dict[str, Any]) -> Self:
        return cls(WaveguideFit._from_saved(saved["fit"]))
