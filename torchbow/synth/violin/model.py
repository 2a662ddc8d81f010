"""The source-filter model of a bowed instrument (Koizumi 2013, chapter 6)."""

from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import as_floating, check_frames_last, squeeze_hint, warn
from torchbow._internal.devices import is_known_true
from torchbow._internal.precision import Layer, full_precision, takes_half
from torchbow.features.frames import mix, to_samples
from torchbow.music.units import db_to_amplitude
from torchbow.ops.noise import draw_seed
from torchbow.ops.oscillator import oscillation_with_phases
from torchbow.synth.controls import OFF_DB
from torchbow.synth.violin.attack_noise import AttackNoise, AttackPosterior
from torchbow.synth.violin.body import Body, as_body
from torchbow.synth.violin.bow_noise import BowNoise, slip_noise
from torchbow.synth.violin.helmholtz import helmholtz_amplitudes


class ViolinControls(NamedTuple):
    """What the player does, a frame at a time. Each is ``(..., frames)`` unless it says otherwise.

    Attributes:
        f0_hz: Pitch. NaN, as pitch trackers give for unvoiced frames, is a frame without ``voicing``.
        level_db: RMS level of the string before the body, ``G``. All other levels are relative to it.
        playing_db: Each harmonic's departure from the ideal string, ``E``: ``(..., frames, harmonics)``.
        bow_noise_db: Noise in mel-spaced bands up to 22 kHz, ``Q``: ``(..., frames, bands)``.
        attack_db: Level of the attack noise.
        voicing: 1 where the string has a pitch, 0 where only noise is left.
    """

    f0_hz: Tensor
    level_db: Tensor
    playing_db: Tensor
    bow_noise_db: Tensor
    attack_db: Tensor
    voicing: Tensor

    def over_frames(self, change: Callable[[Tensor], Tensor]) -> "ViolinControls":
        """Apply ``change`` to each control, with the frames as its first axis."""
        axis = self.f0_hz.ndim - 1
        return ViolinControls(*(change(control.movedim(axis, 0)).movedim(0, axis) for control in self))


class ViolinState(NamedTuple):
    """What one chunk hands to the next. ``ViolinState(seed)`` is an instrument at rest."""

    seed: Tensor
    frames: int = 0
    last: ViolinControls | None = None
    phase: Tensor | None = None
    tail: Tensor | None = None


