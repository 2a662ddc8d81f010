"""A performance as editable controls, with the instrument that plays them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbow._tensors import Progress, interpolate
from torchbow.features.frames import mixed
from torchbow.features.resampling import resample
from torchbow.synth.attack_noise import AttackPosterior
from torchbow.synth.body import Body, Modes, instrument_named
from torchbow.synth.playable import Playable, check_edit
from torchbow.synth.vibrato import split_vibrato
from torchbow.synth.violin import Violin, ViolinControls, ViolinState


@dataclass(frozen=True)
class ViolinFit(Playable):
    """Controls and an instrument. Every edit returns a new fit and leaves the body where it is.

    Attributes:
        controls: The playing. Frame ``k`` belongs to the time ``k / frame_rate``.
        frame_rate: Frames a second.
        sample_rate: Rate of the recording, and of ``render``.
        length: Samples of the recording, and of ``render``.
        instrument: ``"violin"``, ``"viola"`` or ``"cello"``.
        modes: The body's resonances.
        attack: The attack noise's posterior.
        response: A measured body response at ``sample_rate``, if one was given.
        seed: Which noise ``render`` draws.
        double_stop: The playing on a second string, if there is any, frame for frame with ``controls``.
    """

    controls: ViolinControls
    frame_rate: float
    sample_rate: int
    length: int
    instrument: str
    modes: Modes
    attack: AttackPosterior
    response: Tensor | None = None
    seed: int = 0
    double_stop: ViolinControls | None = None

    def __post_init__(self) -> None:
        instrument_named(self.instrument)
        frames = self.controls.f0_hz.shape
        for name, control in (item for string in self.strings for item in string._asdict().items()):
            if control.ndim != 1 + (name in ("playing_db", "bow_noise_db")) or control.shape[:1] != frames:
                raise ValueError(
                    f"{name} is {tuple(control.shape)}, but f0_hz is {tuple(frames)}: each needs a row a frame"
                )
        self._check_clock()

    @property
    def _f0_hz(self) -> Tensor:
        return self.controls.f0_hz

    @property
    def strings(self) -> list[ViolinControls]:
        """``controls``, and ``double_stop`` if there is one."""
        return [self.controls] if self.double_stop is None else [self.controls, self.double_stop]

    def strings_at(self, times: Tensor) -> list[ViolinControls]:
        """The controls of each string between their frames."""
        own = self.times
        return [string.over_frames(lambda control: interpolate(times, own, control)) for string in self.strings]

    def each_string(self, change: Callable[[ViolinControls], ViolinControls]) -> "ViolinFit":
        """Make one change to the controls of every string."""
        return replace(self, controls=change(self.controls), double_stop=self.double_stop and change(self.double_stop))

    def with_controls(self, **changes: Tensor) -> "ViolinFit":
        """Replace controls by name, as in ``fit.with_controls(level_db=fit.controls.level_db - 6)``."""
        return replace(self, controls=self.controls._replace(**changes))

    def transposed(self, semitones: float) -> "ViolinFit":
        check_edit(semitones=semitones)
        return self.each_string(lambda string: string._replace(f0_hz=string.f0_hz * 2 ** (semitones / 12)))

    def with_vibrato(self, amount: float) -> "ViolinFit":
        """``amount`` times the vibrato's depth: 0 plays straight, 2 twice as wide."""

        def change(string: ViolinControls) -> ViolinControls:
            _, vibrato = split_vibrato(string.f0_hz, string.voicing > 0.5, self.frame_rate)
            return string._replace(f0_hz=string.f0_hz * 2 ** ((amount - 1) * vibrato / 12))

        return self.each_string(change)

    def morphed(self, other: "ViolinFit", amount: float) -> "ViolinFit":
        """Part of the way (0 to 1) to another fit, in the playing, the duration and the body.

        The two are laid over each other from start to end. Pitch and frequencies move on a log scale.
        What cannot be mixed (the instrument's name, a measured response, double stops) is the nearer one's.
        """
        if not 0 <= amount <= 1:
            raise ValueError(f"the amount of a morph lies between 0 and 1, not {amount}")
        near, far, weight = (self, other, amount) if amount <= 0.5 else (other, self, 1 - amount)
        ours, theirs = near.controls, far.strings_at(near.times * (far.duration / near.duration))[0]
        harmonics = torch.arange(ours.playing_db.shape[-1]).clamp(max=theirs.playing_db.shape[-1] - 1)
        theirs = theirs._replace(playing_db=theirs.playing_db[:, harmonics])

        def geometric(a: Tensor, b: Tensor) -> Tensor:
            return a ** (1 - weight) * b**weight

        controls = ViolinControls(*(a.lerp(b, weight) for a, b in zip(ours, theirs)))
        return replace(
            near,
            controls=controls._replace(f0_hz=geometric(ours.f0_hz, theirs.f0_hz)),
            modes=Modes(
                *map(geometric, near.modes[:2], far.modes[:2]), near.modes.gain_db.lerp(far.modes.gain_db, weight)
            ),  # type: ignore[call-arg]
            attack=AttackPosterior(*(a.lerp(b, weight) for a, b in zip(near.attack, far.attack))),
        ).stretched(1 + weight * (far.duration / near.duration - 1))

    def synthesiser(self, sample_rate: int | None = None) -> Violin:
        """The instrument as a module, on the controls' device."""
        rate = sample_rate or self.sample_rate
        response = (
            None if self.response is None else resample(self.response, self.sample_rate, rate) * self.sample_rate / rate
        )
        body = Body(rate, self.instrument, modes=self.modes, response=response)
        violin = Violin(rate, body, noise_bands=self.controls.bow_noise_db.shape[-1], attack=self.attack)
        return violin.to(self.controls.f0_hz.device)

    @torch.no_grad()
    def render(self, *, progress: Progress | None = None) -> Tensor:
        """The sound, ``(length,)``, made in chunks. For gradients, call ``synthesiser()`` on the controls."""
        violin = self.synthesiser()
        states = [ViolinState(torch.tensor(self.seed + k, device=self._f0_hz.device)) for k in range(len(self.strings))]

        def play(times: Tensor) -> Tensor:
            sounds, states[:] = zip(*map(violin.stream, self.strings_at(times), states))
            return mixed(*sounds)

        return self._in_chunks(play, self.sample_rate, violin.hop_samples, 0, progress)
