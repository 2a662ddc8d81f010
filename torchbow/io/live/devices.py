"""Naming and choosing microphones, loudspeakers and MIDI ports."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, Literal

import mido

Direction = Literal["input", "output"]

LOST_SECONDS = 1.0  # without a sign of life, after which a device counts as unplugged
_INSTALL = "install torchbow[live], and on Linux the PortAudio and ALSA libraries"


def sounddevice() -> ModuleType:
    try:
        import sounddevice
    except (ImportError, OSError):
        raise ValueError(f"live audio is not available; {_INSTALL}") from None
    except Exception as error:  # PortAudio starts on import, and its error class is not to be had before
        raise ValueError(f"live audio cannot start ({error}); check the sound system") from None
    return sounddevice


def port_names(direction: Direction) -> dict[int, str]:
    try:
        return dict(enumerate(getattr(mido, f"get_{direction}_names")()))
    except (ImportError, OSError, SystemError):
        raise ValueError(f"live MIDI is not available; {_INSTALL}") from None


def sound_cards(direction: Direction) -> dict[int, dict[str, Any]]:
    """By index. Each name has its host's in brackets, since Windows lists a card once for each."""
    module = sounddevice()
    try:
        hosts, cards = module.query_hostapis(), module.query_devices()
    except module.PortAudioError as error:
        raise ValueError(f"the audio devices cannot be listed ({error}); check the sound system") from None
    usable = {index: card for index, card in enumerate(cards) if card[f"max_{direction}_channels"]}
    return {k: {**card, "name": f"{card['name']} ({hosts[card['hostapi']]['name']})"} for k, card in usable.items()}


def card_names(direction: Direction) -> dict[int, str]:
    return {index: card["name"] for index, card in sound_cards(direction).items()}


def _listed(names: dict[int, str]) -> str:
    return ", ".join(f"{index} {name!r}" for index, name in names.items()) or "none found"


def describe_devices() -> Iterator[str]:
    """A line for each option that names a device."""
    options: list[tuple[str, Any, Direction]] = [
        ("--microphone", card_names, "input"),
        ("--midi-in", port_names, "input"),
        ("--midi-out", port_names, "output"),
        ("--speaker", card_names, "output"),
    ]
    for option, find, direction in options:
        try:
            yield f"{option}: {_listed(find(direction))}"
        except ValueError as error:
            yield f"{option}: {error}"


def chosen(wanted: str, names: dict[int, str], option: str) -> int:
    """The one device that has the wanted name or index, or whose name contains it."""
    matches = (
        [index for index, name in names.items() if wanted in (name, name.rpartition(" (")[0])]
        or [index for index in names if str(index) == wanted]
        or [index for index, name in names.items() if wanted.casefold() in name.casefold()]
    )
    if len(matches) != 1:
        raise ValueError(f"choose one device with {option}, by its number or name, from: {_listed(names)}")
    return matches[0]
