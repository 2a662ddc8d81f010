"""Plain musical values."""

from torchbow.music.notation import Bar, Dynamic, Mark, Notation
from torchbow.music.notes import Notes, Score
from torchbow.music.units import hz_to_midi, midi_to_hz

__all__ = ["Bar", "Dynamic", "Mark", "Notation", "Notes", "Score", "hz_to_midi", "midi_to_hz"]
