"""A learned instrument: from pitch, level and a few named controls to those of the violin model."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchbow._internal.checks import check_frames_last
from torchbow._internal.precision import full_precision, takes_half, upcast_half
from torchbow._internal.random import OwnGenerator
from torchbow._internal.tensors import rows_between
from torchbow.music.units import db_to_power, hz_to_midi, midi_to_hz, power_to_db
from torchbow.ops.noise import draw_seed
from torchbow.synth.base import KINDS, Fit
from torchbow.synth.controls import FRAME_RATE, OFF_DB, InstrumentControls
from torchbow.synth.learned.fluctuation import Fluctuation
from torchbow.synth.reverb import Room, restored_room, saved_room
from torchbow.synth.synthesiser import Synthesiser
from torchbow.synth.violin.body import Body, Modes, as_body
from torchbow.synth.violin.bow_noise import TOP_HZ, band_hz
from torchbow.synth.violin.helmholtz import helmholtz_db
from torchbow.synth.violin.model import Violin, ViolinControls, ViolinState, held_pitch

_NOISE_BANDS, SHAPED, _MOST_HARMONICS = 64, 32, 128  # the network shapes the low harmonics one by one
_HIGHEST_PARTIAL_HZ = 16000.0
COLOUR_PITCHES, COLOUR_STEP = (24, 136), 0.25  # MIDI numbers of the colour curve's ends; semitones between its points
_KEY_FEATURES = 12
SOFTEST_DB, LOUDEST_DB = -60.0, 10.0  # against ``loud_db``: beyond these, only the level changes
FORCE_DB = 15.0  # for one unit of the network's input
OUTPUT_DB = 10.0  # for one unit of the network's output
ATTACK_NOISE_DB, ATTACK_PARTIALS_DB = 4.0, -45.0  # of a full attack: the least rise of the noise, and its partials
_HISS_PIVOT_HZ = 1500.0
_BEYOND_DB = 60.0  # that the noise loses over the octave above ``top_hz``
_APART = ("room.", "violin.")  # submodules that are saved by their own arguments
_USUAL_VIBRATO = 5.5, 0.15  # Hz and semitones


class InstrumentState(NamedTuple):
    """What one chunk hands to the next. ``InstrumentState(seed)`` is an instrument at rest."""

    seed: Tensor
    violin: ViolinState | None = None
    fluctuation: Tensor | None = None
    reverb: Tensor | None = None


class Instrument(Synthesiser, kind="instrument"):
    """:class:`InstrumentControls` to audio ``(..., frames * hop_samples)``, through the violin model and a room.

    A partial's level is the sum of what a small network says of its order, given the pitch and the level; of a
    colour that stays at its frequency, as the body does; and of each named control times a fixed shape. So each
    control does what it says, on any instrument. A learned one also fluctuates about that
    mean, as a seed decides. Nothing looks ahead.

    Args:
        sample_rate: Sample rate in Hz.
        body: ``"violin"``, ``"viola"``, ``"cello"`` or a :class:`Body`. It stays fixed: the colour adds to it.
        room: The room, if any.
        pitches: The lowest and highest MIDI number that it can play. By default, those of its body.
        width: Units of the network's layers.
        wind: It is blown, so that in a score its player breathes, and it has no open strings.

    Attributes:
        loud_db: The level of loud playing.
        heard: The lowest and highest MIDI number that it learned from. Beyond them, only the colour changes.
        top_hz: It is silent above this, where its recordings had no sound.
        vibrato: The player's rate in Hz and depth in semitones, for playing scores.
        fluctuation: How each partial and the noise stray from their means, or None.

    Example:
        >>> import torch
        >>> from torchbow import io
        >>> flute = io.load_instrument("flute").at_rate(16000)
        >>> glide = torch.linspace(440, 660, 100)
        >>> flute(glide, torch.tensor(-20.0), brightness=torch.tensor(2.0)).shape
        torch.Size([16000])
    """

    _format_version = 3
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {
        "brightness": (-8.0, 8.0),
        "noisiness": (-25.0, 25.0),
        "attack": (0.0, 1.0),
        "warmth": (-15.0, 15.0),
        "hollowness": (-15.0, 15.0),
        "hiss": (-8.0, 8.0),
    }

    fluctuation: Fluctuation | None
    loud_db: Tensor
    heard: Tensor
    top_hz: Tensor
    vibrato: Tensor
    body_db: Tensor
    noise_share: Tensor
    orders: Tensor
    tone_shapes: Tensor
    noise_shapes: Tensor
    source_db: Tensor
    noise_hz: Tensor

    def __init__(
        self,
        sample_rate: int,
        body: str | Body = "violin",
        *,
        room: Room | None = None,
        pitches: tuple[int, int] | None = None,
        width: int = 64,
        wind: bool = False,
    ) -> None:
        super().__init__(sample_rate)
        if room is not None and room.sample_rate != sample_rate:
            raise ValueError(f"the room runs at {room.sample_rate} Hz, not at {sample_rate} Hz: use room.at_rate")
        body = as_body(body, sample_rate).at_rate(sample_rate).requires_grad_(False).cpu()
        lowest, highest = pitches or body.instrument.pitches
        self.options = {"pitches": [lowest, highest], "width": width} | ({"wind": True} if wind else {})
        self.wind, self.open_strings = wind, () if wind else body.instrument.open_strings
        self.pitches = lowest, highest
        self.width = width
        self.violin, self.room = Violin(sample_rate, body, noise_bands=_NOISE_BANDS), room
        self.fluctuation = None
        self.harmonics = min(int(_HIGHEST_PARTIAL_HZ / midi_to_hz(torch.tensor(lowest))) + 1, _MOST_HARMONICS)

        self.keys = nn.Parameter(torch.zeros(highest - lowest + 2, _KEY_FEATURES))  # what one semitone has of its own
        layers = nn.Linear(2 + _KEY_FEATURES, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        self.hidden = nn.Sequential(*layers)
        self.out = nn.Linear(width, SHAPED + _NOISE_BANDS, bias=False)
        nn.init.zeros_(self.out.weight)
        colour_hz = midi_to_hz(torch.arange(*COLOUR_PITCHES, COLOUR_STEP))
        noise_hz = band_hz(_NOISE_BANDS).float()
        order = torch.arange(1.0, self.harmonics + 1)
        self.colour_db = nn.Parameter(torch.zeros_like(colour_hz))
        self.tone_db = nn.Parameter(-20 * order.log10())
        self.noise_db = nn.Parameter(-25 - 6 * (1 + noise_hz / 1000).log2())
        self.attack_tone_db = nn.Parameter(torch.zeros_like(order))
        self.attack_noise_db = nn.Parameter(torch.zeros_like(noise_hz))

        learned = {
            "loud_db": torch.tensor(-20.0),
            "heard": torch.tensor([lowest, highest]).float(),
            "top_hz": torch.tensor(TOP_HZ),
            "vibrato": torch.tensor(_USUAL_VIBRATO),
            "body_db": body.gain_db_at(colour_hz),
            "noise_share": db_to_power(body.gain_db_at(noise_hz)) * torch.gradient(noise_hz)[0] / TOP_HZ,
        }
        fixed = {
            "orders": order,
            "tone_shapes": torch.stack([order.log2(), (order == 1).float(), order % 2]),
            "noise_shapes": torch.stack([torch.ones_like(noise_hz), (noise_hz.clamp(min=200) / _HISS_PIVOT_HZ).log2()]),
            "source_db": helmholtz_db(self.harmonics, order),
            "noise_hz": noise_hz,
        }
        for name, value in (learned | fixed).items():
            self.register_buffer(name, value, persistent=name in learned)

    def at_rate(self, sample_rate: int) -> "Instrument":
        """A copy for another sample rate."""
        other = self.in_room(self.room and self.room.at_rate(sample_rate))
        body = self.violin.body.at_rate(sample_rate).requires_grad_(False)
        other.violin = Violin(sample_rate, body, noise_bands=_NOISE_BANDS).to(self.loud_db.device)
        other.sample_rate, other.hop_samples = sample_rate, other.violin.hop_samples
        other.frame_rate = other.violin.frame_rate
        return other

    def without_room(self) -> "Instrument":
        """The same instrument, dry.

        Returns:
            A copy.
        """
        return self.in_room(None)

    def steady(self) -> "Instrument":
        """A copy that plays its mean sound, without fluctuation."""
        other = copy.deepcopy(self)
        other.fluctuation = None
        return other

    def in_room(self, room: Room | None) -> "Instrument":
        """A copy in another room, or in none."""
        other = copy.deepcopy(self)
        other.room = room
        return other

    @takes_half
    def forward(
        self,
        f0_hz: Tensor,
        level_db: Tensor,
        brightness: Tensor | None = None,
        noisiness: Tensor | None = None,
        attack: Tensor | None = None,
        warmth: Tensor | None = None,
        hollowness: Tensor | None = None,
        hiss: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Play from rest. The controls broadcast against each other, and one that is left out is zero.

        Args:
            f0_hz: Pitch in Hz, ``(..., frames)``. NaN is a rest.
            level_db: RMS level in dB, ``(..., frames)``.
            brightness: dB that each octave of harmonics gains over the one below.
            noisiness: dB that the noise gains over the tone.
            attack: From 0 to 1, how much of the scrape of a note's start is heard.
            warmth: dB that the fundamental gains over the other harmonics.
            hollowness: dB that the odd harmonics gain over the even ones.
            hiss: dB that each octave of noise gains over the one below.
            generator: The source of randomness.

        Returns:
            Audio ``(..., frames * hop_samples)``, in the instrument's room.
        """
        check_frames_last("f0_hz", f0_hz)
        timbre = dict(zip(InstrumentControls._fields[2:], (brightness, noisiness, attack, warmth, hollowness, hiss)))
        controls = InstrumentControls.of(f0_hz, level_db, **timbre)
        return self.stream(controls, InstrumentState(draw_seed(generator, f0_hz.device)))[0]

    def stream(self, controls: InstrumentControls, state: InstrumentState) -> tuple[Tensor, InstrumentState]:
        """Render one chunk, in the room. Chunks of any sizes join up into the audio of one call.

        Args:
            controls: Those of the chunk's frames.
            state: What the last chunk returned, or ``InstrumentState(seed)`` at rest.

        Returns:
            The audio ``(..., frames * hop_samples)``, and the state for the next chunk.
        """
        audio, state = self._stream_dry(controls, state)
        if self.room is None:
            return audio, state
        audio, reverb = self.room.stream(audio, state.reverb)
        return audio, state._replace(reverb=reverb)

    def expanded(self, controls: InstrumentControls) -> ViolinControls:
        """The violin model's own controls, for the mean sound."""
        return self._expanded(controls, self.violin.body.instrument.lowest_hz, None)

    @full_precision
    def _stream_dry(self, controls: InstrumentControls, state: InstrumentState) -> tuple[Tensor, InstrumentState]:
        expanded, fluctuation = self._fluctuating(controls, state)
        audio, violin = self.violin.stream(expanded, state.violin or ViolinState(state.seed))
        return audio, state._replace(violin=violin, fluctuation=fluctuation)

    def _fluctuating(self, controls: InstrumentControls, state: InstrumentState) -> tuple[ViolinControls, Any]:
        """The violin model's controls, and the fluctuation's last states."""
        violin = state.violin or ViolinState(state.seed)
        before_hz = self.violin.body.instrument.lowest_hz if violin.last is None else violin.last.f0_hz
        if self.fluctuation is None:
            return self._expanded(controls, before_hz, None), None
        frames, dtype = controls.f0_hz.shape[-1], controls.f0_hz.dtype
        states = self.fluctuation.states(state.seed, violin.frames, frames, state.fluctuation, dtype)
        return self._expanded(controls, before_hz, states), states[..., -1, :, :]

    @full_precision
    def _expanded(
        self, controls: InstrumentControls, before_hz: Tensor | float, states: Tensor | None
    ) -> ViolinControls:
        levels = self._levels(controls._replace(f0_hz=held_pitch(controls.f0_hz, before_hz)), states)
        level_db = controls.level_db.masked_fill(controls.f0_hz.isnan(), OFF_DB)
        return ViolinControls(controls.f0_hz, level_db, *levels, torch.ones_like(level_db))

    def _levels(self, controls: InstrumentControls, states: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """``playing_db``, ``bow_noise_db`` and ``attack_db``, for controls without rests."""
        f0_hz = controls.f0_hz
        pitch, attack = hz_to_midi(f0_hz.clamp(min=1)), controls.attack.clamp(0, 1)
        place = self._place(pitch, controls.level_db)
        tone_db, noise_db = self._usual_sound(pitch, place)
        if self.fluctuation is not None and states is not None:
            tone_gain_db, noise_gain_db = self.fluctuation(states, place, pitch[..., None] + 12 * self.orders.log2())
            tone_db, noise_db = tone_db + tone_gain_db, noise_db + noise_gain_db

        places = (pitch[..., None] + (12 * self.orders.log2() - COLOUR_PITCHES[0])) / COLOUR_STEP
        colour_db, body_db = rows_between(torch.stack([upcast_half(self.colour_db), self.body_db], 1), places).unbind(
            -1
        )
        tone_db = tone_db + colour_db + attack[..., None] * upcast_half(self.attack_tone_db)
        tone_db = (
            tone_db + torch.stack([controls.brightness, controls.warmth, controls.hollowness], -1) @ self.tone_shapes
        )
        tone_db = tone_db.masked_fill(f0_hz[..., None] * self.orders > self.top_hz, OFF_DB)
        tone_db = tone_db - power_to_db(db_to_power(tone_db + body_db).sum(-1, keepdim=True))

        attack_lift_db = ATTACK_NOISE_DB + nn.functional.softplus(upcast_half(self.attack_noise_db))
        noise_db = noise_db + attack[..., None] * attack_lift_db
        noise_db = noise_db + torch.stack([controls.noisiness, controls.hiss], -1) @ self.noise_shapes
        excess_db = power_to_db(1 + db_to_power(noise_db) @ self.noise_share)[..., None]
        attack_db = ATTACK_PARTIALS_DB + power_to_db(attack.square(), 1e-6) - excess_db[..., 0]
        return tone_db - excess_db - self.source_db, noise_db - excess_db, attack_db

    def _place(self, pitch: Tensor, level_db: Tensor) -> Tensor:
        """The height in octaves and the force, ``(..., 2)``, both near zero in usual playing."""
        lowest, highest = self.heard
        height = (pitch.clamp(lowest, highest) - (lowest + highest) / 2) / 12
        force = (level_db - self.loud_db).clamp(SOFTEST_DB, LOUDEST_DB) / FORCE_DB + 1
        return torch.stack([height, force], -1)

    def _usual_sound(self, pitch: Tensor, place: Tensor) -> tuple[Tensor, Tensor]:
        """The levels of the harmonics and of the noise bands, before the colour and the named controls."""
        key = rows_between(upcast_half(self.keys), pitch - self.pitches[0])
        inputs = torch.cat([place, key], -1)
        outputs = OUTPUT_DB * self.out(self.hidden(inputs.to(self.out.weight.dtype))).to(pitch.dtype)
        low = outputs[..., : min(SHAPED, self.harmonics)]
        high = low[..., -1:].expand(*low.shape[:-1], self.harmonics - low.shape[-1])
        tone_db = torch.cat([low, high], -1) + upcast_half(self.tone_db)
        return tone_db, outputs[..., SHAPED:] + self.usual_noise_db()

    def usual_noise_db(self) -> Tensor:
        """The noise's spectrum in dB, before pitch, level and the controls change it.

        Returns:
            A level for each of the violin model's noise bands.
        """
        return upcast_half(self.noise_db) - _BEYOND_DB * (self.noise_hz / self.top_hz - 1).clamp(0, 1)

    def _load_from_state_dict(self, weights: dict[str, Tensor], prefix: str, *others: Any) -> None:
        """The weights say whether there is a fluctuation."""
        fluctuates = any(name.startswith(f"{prefix}fluctuation.") for name in weights)
        if fluctuates and self.fluctuation is None:
            self.fluctuation = Fluctuation(self.harmonics, _NOISE_BANDS).to(self.loud_db)
        elif not fluctuates and f"{prefix}tone_db" in weights:
            self.fluctuation = None
        super()._load_from_state_dict(weights, prefix, *others)

    def _habits(self) -> tuple[float, Sequence[float]]:
        return float(self.loud_db), self.vibrato.tolist()

    def _perform(self, voices: Sequence[Any], sample_rate: int, length: int, loud_db: Tensor | None = None) -> Fit:
        player, second = self.at_rate(sample_rate), voices[1] if len(voices) > 1 else None
        player.loud_db.copy_(self.loud_db if loud_db is None else loud_db)
        compact_fit: Any = KINDS["compact fit"]  # by its kind, since its module imports this one
        return compact_fit(voices[0], FRAME_RATE, sample_rate, length, player, double_stop=second)

    def _to_saved(self) -> dict[str, Any]:
        body = self.violin.body
        return {
            "version": 3 if self.wind else 1 if self.fluctuation is None else 2,  # the lowest that holds it
            "sample_rate": self.sample_rate,
            "options": self.options,
            "body": {"instrument": body.name, "modes": body.modes, "response": body.response},
            "room": saved_room(self.room),
            "weights": {name: x for name, x in self.state_dict().items() if not name.startswith(_APART)},
        }

    @classmethod
    def _from_saved(cls, saved: dict[str, Any]) -> Self:
        rate, weights = saved["sample_rate"], saved["weights"]
        body = Body(rate, **saved["body"] | {"modes": Modes(**saved["body"]["modes"])})
        with OwnGenerator():
            instrument = cls(rate, body, room=restored_room(saved["room"], rate), **saved["options"])
        apart = {name: x for name, x in instrument.state_dict().items() if name.startswith(_APART)}
        instrument.load_state_dict(weights | apart)
        return instrument.to(weights["loud_db"].device)
