"""The formats that are written, and the endings that their names may have."""

from pathlib import PurePath
from typing import NamedTuple

from torchbow._internal.suffixes import AUDIO_SUFFIXES, MIDI_SUFFIXES, PICTURE_SUFFIXES, SCORE_SUFFIXES

_NEVER_WRITTEN = (".html", ".json", ".jams", ".ly", ".mei", ".mscz", ".npy", ".npz", ".safetensors", ".xls", ".xlsx")
_KNOWN = {*AUDIO_SUFFIXES, *SCORE_SUFFIXES, *PICTURE_SUFFIXES, *_NEVER_WRITTEN, ".pt", ".onnx", ".txt"}


class Format(NamedTuple):
    """If the ending chooses the encoding it must be one of ``suffixes``. Otherwise it must not be another format's."""

    name: str
    suffixes: tuple[str, ...]
    chosen_by_suffix: bool = False

    def suits(self, path: PurePath) -> bool:
        suffix = path.suffix.lower()
        return suffix in self.suffixes or not (self.chosen_by_suffix or suffix in _KNOWN)


AUDIO = Format("an audio format", (".wav", ".flac", ".ogg", ".mp3", ".aif", ".aiff"), chosen_by_suffix=True)
PICTURE = Format("a picture", PICTURE_SUFFIXES, chosen_by_suffix=True)
MIDI = Format("MIDI", MIDI_SUFFIXES)
TABLE = Format("a table", (".csv", ".tsv", ".txt"))
EXPORTED = Format("an exported instrument", (".onnx", ".pt2"), chosen_by_suffix=True)
SAVED = Format("a saved fit or model", (".pt",))
