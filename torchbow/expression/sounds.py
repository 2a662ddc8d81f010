"""What can lend its sound to another performance."""

from collections.abc import Sequence

import torch

from torchbow._tensors import Progress
from torchbow.expression.manners import FRAME_RATE
from torchbow.fitting.learning import learn_instrument
from torchbow.synth.body import Modes
from torchbow.synth.compact_fit import CompactFit
from torchbow.synth.instrument import Instrument, InstrumentControls
from torchbow.synth.performer import Performer
from torchbow.synth.violin import ViolinControls
from torchbow.synth.violin_fit import ViolinFit

Sound = Instrument | Performer | ViolinFit | CompactFit


def player_of(sound: Sound, progress: Progress | None = None) -> Instrument | Performer:
    """What plays any pitch and level in that sound. From a full fit, it has to be learned."""
    if isinstance(sound, CompactFit):
        return sound.instrument
    if not isinstance(sound, ViolinFit):
        return sound
    dry = sound.with_room(None).render()
    learned = learn_instrument(
        dry, sound.sample_rate, instrument=sound.instrument, room=not sound.room, progress=progress
    )
    return learned.in_room(sound.room or learned.room)


def played_on(
    player: Instrument | Performer, strings: Sequence[InstrumentControls], sample_rate: int, length: int
) -> ViolinFit | CompactFit:
    """A fit of ``length`` samples, from one or two strings' controls at ``FRAME_RATE``."""
    if isinstance(player, Instrument):
        second = strings[1] if len(strings) > 1 else None
        return CompactFit(strings[0], FRAME_RATE, sample_rate, length, player.at_rate(sample_rate), double_stop=second)
    first, *others = (
        ViolinControls(**player.controls(string.f0_hz, string.level_db), voicing=string.voicing) for string in strings
    )
    body, attack = player.violin.body, player.violin.attack_noise.posterior
    modes = Modes(*map(torch.detach, body.modes))
    return ViolinFit(
        first, FRAME_RATE, sample_rate, length, body.name, modes, attack, double_stop=next(iter(others), None)
    )
