"""Plain musical values."""

from torchbow.music.units import hz_to_midi, midi_to_hz

__all__ = ["hz_to_midi", "midi_to_hz"]