class Violin(Layer):
    """Controls to sound: (Helmholtz source × playing filter + attack noise + bow noise) through a body.

    Each frame makes one hop of audio, during which the controls move from the frame before to this one.
    The model is causal, so padding at the end of a batch item changes nothing before it.

    It is the source-filter model of Koizumi (2013, chapter 6).

    Args:
        sample_rate: Sample rate in Hz.
        body: ``"violin"``, ``"viola"``, ``"cello"`` or a :class:`Body`.
        hop: Seconds a frame, rounded to whole samples: see ``frame_rate``.
        harmonics: Harmonics to play when ``playing_db`` is left out.
        noise_bands: Bands of ``bow_noise_db``.
        attack: The attack noise's posterior, if not the prior.
        paper_noise: Play the bow noise as eq. 6.24 has it: white, and only in the slip. Its bands give just its power.

    Attributes:
        ranges: Where each control plays, for a :class:`ControlHead`.
        sizes: The numbers a frame of those that have more than one.

    Example:
        >>> import torch
        >>> from torchbow import synth
        >>> f0_hz = torch.full((100,), 440.0, requires_grad=True)
        >>> synth.Violin(16000)(f0_hz, torch.tensor(-20.0)).shape
        torch.Size([16000])
    """

    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {
        "playing_db": (-40.0, 30.0),
        "bow_noise_db": (-90.0, 0.0),
        "attack_db": (-80.0, 0.0),
    }

    def __init__(
        self,
        sample_rate: int,
        body: str | Body = "violin",
        *,
        hop: float = 0.01,
        harmonics: int = 60,
        noise_bands: int = 64,
        attack: AttackPosterior | None = None,
        paper_noise: bool = False,
    ) -> None:
        super().__init__()
        self.sample_rate, self.hop_samples = sample_rate, to_samples(hop, sample_rate)
        self.frame_rate = sample_rate / self.hop_samples
        self.harmonics, self.noise_bands, self.paper_noise = harmonics, noise_bands, paper_noise
        self.sizes = {"playing_db": harmonics, "bow_noise_db": noise_bands}
        self.body = as_body(body, sample_rate)
        self.attack_noise = AttackNoise(sample_rate, self.hop_samples, attack)
        self.bow_noise = BowNoise(sample_rate, self.hop_samples, noise_bands)

    @takes_half
    def forward(
        self,
        f0_hz: Tensor,
        level_db: Tensor,
        playing_db: Tensor | None = None,
        bow_noise_db: Tensor | None = None,
        attack_db: Tensor | None = None,
        voicing: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Play from rest. The defaults are an ideal string.

        Args:
            f0_hz: Pitch in Hz, ``(..., frames)``.
            level_db: RMS level of the string in dB, ``(..., frames)``. All other levels are relative to it.
            playing_db: Each harmonic's departure from the ideal string, ``(..., frames, harmonics)``.
            bow_noise_db: Noise in mel-spaced bands, ``(..., frames, bands)``.
            attack_db: Level of the attack noise, ``(..., frames)``.
            voicing: 1 where the string has a pitch, 0 where only noise is left, ``(..., frames)``.
            generator: The source of randomness.

        Returns:
            Audio ``(..., frames * hop_samples)``.
        """
        check_frames_last("f0_hz", f0_hz)
        f0_hz = as_floating(f0_hz)
        if voicing is None and f0_hz.device.type == "cpu" and is_known_true(f0_hz.isnan().any()):
            warn("f0_hz has NaN, so the string is silent in those frames: pass voicing if that is meant")
        controls = ViolinControls(
            f0_hz,
            level_db,
            f0_hz.new_zeros(self.harmonics) if playing_db is None else playing_db,
            f0_hz.new_full((), OFF_DB) if bow_noise_db is None else bow_noise_db,
            f0_hz.new_full((), OFF_DB) if attack_db is None else attack_db,
            f0_hz.new_ones(()) if voicing is None else voicing,
        )
        return self.stream(controls, ViolinState(draw_seed(generator)))[0]

    def stream(self, controls: ViolinControls, state: ViolinState) -> tuple[Tensor, ViolinState]:
        """Render one chunk. Chunks of any sizes join up into the audio of one call.

        Args:
            controls: Those of the chunk's frames.
            state: What the last chunk returned, or ``ViolinState(seed)`` at rest.

        Returns:
            The audio ``(..., frames * hop_samples)``, and the state for the next chunk.
        """
        return self._stream(*controls, state=state)

    def _broadcast(self, controls: tuple[Tensor, ...]) -> ViolinControls:
        f0_hz, playing_db = as_floating(controls[0]), controls[2]
        own = (), (), playing_db.shape[-1:], (self.noise_bands,), (), ()
        for name, control, tail in zip(ViolinControls._fields, controls, own):
            wanted = (*f0_hz.shape, *tail)
            fits = control.ndim <= len(wanted) and all(n in (1, m) for n, m in zip(control.shape[::-1], wanted[::-1]))
            if not (fits and f0_hz.ndim and f0_hz.shape[-1]):
                problem = f"{name} is {tuple(control.shape)}, which does not fit (..., frames) = {wanted}"
                raise ValueError(problem + squeeze_hint(name, control))
        return ViolinControls(*(_fitted(c, f0_hz.dtype, (*f0_hz.shape, *tail)) for c, tail in zip(controls, own)))

    @full_precision
    def _stream(self, *given: Tensor, state: ViolinState) -> tuple[Tensor, ViolinState]:
        now, hop = self._broadcast(given), self.hop_samples
        now = _with_rests(now, self.body.instrument.lowest_hz if state.last is None else state.last.f0_hz)
        axis, frames = now.f0_hz.ndim - 1, now.f0_hz.shape[-1]
        last = [x.narrow(axis, 0, 1) for x in now] if state.last is None else state.last
        f0_hz, level_db, playing_db, noise_db, _, voicing = (torch.cat(pair, axis) for pair in zip(last, now))
        f0_hz, voicing = f0_hz.clamp(min=0), voicing.clamp(0, 1)

        source = helmholtz_amplitudes(playing_db.shape[-1], f0_hz) * voicing[..., None]
        amplitudes = source * db_to_amplitude(level_db[..., None] + playing_db)
        (tone, phase), phases = oscillation_with_phases(
            f0_hz, amplitudes, sample_rate=self.sample_rate, hop_samples=hop, phase=state.phase
        )

        attack = self.attack_noise(now.f0_hz, db_to_amplitude(now.level_db + now.attack_db), state.seed, state.frames)

        noise_db = noise_db + level_db[..., None]
        noise_db = (noise_db[..., :-1, :] + noise_db[..., 1:, :]) / 2
        if self.paper_noise:
            bow = slip_noise(tone, noise_db, state.seed, state.frames)
        else:
            bow = self.bow_noise(noise_db, phases, voicing[..., 1:], state.seed, state.frames)

        sound = self.body.ring(mix(tone, attack, bow))
        sound = sound if state.tail is None else mix(sound, state.tail)
        last = ViolinControls(*(x.narrow(axis, -1, 1) for x in now))
        return sound[..., : frames * hop], ViolinState(
            state.seed, state.frames + frames, last, phase, sound[..., frames * hop :]
        )


def _fitted(control: Tensor, dtype: torch.dtype, shape: tuple[int, ...]) -> Tensor:
    control = control if control.dtype == dtype else control.to(dtype)
    return control if control.shape == shape else control.expand(shape)


def held_pitch(f0_hz: Tensor, before_hz: Tensor | float) -> Tensor:
    """Frames whose pitch is NaN hold the pitch before them, so that nothing slides."""
    frames = torch.arange(f0_hz.shape[-1], device=f0_hz.device)
    last_heard = torch.where(f0_hz.isnan(), -1, frames).cummax(-1).values
    return f0_hz.gather(-1, last_heard.clamp(min=0)).where(last_heard >= 0, before_hz)


def _with_rests(controls: ViolinControls, before_hz: Tensor | float) -> ViolinControls:
    voicing = controls.voicing.masked_fill(controls.f0_hz.isnan(), 0)
    return controls._replace(f0_hz=held_pitch(controls.f0_hz, before_hz), voicing=voicing)
