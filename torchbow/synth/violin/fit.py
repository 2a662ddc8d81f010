"""A performance as editable controls, with the instrument that plays them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchbow._internal.tensors import Progress
from torchbow.synth.impulse_responses import resample_response
from torchbow.synth.reverb import Room, restored_room, saved_room
from torchbow.synth.violin.attack_noise import AttackPosterior
from torchbow.synth.violin.body import Body, Modes, get_family
from torchbow.synth.violin.model import Violin, ViolinControls, ViolinState
from torchbow.synth.violin.string_fit import StringFit


@dataclass(frozen=True)
class ViolinFit(StringFit[ViolinControls], kind="violin fit"):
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
        room: The room that the playing is heard in, if there is one.
        paper_noise: Whether the bow noise is played as eq. 6.24 has it.

    Example:
        >>> from torchbow import fitting, io
        >>> audio, rate, _ = io.load_example(sample_rate=16000)
        >>> fit = fitting.fit_violin(audio[:rate], rate, steps=0)
        >>> fit.transposed(3).stretched(2).render().shape
        torch.Size([32000])
    """

    _format_version = 3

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
    room: Room | None = None
    paper_noise: bool = False

    def __post_init__(self) -> None:
        get_family(self.instrument)
        self._check_strings(tables=("playing_db", "bow_noise_db"))
        if self.room is not None and self.room.sample_rate != self.sample_rate:
            raise ValueError(f"the room runs at {self.room.sample_rate} Hz, not at the fit's rate: use with_room")

    def with_room(self, room: Room | None) -> "ViolinFit":
        """In another room, or with None in none.

        Args:
            room: The room.

        Returns:
            A new fit.
        """
        return replace(self, room=room and room.at_rate(self.sample_rate).to(self._f0_hz.device))

    def expanded(self) -> "ViolinFit":
        """With the violin model's own controls, which this kind of fit has already."""
        return self

    def morphed(self, other: StringFit[Any], amount: float) -> "ViolinFit":
        """Part of the way (0 to 1) to another fit, in the playing, the duration and the body.

        The two are laid over each other from start to end. Pitch and frequencies move on a log scale.
        What cannot be mixed (the instrument's name, a measured response, the room, double stops) is the nearer one's.
        """
        if not 0 <= amount <= 1:
            raise ValueError(f"the amount of a morph lies between 0 and 1, not {amount}")
        other = other.expanded()
        near, far, weight = (self, other, amount) if amount <= 0.5 else (other, self, 1 - amount)
        ours = near.controls
        theirs = far.strings_at(near.times * (far.duration / near.duration))[0]
        harmonics = torch.arange(ours.playing_db.shape[-1]).clamp(max=theirs.playing_db.shape[-1] - 1)
        theirs = theirs._replace(playing_db=theirs.playing_db[:, harmonics])

        def geometric(a: Tensor, b: Tensor) -> Tensor:
            return a ** (1 - weight) * b**weight

        controls = ViolinControls(*(a.lerp(b, weight) for a, b in zip(ours, theirs)))
        modes = Modes(
            frequency_hz=geometric(near.modes.frequency_hz, far.modes.frequency_hz),
            quality=geometric(near.modes.quality, far.modes.quality),
            gain_db=near.modes.gain_db.lerp(far.modes.gain_db, weight),
        )
        controls = controls._replace(f0_hz=geometric(ours.f0_hz, theirs.f0_hz))
        attack = AttackPosterior(*(a.lerp(b, weight) for a, b in zip(near.attack, far.attack)))
        blend = replace(near, controls=controls, modes=modes, attack=attack)
        return blend._slowed(1 + weight * (far.duration / near.duration - 1))

    def synthesiser(self, sample_rate: int | None = None) -> Violin:
        """The instrument as a module, on the controls' device."""
        rate = sample_rate or self.sample_rate
        response = resample_response(self.response, self.sample_rate, rate)
        body = Body(rate, self.instrument, modes=self.modes, response=response)
        bands = self.controls.bow_noise_db.shape[-1]
        violin = Violin(rate, body, noise_bands=bands, attack=self.attack, paper_noise=self.paper_noise)
        return violin.to(self.controls.f0_hz.device)

    def render(self, *, progress: Progress | None = None) -> Tensor:
        """The sound, ``(length,)``, made in chunks. For gradients, call ``synthesiser()`` and then ``room``."""
        violin = self.synthesiser()
        return self._played(violin.stream, ViolinState, violin.hop_samples, progress)

    def _in_own_class(self, fit: Any) -> "ViolinFit":
        return fit.expanded()

    def _learning_options(self) -> dict[str, Any]:
        return {"instrument": self.instrument, "room": not self.room}

    def _to_saved(self) -> dict[str, Any]:
        """In the lowest version that holds it."""
        saved = {name: value for name, value in vars(self).items() if name not in ("room", "paper_noise")}
        if self.room is not None:
            saved["room"] = saved_room(self.room)
        return saved | ({"paper_noise": True} if self.paper_noise else {"version": 1 if self.room is None else 2})

    @classmethod
    def _from_saved(cls, saved: dict[str, Any]) -> Self:
        fields = cls._strings_of(saved, ViolinControls)
        fields["modes"], fields["attack"] = Modes(**fields["modes"]), AttackPosterior(**fields["attack"])
        if len({x.shape for x in fields["modes"]}) > 1:
            raise ValueError("its modes differ in number")
        fields["room"] = restored_room(fields.get("room"), fields["sample_rate"])
        return cls(**fields)
