"""The shipped instrument that a new one leans on, for what its recording does not show."""

import torch
from torch import Tensor

from torchbow.fitting.violin.strings import StringAnalysis
from torchbow.music.units import hz_to_midi
from torchbow.synth.controls import InstrumentControls
from torchbow.synth.learned.instrument import Instrument
from torchbow.synth.learned.shipped import SHIPPED, shipped_instrument
from torchbow.synth.violin.helmholtz import harmonic_hz, helmholtz_db
from torchbow.synth.violin.model import Violin, ViolinControls

_HARMONICS, _FRAMES = 10, 400  # that are compared
_IN_RANGE = 0.8  # of the frames, which an instrument must be able to play
_OTHER_KIND = 1.15  # how much nearer than the body's own string instrument another must be


@torch.no_grad()
def nearest_shipped(analysis: StringAnalysis) -> Instrument:
    """By the levels of the low harmonics, beyond any smooth equalisation, which is the microphone's and the room's."""
    if analysis.family:
        return shipped_instrument(analysis.family)
    frames = (analysis.strings.voicing[0] > 0.5).nonzero()[:, 0]
    played = ViolinControls(*(control[0, frames[:: len(frames) // _FRAMES + 1]] for control in analysis.strings))
    f0_hz, wanted_db = played.f0_hz.cpu(), _radiated_db(played, analysis.violin).cpu()
    pitch, family = hz_to_midi(f0_hz), analysis.violin.body.name
    trend = harmonic_hz(f0_hz / f0_hz.median(), wanted_db.shape[-1]).log()[..., None] ** torch.arange(1, 3)
    trend = (trend - trend.mean(1, keepdim=True)).flatten(0, 1)

    def distance(name: str) -> float:
        instrument = instruments[name]
        lowest, highest = instrument.pitches
        if name != family and ((pitch > lowest - 1) & (pitch < highest + 1)).float().mean() < _IN_RANGE:
            return torch.inf
        own = instrument.expanded(InstrumentControls.of(f0_hz, instrument.loud_db - 3))
        errors = wanted_db - _radiated_db(own, instrument.violin)[:, : wanted_db.shape[-1]]
        errors = (errors - errors.mean(1, keepdim=True)).flatten()
        errors = errors - trend @ (torch.linalg.pinv(trend) @ errors)
        return float(errors.abs().mean()) * (1 if name == family else _OTHER_KIND)

    instruments = {name: shipped_instrument(name) for name in SHIPPED}
    return instruments[min(SHIPPED, key=distance)]


def _radiated_db(controls: ViolinControls, violin: Violin) -> Tensor:
    playing_db = controls.playing_db[:, :_HARMONICS]
    count = playing_db.shape[-1]
    return playing_db + helmholtz_db(count, playing_db) + violin.body.gain_db_at(harmonic_hz(controls.f0_hz, count))
