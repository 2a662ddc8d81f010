"""From whatever lends its sound to an instrument that can play anything in it."""

from typing import Any

from torchbow._internal.tensors import Progress
from torchbow.fitting.learned.learning import learn_instrument
from torchbow.synth.synthesiser import Synthesiser


def player_of(sound: Any, progress: Progress | None = None) -> Synthesiser:
    """An instrument itself, or a fit's. For a fit that has none, one is learned from its sound."""
    if (player := sound._player()) is not None:
        return player
    dry = sound.without_room().render()
    learned = learn_instrument(dry, sound.sample_rate, progress=progress, **sound._learning_options())
    return learned.in_room(sound.room or learned.room)
