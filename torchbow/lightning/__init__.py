"""Training. This is the only package that imports Lightning."""

from torchbow.lightning.performer import PerformerTask, SoloData
from torchbow.lightning.piano_data import PianoData
from torchbow.lightning.piano_task import PianoTask

__all__ = ["PerformerTask", "PianoData", "PianoTask", "SoloData"]
