"""Rooms, instruments and named tuples as the plain values of a saved file."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchbow._random import OwnGenerator
from torchbow.synth.body import Body, Modes
from torchbow.synth.instrument import Instrument
from torchbow.synth.room import Room

_APART = ("room.", "violin.")  # an instrument's submodules, which are saved by their own arguments


def plain(value: Any) -> Any:
    """Named tuples and modules as dictionaries, and tensors as copies that bring no larger storage along."""
    if isinstance(value, Tensor):
        return value.detach().cpu().clone(memory_format=torch.contiguous_format)
    if isinstance(value, Room):
        value = {"decay": value.decay, "level_db": value.level_db, "response": value.response}
    elif isinstance(value, Instrument):
        body = value.violin.body
        value = {
            "sample_rate": value.sample_rate,
            "options": {"pitches": list(value.pitches), "width": value.width},
            "body": {"instrument": body.name, "modes": body.modes, "response": body.response},
            "room": value.room,
            "weights": {name: x for name, x in value.state_dict().items() if not name.startswith(_APART)},
        }
    value = value._asdict() if hasattr(value, "_asdict") else value
    return {name: plain(item) for name, item in value.items()} if isinstance(value, dict) else value


def moved(value: Any, device: torch.device | str) -> Any:
    """Plain values on a device. NaN and infinity are refused."""
    if isinstance(value, Tensor):
        if not value.isfinite().all():
            raise ValueError("a value is NaN or infinite")
        return value.to(device)
    return {name: moved(item, device) for name, item in value.items()} if isinstance(value, dict) else value


def room_from(saved: Mapping[str, Any] | None, sample_rate: int) -> Room | None:
    return None if saved is None else Room(sample_rate, **saved)


def instrument_from(saved: Mapping[str, Any]) -> Instrument:
    """Building it uses up no random numbers."""
    rate, weights = saved["sample_rate"], saved["weights"]
    body = Body(rate, **saved["body"] | {"modes": Modes(**saved["body"]["modes"])})
    with OwnGenerator():
        instrument = Instrument(rate, body, room=room_from(saved["room"], rate), **saved["options"])
    apart = {name: x for name, x in instrument.state_dict().items() if name.startswith(_APART)}
    instrument.load_state_dict(weights | apart)
    return instrument.to(weights["loud_db"].device)
