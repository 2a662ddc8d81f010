"""A recording as examples for an instrument, and how far an instrument is from them."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.random import OwnGenerator
from torchbow._internal.tensors import median_along
from torchbow.features.conditioning import LEVEL
from torchbow.fitting.learned.gestures import gestures
from torchbow.fitting.violin.expected_spectrogram import ExpectedSpectrogram, floor_of, tail_power
from torchbow.fitting.violin.strings import StringAnalysis
from torchbow.music.units import db_to_power, hz_to_midi, power_to_db
from torchbow.synth.controls import OFF_DB, InstrumentControls
from torchbow.synth.learned.instrument import Instrument
from torchbow.synth.reverb import Room
from torchbow.synth.violin.helmholtz import harmonic_hz, helmholtz_db

LEAD_FRAMES = 100  # at the start of an excerpt, which only fill the room with sound

_FIRST_DECAY, _FIRST_ROOM_DB = 1.0, -8.0
_DRYING_ROUNDS = 6
_MUSIC_BANDS = slice(2, 5)  # of the room, 500 Hz to 2 kHz, where most of the power lies
_KEY_COST, _COLOUR_COST, _ROOM_COST = 0.3, 0.02, 0.08  # dB of error for a mean square of one
_HEARD_RANGE = 0.01, 0.99  # quantiles of the pitch, which leave out its slips
_FAINTEST_HARMONIC_DB = -70
_DRIEST = 1e-4  # the least share of the heard power that is the instrument's own
_RATES = {"keys": 0.03, "hidden": 0.008, "out": 0.004, "room.log_decay": 0.025}  # by the start of a parameter's name
_DECIBEL_RATE = 0.25


class Examples(NamedTuple):
    """Controls ``(..., strings, frames)``, and the spectrogram ``(..., frames, bands)`` that they should give."""

    controls: InstrumentControls
    measured: Tensor

    def excerpt(self, start: int, stop: int) -> "Examples":
        """Frames before the first are silent."""
        index = torch.arange(start, min(stop, self.measured.shape[-2]), device=self.measured.device)
        controls = self.controls.over_frames(lambda control: control[index.clamp(min=0)])
        controls = controls._replace(level_db=controls.level_db.masked_fill(index < 0, OFF_DB))
        return Examples(controls, self.measured[..., index.clamp(min=0), :] * (index >= 0)[:, None])


def examples_of(analysed: StringAnalysis) -> Examples:
    violin, strings = analysed.violin, analysed.strings
    spectrogram = ExpectedSpectrogram(violin)
    measured = spectrogram.measured(nn.functional.pad(analysed.target, (0, violin.hop_samples)))
    measured = measured[: strings.f0_hz.shape[1]]
    harmonics = strings.playing_db.shape[-1]
    with torch.no_grad():
        gains_db = helmholtz_db(harmonics, measured) + violin.body.gain_db_at(harmonic_hz(strings.f0_hz, harmonics))
    powers = db_to_power(strings.level_db[..., None] + strings.playing_db + gains_db).sum(-1) * strings.voicing
    powers[0] += 1e-12  # what belongs to no string is the first one's noise
    levels_db = power_to_db(spectrogram.whole_power(measured) * powers / powers.sum(0)).clamp(min=OFF_DB)
    played = (gestures(*string, violin.frame_rate) for string in zip(strings.f0_hz, strings.voicing > 0.5, levels_db))
    return Examples(InstrumentControls(*map(torch.stack, zip(*played))), measured)


@torch.no_grad()
def initial_instrument(
    analysed: StringAnalysis,
    examples: Examples,
    *,
    room: bool,
    pitches: tuple[int, int] | None = None,
    wind: bool = False,
) -> Instrument:
    """An instrument with the recording's body, range and vibrato, and with its mean sound."""
    violin = analysed.violin
    first = InstrumentControls(*(control[0] for control in examples.controls))
    hall = Room(violin.sample_rate, decay=_FIRST_DECAY, level_db=_FIRST_ROOM_DB) if room else None
    with OwnGenerator():
        instrument = Instrument(violin.sample_rate, violin.body, room=hall, pitches=pitches, wind=wind)
    instrument.to(analysed.target.device)
    instrument.loud_db.fill_(power_to_db(torch.tensor(LEVEL**2)))
    instrument.top_hz.clamp_(max=violin.sample_rate / 2)
    voiced = first.voicing > 0.5
    if voiced.any():
        instrument.heard.copy_(hz_to_midi(first.f0_hz[voiced]).quantile(first.f0_hz.new_tensor(_HEARD_RANGE)))
        tone_db = median_along(analysed.strings.playing_db[0, voiced], 0)[: instrument.harmonics]
        tone_db = tone_db + helmholtz_db(len(tone_db), tone_db)
        instrument.tone_db.copy_(torch.cat([tone_db, tone_db[-1].expand(instrument.harmonics - len(tone_db))]))
        instrument.tone_db.clamp_(min=_FAINTEST_HARMONIC_DB)
        instrument.noise_db.copy_(median_along(analysed.strings.bow_noise_db[0, voiced], 0))
    return instrument


