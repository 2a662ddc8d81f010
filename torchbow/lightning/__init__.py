"""Training. This is the only package that imports Lightning."""

from torchbow.lightning.encoder import EncoderTask
from torchbow.lightning.excerpts import ExcerptData, SoloExcerpt
from torchbow.lightning.instrument import InstrumentData, InstrumentTask
from torchbow.lightning.performer import PerformerTask, SoloData
from torchbow.lightning.piano_data import PianoData
from torchbow.lightning.piano_task import PianoTask
from torchbow.lightning.player import PlayerData, PlayerTask

__all__ = [
    "EncoderTask",
    "ExcerptData",
    "InstrumentData",
    "InstrumentTask",
    "PerformerTask",
    "PianoData",
    "PianoTask",
    "PlayerData",
    "PlayerTask",
    "SoloData",
    "SoloExcerpt",
]