def dereverberation_db(levels_db: Tensor, room: Room, frame_rate: float, floor: Tensor | float) -> Tensor:
    """The gain after which the room raises ``(..., strings, frames)`` to these levels again.

    Unlike an inverse, a few corrections cannot blow up.
    """
    decay_frames = room.decay[_MUSIC_BANDS].mean() * frame_rate
    wet = dry = db_to_power(levels_db).sum(-2)
    for _ in range(_DRYING_ROUNDS):
        dry = dry * wet / (dry + tail_power(dry, decay_frames, room.level_db[_MUSIC_BANDS].mean()) + floor)
    return power_to_db(dry / wet, _DRIEST)[..., None, :]


class InstrumentLoss(nn.Module):
    """How far an instrument's expected spectrogram is from that of excerpts, in dB."""

    floor: Tensor

    def __init__(self, instrument: Instrument, examples: Examples) -> None:
        super().__init__()
        self.instrument = instrument
        self.spectrogram = ExpectedSpectrogram(instrument.violin)
        self.register_buffer("floor", floor_of(examples.measured), persistent=False)

    def forward(self, excerpts: Examples) -> Tensor:
        """For levels as they were heard, in the room."""
        return self.of_dry(excerpts._replace(controls=self.dried(excerpts.controls)))

    def of_dry(self, excerpts: Examples) -> Tensor:
        return self.of_bands(self.spectrogram(self.instrument.expanded(excerpts.controls)), excerpts.measured)

    def of_bands(self, dry: Tensor, measured: Tensor) -> Tensor:
        room = self.instrument.room
        heard = dry if room is None else self.spectrogram.in_room(dry, room.decay, room.level_db)
        return self.spectrogram.distance(heard[..., LEAD_FRAMES:, :], measured[..., LEAD_FRAMES:, :], self.floor).mean()

    def dried(self, controls: InstrumentControls) -> InstrumentControls:
        room = self.instrument.room
        if room is None:
            return controls
        gain_db = dereverberation_db(controls.level_db, room, self.spectrogram.frame_rate, self.floor)
        return controls._replace(level_db=controls.level_db + gain_db)

    def penalty(self) -> Tensor:
        """What the recording does not ask for stays plain, so that other pitches sound right too."""
        instrument, room = self.instrument, self.instrument.room
        cost = _KEY_COST * instrument.keys.square().mean() + _COLOUR_COST * instrument.colour_db.diff().square().mean()
        if room is not None:
            cost = cost + _ROOM_COST * (room.log_decay.diff().square() + (room.level_db.diff() / 10).square()).mean()
        return cost

    def learning_rates(self) -> list[tuple[Tensor, float]]:
        """For Adam. Most parameters are in decibels."""
        return [
            (value, next((rate for start, rate in _RATES.items() if name.startswith(start)), _DECIBEL_RATE))
            for name, value in self.instrument.named_parameters()
            if value.requires_grad
        ]
